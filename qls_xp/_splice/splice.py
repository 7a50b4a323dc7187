"""A distribution for data that follow no family."""

import numpy as np

from qls_backends import (
    NUMPY,
    ArrayLibrary,
    Axis,
    Data,
    Dims,
    DType,
    Keys,
    bind,
    map_arrays,
    on_its_device,
    to_device,
)

from .._data.reader import Reader
from .._data.summary import Layout, QuantileRequest, Summary
from .._diagnostics.diagnostic import Diagnostics, diagnose, emit_warnings
from .._fit.outcome import omits_outliers
from .._present.batch import size_of
from .._present.text import figure
from ..warnings import GapWarning, UnseenTailWarning
from .gaps import Gaps, find_gaps
from .ladder import LADDER, RUNGS, SIGNS, Ladder, ladder_of
from .result import Splice, Tail
from .tails import Tails, fit_tails

SHOWN = (0.005, 0.995)  # The points that a diagnostic gives both ways.


@on_its_device
def splice(
    x: Data,
    *,
    axis: Axis = 0,
    dim: Dims = None,
    by: Keys = None,
    nan_policy: str = "propagate",
    outlier_policy: str = "keep",
) -> Splice:
    """Join the sample's own quantiles to a generalised Pareto tail at each end.

    Each tail is fitted by gQLS to about a dozen order statistics among the outer ``3 sqrt(n)``
    values. It assumes no family, so it is the tool for a far quantile of real data.

    Parameters
    ----------
    outlier_policy : {"keep", "omit"}
        What to do with values beyond a gap that the tail cannot explain. If they are kept, a
        `GapWarning` gives the answer both ways.

    The other parameters are those of `fit`.

    Examples
    --------
    >>> x = np.random.default_rng(0).pareto(3, 100_000)
    >>> model = qls.splice(x)
    >>> print(f"{model.ppf(0.999):.0f}, shape {model.upper.shape:.1f}")
    9, shape 0.4
    """
    omit = omits_outliers(outlier_policy)
    reader = Reader(x, Layout(axis, dim, by, nan_policy))
    summary = reader.summary(QuantileRequest(LADDER))
    ladder = ladder_of(summary)
    gaps = find_gaps(reader, summary, ladder)
    kept = splice_of(summary, ladder, gaps)
    result = (
        without_suspects(reader, kept, gaps)
        if omit or not summary.lib.is_traced(ladder.y)
        else kept
    )
    if not omit:
        result = kept._replace(_diagnostics=kept._diagnostics + both_ways(kept, result))
    emit_warnings(result.diagnostics)
    return summary.to_input_device(result)


def splice_of(summary: Summary, ladder: Ladder, gaps: Gaps) -> Splice:
    lib = summary.lib
    n = to_device(summary.sampling.n, summary.lib)
    tails = lib.call(bind(fit_tails, lib), ladder, n, gaps.rung)
    lower, upper = lib.call(bind(_as_shown, lib, summary.y.dtype), tails)
    low, high = (
        lib.output(lib.xp.round(gaps.count[..., side, 0]), lib.index_dtype) for side in (0, 1)
    )
    covariance = map_arrays(lambda spread: spread[..., :1], summary.sampling.covariance)
    diagnostics = summary.diagnostics + _unseen(summary, ladder)
    parts = (
        size_of(lib, summary.n, summary.batch),
        (low, high),
        ladder,
        tails,
        summary.status,
        covariance,
    )
    return Splice(
        lower,
        upper,
        *parts,
        summary.recorded,
        False,
        _labels=summary.labels,
        _diagnostics=diagnostics,
    )


def without_suspects(reader: Reader, kept: Splice, gaps: Gaps) -> Splice:
    """Select again, among the values inside the gaps."""
    lib = reader.observed.lib
    if not lib.is_traced(gaps.count) and not lib.xp.any(gaps.count > 0):
        return kept._replace(_omits=True)
    summary = reader.within(-gaps.cut[..., 0, :], gaps.cut[..., 1, :]).summary(
        QuantileRequest(LADDER)
    )
    none = gaps._replace(rung=lib.xp.full_like(gaps.rung, RUNGS - 1))
    return splice_of(summary, ladder_of(summary), none)._replace(_omits=True)


def both_ways(kept: Splice, omitted: Splice) -> Diagnostics:
    """The figures are those of the first sample concerned."""
    diagnostics: Diagnostics = ()
    for side, name in enumerate(("low", "high")) if kept._ladder is not omitted._ladder else ():
        counts = to_device(kept.n_suspect[side], NUMPY)
        level = SHOWN[side]
        if (holds := counts > 0).any():
            count = int(counts[holds][0])
            values = [model.ppf(level) for model in (kept, omitted)]
            with_them, without = (figure(to_device(value, NUMPY)[holds][0]) for value in values)
            diagnostics += diagnose(
                GapWarning,
                holds,
                f"{count:,} {name} {'value lies' if count == 1 else 'values lie'} beyond a gap "
                "that the tail cannot "
                f"explain; the {100 * level:g}% point is {with_them} with and {without} without "
                "such values. If they are "
                'errors, use outlier_policy="omit"',
            )
    return diagnostics


def _as_shown(lib: ArrayLibrary, dtype: DType, tails: Tails) -> list[Tail]:
    parts = tails.value(lib, 0 * tails.scale) * lib.work(SIGNS), tails.scale, tails.shape
    return [Tail(*(lib.output(part[..., side, 0], dtype) for part in parts)) for side in (0, 1)]


def _unseen(summary: Summary, ladder: Ladder) -> Diagnostics:
    if summary.sampling.p is None or summary.lib.is_traced(ladder.y):
        return ()
    last = map_arrays(lambda a: to_device(a[..., -1], NUMPY), ladder)
    n = to_device(summary.sampling.n, NUMPY)[..., None]
    shares = np.exp(-last.asked)
    is_unseen = (shares > 1e-8) & (
        shares * n > (0.9 if summary.sampling.quantile_kind.are_values else 3 * np.sqrt(n))
    )
    diagnostics: Diagnostics = ()
    for side, name in enumerate(("lowest", "highest")):
        if (holds := is_unseen[..., side]).any():
            share = shares[..., side][holds][0]
            limit = SIGNS[side, 0] * last.y[..., side][holds][0]
            diagnostics += diagnose(
                UnseenTailWarning,
                holds,
                f"the {name} {100 * share:.3g}% of the values are not known one by one, so that "
                "tail is "
                f"extrapolated from {'below' if side else 'above'} {figure(limit)}",
            )
    return diagnostics
