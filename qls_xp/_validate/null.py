"""The statistic W, and its null distribution."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from qls_backends.arrays.base import Backend
from qls_backends.arrays.dispatch import simulator_for
from qls_backends.arrays.numpy_library import NUMPY
from qls_backends.query import Array
from qls_backends.runtime.bound import bind

from .._common.checks import one_of, whole_number
from .._estimate.design import Coordinates, Curve, coordinates_at, curve_at, whiten
from .._estimate.model import Model, model_at
from .._sample.levels import DEFAULT_OUT_LEVELS, Levels, as_levels
from .replicates import quantile_deviations, refit, resample_count, simulate

MAX_N = 10**15


def null_distribution(
    family: Any,
    n: int,
    *,
    levels: Any = None,
    test: str = "out",
    out_levels: Any = None,
    known: str | Sequence[str] | None = None,
    shapes: Mapping[str, float] | None = None,
    n_resamples: int = 9999,
    rng: Any = None,
) -> Array:
    """Simulate the statistic of `goodness_of_fit` for samples of ``n`` from ``family``.

    It costs the same for any ``n``. ``known`` names the parameters that the fit does not
    estimate, and ``shapes`` gives the true shapes of a family that has any. The result is in
    the library of ``rng``.

    >>> null = qls.null_distribution("normal", 10**9, test="in", rng=0)
    >>> print(f"{null.mean():.0f} {np.quantile(null, 0.95):.0f}")
    23 35
    """
    model, values = model_at(family, levels, "gqls", known, shapes)
    tested = (levels_to_test(model, test, out_levels),)
    ops = simulator_for(rng, NUMPY)
    coordinates = coordinates_at(ops, model.family, values)
    size, count = whole_number("n", n, MAX_N), resample_count(n_resamples)
    return simulate_null(ops, (model,), tested, size, coordinates, count, rng)[1][0, :]


def levels_to_test(model: Model, test: str, out_levels: Any) -> Levels:
    one_of("test", test, ("in", "out"))
    if test == "in" and out_levels is not None:
        raise ValueError('out_levels is only for test="out"')
    if test == "in":
        tested = model.levels
    else:
        tested = DEFAULT_OUT_LEVELS if out_levels is None else as_levels(out_levels, "out_levels")
    if tested == model.levels and len(tested) == len(model.parameters):
        raise ValueError(
            f"the fit passes through all {len(tested)} levels, so they cannot test it; add levels"
        )
    return tested


def statistic(ops: Backend, curve: Curve, residuals: Array, n: Any) -> Array:
    """Return ``W = n r' S^-1 r``, for residuals in units of the scale."""
    whitened = whiten(ops, curve, residuals)
    return n * ops.xp.vecdot(whitened, whitened)


def simulate_null(
    ops: Backend,
    models: tuple[Model, ...],
    tested: tuple[Levels, ...],
    n: Any,
    coordinates: Coordinates,
    count: int,
    rng: Any,
) -> tuple[Backend, Array]:
    """Return each model's W on each set of levels, all from the same draws.

    The models share their levels, and ``coordinates`` are all of theirs in a row.
    """
    level_sets = tuple(dict.fromkeys((models[0].levels, *tested)))
    replicate = bind(_replicate, models, level_sets, tested)
    return simulate(ops, replicate, level_sets, n, coordinates, count, rng)


def _replicate(
    models: tuple[Model, ...],
    level_sets: tuple[Levels, ...],
    tested: tuple[Levels, ...],
    ops: Backend,
    n: int,
    deviations: list[Array],
    coordinates: list[Array],
) -> Array:
    found, rest = [], iter(coordinates)
    for model in models:
        family = model.family
        true = [next(rest) for _ in family.free_shapes]
        errors = {
            levels: quantile_deviations(ops, family, levels, true, deviation)
            for levels, deviation in zip(level_sets, deviations, strict=True)
        }
        shift, stretch, fitted = refit(ops, model, true, errors[model.levels])
        for levels in tested:
            curve = curve_at(ops, family, levels, fitted)
            residuals = errors[levels] - shift - stretch * curve.z
            if true:
                residuals = residuals + (curve_at(ops, family, levels, true).z - curve.z)
            found.append(statistic(ops, curve, residuals, float(n) / (1 + stretch[..., 0]) ** 2))
    return ops.xp.stack(found, axis=-1)


def simulated_pvalue(ops: Backend, observed: Array, null: Array) -> Array:
    """Return ``(count + 1) / (B + 1)``, which is never zero. Failed replicates do not count."""
    xp = ops.xp
    failed = xp.isnan(null)
    if null.ndim == 1 and observed.ndim:  # One null for a batch: search it.
        ordered = xp.sort(xp.where(failed, -math.inf, null))
        below = xp.reshape(xp.searchsorted(ordered, xp.reshape(observed, (-1,))), observed.shape)
        as_extreme = null.shape[0] - below
    else:
        as_extreme = xp.count_nonzero(null >= observed[..., None], axis=-1)
    valid = xp.astype(xp.count_nonzero(~failed, axis=-1), null.dtype)
    return xp.where(
        xp.isnan(observed), math.nan, (xp.astype(as_extreme, null.dtype) + 1) / (valid + 1)
    )
