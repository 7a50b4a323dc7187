"""Summaries of shape that exist for every law, and that outliers cannot move."""

import math

import numpy as np

from qls_backends import (
    Array,
    ArrayLibrary,
    Axis,
    Data,
    Dims,
    Keys,
    Sizes,
    as_array,
    bind,
    on_its_device,
)

from .._common.checks import NanPolicy
from .._common.saved import saved_as
from .._data.reader import Reader
from .._data.sampling_design import SamplingDesign, rises
from .._data.summary import Layout, QuantileRequest, Summary
from .._diagnostics.diagnostic import emit_warnings
from .._diagnostics.status import INFINITE, OK, causes, flag
from .._distribution.distribution import Distribution
from .._present.batch import Batch, labels_in, shape_of, size_of
from .._present.document import Document, Table
from .._present.text import show
from .._qls.estimator import Design, design_of
from .._qls.levels import DEFAULT_LEVELS, levels, union
from .._qls.model import make_model, standard
from .design import PLAIN, curve_at, unit_covariance

NAMES = ("location", "scale", "skewness", "kurtosis")
BETWEEN = levels(0.03125, 0.96875, 26)  # The quantiles' slopes are taken from these.
DESCRIBED = union(DEFAULT_LEVELS, BETWEEN)
NORMAL = make_model("normal", None)


@saved_as("description")
class Description(Batch):
    """The result of `describe`. ``standard_error`` and ``cov`` have the four summaries last."""

    location: Array
    scale: Array
    skewness: Array
    kurtosis: Array
    standard_error: Array
    cov: Array
    n: Sizes

    def _document(self) -> Document:
        if shape_of(self):
            return super()._document()
        rows = [
            (name, show(getattr(self, name)), show(self.standard_error[at], 3))
            for at, name in enumerate(NAMES)
        ]
        return [[self._heading(), Table([("", "estimate", "std. error"), *rows])]]

    @property
    def _anchor(self) -> Array:
        return self.location

    def _title(self) -> str:
        return "summaries of the quantiles from 5% to 95%"

    def _columns(self) -> dict[str, Array]:
        errors = {f"{name}_se": self.standard_error[..., at] for at, name in enumerate(NAMES)}
        return (
            ({} if self.n is None else {"n": self.n})
            | {name: getattr(self, name) for name in NAMES}
            | errors
        )


@on_its_device
def describe(
    x: Data,
    *,
    axis: Axis = 0,
    dim: Dims = None,
    by: Keys = None,
    nan_policy: NanPolicy = "propagate",
) -> Description:
    """Return a robust location, scale, skewness and kurtosis, with standard errors.

    The 25 default quantiles are regressed on ``1, z, z^2 - 1, z^3 - 3 z``, with z the normal
    quantiles. Of the coefficients c, the summaries are ``c0, c1, 6 c2 / c1, 24 c3 / c1``. Near
    the normal law they are the usual ones (Cornish and Fisher), with a kurtosis of zero there.

    Parameters
    ----------
    x : anything that `fit` takes, or a distribution
        A distribution may be ours or SciPy's. Its errors are zero.
    axis, dim, by, nan_policy
        As in `fit`.

    Returns
    -------
    Description
        With ``location``, ``scale``, ``skewness``, ``kurtosis``, ``standard_error`` and ``cov``.

    References
    ----------
    E. A. Cornish and R. A. Fisher, "Moments and Cumulants in the Specification of Distributions",
    Revue de l'Institut International de Statistique, 1938.

    Examples
    --------
    >>> from scipy import stats
    >>> gamma, cauchy = qls.describe(stats.gamma(4)), qls.describe(stats.cauchy())
    >>> print(f"{gamma.skewness:.2f} {cauchy.kurtosis:.1f}")
    1.01 6.5
    """
    ppf = getattr(x, "ppf", None) or getattr(x, "icdf", None)
    if callable(ppf):
        shape = shape_of(x) if isinstance(x, Distribution) else np.shape(ppf(0.5))
        lib, y = as_array(ppf(np.reshape(DEFAULT_LEVELS, (-1, *[1] * len(shape)))))
        labels = labels_in(x) if isinstance(x, Distribution) else None
        figures = [*of_quantiles(lib, lib.xp.moveaxis(y, 0, -1)), None]
        return Description(*figures)._replace(_labels=labels)
    summary = Reader(x, Layout(axis, dim, by, nan_policy)).summary(QuantileRequest(DESCRIBED))
    result = description_of(summary)
    emit_warnings(result.diagnostics)
    return summary.to_input_device(result)


def description_of(summary: Summary) -> Description:
    """Return the robust moments of a sample that was read."""
    lib = summary.lib
    y, sampling = summary.at(DEFAULT_LEVELS)
    between, around = summary.at(BETWEEN)
    samplings = (
        design.with_levels(lib, at).on(lib)
        for design, at in ((sampling, DEFAULT_LEVELS), (around, BETWEEN))
    )
    *figures, status = lib.call(bind(_of_sample, lib), y, between, *samplings, summary.status)
    diagnostics = causes(lib, status) + summary.diagnostics
    n = size_of(lib, summary.n, summary.batch)
    return Description(*[*figures, n])._replace(_labels=summary.labels, _diagnostics=diagnostics)


def of_quantiles(lib: ArrayLibrary, y: Array) -> list[Array]:
    """For exact quantiles at the default levels."""
    values = _summaries(lib, _design(lib, PLAIN), lib.work(y))[0]
    zeros = lib.xp.zeros_like(values)
    parts = (*lib.xp.unstack(values, axis=-1), zeros, zeros[..., None] * zeros[..., None, :])
    return [lib.output(part, y.dtype) for part in parts]


def _design(lib: ArrayLibrary, sampling: SamplingDesign) -> Design:
    curve = curve_at(lib, NORMAL, DEFAULT_LEVELS, sampling._replace(truncation=()), standard())
    z = curve.z
    return design_of(lib, "gqls", curve, [lib.xp.ones_like(z), z, z**2 - 1, z**3 - 3 * z])


def _summaries(lib: ArrayLibrary, design: Design, y: Array) -> tuple[Array, list[Array]]:
    """Also return their gradients in the quantiles, in units of the scale."""
    middle = y[..., 12:13]
    rows = design.weights
    c = [lib.dot(row, y - middle) for row in rows]
    skewness = 6 * c[2] / c[1]
    kurtosis = 24 * c[3] / c[1]
    gradients = [*rows[:2], 6 * rows[2] - skewness * rows[1], 24 * rows[3] - kurtosis * rows[1]]
    return lib.xp.concat([middle + c[0], c[1], skewness, kurtosis], axis=-1), gradients


def _of_sample(
    lib: ArrayLibrary,
    y: Array,
    between: Array,
    sampling: SamplingDesign,
    around: SamplingDesign,
    status: Array,
) -> list[Array]:
    """Return the four figures, their errors and covariance, and each sample's status."""
    xp = lib.xp
    design = _design(lib, sampling)
    dtype = y.dtype
    y = lib.work(y)
    between = lib.work(between)
    status = flag(lib, status, ~xp.isfinite(between[..., -1] - between[..., 0]), INFINITE)
    status = flag(
        lib, status, xp.count_nonzero(rises(xp, y), axis=-1) < 4, sampling.quantile_kind.too_few
    )
    values, gradients = _summaries(lib, design, y)
    scale = values[..., 1:2]
    z = lib.special("ndtri", around.p)
    run = z[..., 1:] - z[..., :-1]  # Where bins leave none, the fitted cubic has a slope.
    cubic = (
        1 + values[..., 2:3] * design.curve.z / 3 + values[..., 3:] * (design.curve.z**2 - 1) / 8
    )
    slopes = xp.where(
        run > 0, (between[..., 1:] - between[..., :-1]) / scale / xp.where(run > 0, run, 1.0), cubic
    )
    unit = unit_covariance(
        lib, design._replace(weights=[row * slopes for row in gradients]), sampling
    )
    factors = xp.concat([scale, scale, xp.ones_like(scale), xp.ones_like(scale)], axis=-1)
    errors = factors * xp.sqrt(xp.stack([unit[..., at, at] for at in range(4)], axis=-1))
    blank = xp.where(status == OK, xp.zeros_like(scale[..., 0]), math.nan)[..., None]
    cov = unit * factors[..., None] * factors[..., None, :] + blank[..., None]
    parts = (*xp.unstack(values + blank, axis=-1), errors + blank, cov)
    return [*(lib.output(part, dtype) for part in parts), status]
