"""`splice`: a distribution for data that follow no family."""

from typing import get_args

from qls_backends import Axis, Data, Dims, Keys, on_its_device

from .._common.checks import NanPolicy, one_of
from .._data.reader import Reader
from .._data.summary import Layout
from .._diagnostics.diagnostic import emit_warnings
from .._present.batch import with_diagnostics
from .building import SplicePolicy, gap_diagnostics, splices_of
from .outline import read_outline
from .pooling import pooled_splice
from .result import Splice


@on_its_device
def splice(
    x: Data,
    *,
    axis: Axis = 0,
    dim: Dims = None,
    by: Keys = None,
    nan_policy: NanPolicy = "propagate",
    outlier_policy: SplicePolicy = "keep",
    pool: bool = False,
) -> Splice:
    """Join the sample's own quantiles to a generalised Pareto tail at each end.

    Each tail is fitted by gQLS to about a dozen order statistics among the outer ``3 sqrt(n)``
    values. It assumes no family, so it is the tool for a far quantile of real data. Tied values
    and a histogram's bins keep their counted shares, and whole numbers stay whole.

    Parameters
    ----------
    x, axis, dim, by, nan_policy
        As in `fit`.
    outlier_policy : {"keep", "omit", "auto"}
        What to do with values beyond a gap that the tail cannot explain. "auto" leaves them out
        only if they look like errors. But for "omit", a `GapWarning` gives the answer both ways.
    pool : bool
        Let the groups of a batch borrow from each other, by as much as the data support.

    Returns
    -------
    Splice
        In the library of ``x`` and on its device.

    References
    ----------
    J. Pickands, "Statistical Inference Using Extreme Order Statistics", Annals of Statistics, 1975.

    Examples
    --------
    >>> x = np.random.default_rng(0).pareto(3, 100_000)
    >>> model = qls.splice(x)
    >>> print(f"{model.ppf(0.999):.0f}, shape {model.upper.shape:.1f}")
    9, shape 0.4
    """
    one_of("outlier_policy", outlier_policy, get_args(SplicePolicy))
    reader = Reader(x, Layout(axis, dim, by, nan_policy))
    outline = read_outline(reader)
    splices = splices_of(reader, outline, outlier_policy)
    result = splices.chosen
    if outlier_policy != "omit" and not reader.lib.is_traced(outline.ladder.y):
        result = with_diagnostics(result, gap_diagnostics(splices))
    if pool:
        result = pooled_splice(result)
    emit_warnings(result.diagnostics)
    return outline.summary.to_input_device(result)
