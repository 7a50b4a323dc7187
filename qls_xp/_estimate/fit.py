"""Fitting a sample, or quantiles that came from elsewhere."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from qls_backends.arrays.base import Backend
from qls_backends.arrays.dispatch import backend_of, moved, on_its_device, open_sample
from qls_backends.query import Array, Axis
from qls_backends.runtime.bound import bind

from .._common.status import INFINITE, OK, causes, concretely, report
from .._sample.levels import as_levels, largest_k, ranks, ranks_repeat
from .._sample.quantiles import Observed, observe
from .design import shapes_at
from .model import Model, make_model
from .result import Fit
from .solve import Estimate, Known, solve


class Fitted(NamedTuple):
    fit: Fit
    estimate: Estimate  # The fit before rounding to its dtype.
    notes: list[str]  # What the user is to be warned of.

    def reported(self) -> Fit:
        report(self.notes)
        return self.fit


@on_its_device
def fit(
    x: Any,
    family: Any = "normal",
    *,
    levels: Any = None,
    method: str = "gqls",
    loc: Any = None,
    scale: Any = None,
    shapes: Mapping[str, float] | None = None,
    axis: Axis = 0,
    nan_policy: str = "propagate",
) -> Fit:
    """Fit a distribution by regressing the sample's quantiles on the model's.

    With ``Y = loc + scale Q(p) + e`` and ``cov(e) = scale^2 S / n``, gQLS minimises
    ``e' S^-1 e`` and oQLS minimises ``e' e``.

    Parameters
    ----------
    x : array, array-like, Dask collection or the result of `scan`
    family : a name, an object from `families` or a continuous SciPy distribution
    levels : `levels` or a sequence of floats; by default 25 from 0.05 to 0.95
    method : {"gqls", "oqls"}
    loc, scale : float or array, optional
        Fixes that parameter. An array gives a value for each sample of a batch.
    shapes : dict, optional
        Fixes the shape parameters that it names.
    axis : int, tuple of ints or None
        The axis along which each sample lies. None takes the whole array.
    nan_policy : {"propagate", "omit", "raise"}

    Returns
    -------
    Fit
        In the library of ``x`` and on its device. A sample that cannot be fitted gives NaN
        and a `QLSWarning`.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(10, 2, 100_000)
    >>> x[:100] = 1e9
    >>> result = qls.fit(x)
    >>> print(f"{result.loc:.1f} {result.scale:.1f}")
    10.0 2.0
    """
    model = make_model(family, levels, method, loc, scale, shapes)
    seen = observe_for(model, x, bind(ranks, model.levels), axis, nan_policy)
    return fit_observed(model, seen, loc, scale).reported()


@on_its_device
def fit_quantiles(
    y: Any,
    family: Any = "normal",
    *,
    levels: Any,
    n: Any,
    method: str = "gqls",
    loc: Any = None,
    scale: Any = None,
    shapes: Mapping[str, float] | None = None,
) -> Fit:
    """Fit from sample quantiles that a database or a report gave.

    ``y`` has the quantiles at ``levels`` on its last axis, and ``n`` is the size of the sample,
    or of each. The other arguments are those of `fit`.

    >>> result = qls.fit_quantiles([8, 10, 12], "cauchy", levels=[0.25, 0.5, 0.75], n=500)
    >>> print(f"{result.loc:.3f} {result.scale:.3f}")
    10.000 2.000
    """
    model = make_model(family, as_levels(levels), method, loc, scale, shapes)
    ops, y = open_sample(y)
    if getattr(y, "shape", ())[-1:] != (len(model.levels),):
        raise ValueError(
            f"y must have the {len(model.levels)} levels on its last axis, "
            f"got shape {getattr(y, 'shape', None)}"
        )
    xp, dtype = ops.xp, ops.result_dtype(y.dtype)
    y = xp.astype(
        np.ma.filled(y.astype(dtype), math.nan) if isinstance(y, np.ma.MaskedArray) else y, dtype
    )
    if concretely(ops, y[..., 1:] < y[..., :-1]):
        raise ValueError(
            "y must not decrease along its last axis: give the quantiles in the levels' order"
        )
    status = xp.where(xp.all(xp.isfinite(y), axis=-1), ops.asarray(OK), ops.asarray(INFINITE))
    return fit_observed(
        model, Observed(ops, y, _sizes(n, y.shape[:-1]), status), loc, scale
    ).reported()


def observe_for(model: Model, x: Any, ranks_for: Any, axis: Axis, nan_policy: str) -> Observed:
    return observe(x, ranks_for, axis, nan_policy, absolute=model.family.fitted_to == "abs")


def fit_observed(model: Model, seen: Observed, loc: Any, scale: Any) -> Fitted:
    """Fit the first k order statistics."""
    ops, y, n, status = seen
    if y.shape[-1] > len(model.levels):
        y = ops.xp.astype(y[..., : len(model.levels)], y.dtype, copy=True)
    known = Known(_known(ops, "loc", loc, status.shape), _known(ops, "scale", scale, status.shape))
    estimate, (loc, scale, *shapes) = ops.call(bind(_solved, ops, model), y, known, status)
    notes = [*causes(ops, estimate.status), *_size_notes(model, n)]
    n = n if isinstance(n, int) else moved(n, ops, status.dtype)
    return Fitted(Fit(loc, scale, n, y, tuple(shapes), estimate.status, model), estimate, notes)


def _solved(
    ops: Backend, model: Model, y: Array, known: Known, status: Array
) -> tuple[Estimate, list[Array]]:
    estimate = solve(ops, model, y, known, status)
    values = (estimate.loc, estimate.scale, *shapes_at(ops, model.family, estimate.coordinates))
    return estimate, [ops.output(value[..., 0], y.dtype) for value in values]


def _known(ops: Backend, name: str, value: Any, batch: tuple[int, ...]) -> Array:
    if value is None:
        return 0.0
    try:
        if isinstance(value, str):
            raise TypeError
        array = ops.xp.broadcast_to(moved(value, ops), batch)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"{name} must be a number, or an array for the batch of shape {tuple(batch)}, "
            f"got {value!r}"
        ) from None
    floor = 0 if name == "scale" else -math.inf
    if concretely(ops, ~((array > floor) & (array < math.inf))):
        raise ValueError(
            f"{name} must be finite{' and positive' * (name == 'scale')}, got {value!r}"
        )
    return array[..., None]


def _sizes(n: Any, batch: tuple[int, ...]) -> Any:
    if backend_of(n).is_traced(n):
        return n
    sizes = backend_of(n).to_host(n)
    whole = sizes.dtype.kind in "fiu" and np.all(
        (sizes >= 1) & (sizes < 2**63) & (np.floor(sizes) == sizes)
    )
    if not whole or sizes.shape not in ((), tuple(batch)):
        raise ValueError(f"n must be a positive whole number, or one for each sample, got {n!r}")
    return sizes.astype(np.int64) if sizes.ndim else int(sizes)


def _size_notes(model: Model, n: Any) -> Iterator[str]:
    sizes = (
        [n] if isinstance(n, int) else [] if backend_of(n).is_traced(n) else np.unique(n).tolist()
    )
    for size in sizes:
        if size > 1 and ranks_repeat(model.levels, size):
            a, b, k = model.levels[0], model.levels[-1], largest_k(model.levels, size)
            cure = f"use qls.levels(a={a:g}, b={b:g}, k={k})" if k > 1 else "widen the levels"
            yield f"n = {size} is so small that some levels share a rank; {cure}"
            return
