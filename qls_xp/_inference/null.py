"""The statistic W, and its null distribution."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from qls_backends import (
    NUMPY,
    Array,
    ArrayLibrary,
    Meter,
    Seed,
    arrays_in,
    bind,
    library_of,
    simulator_for,
    to_device,
)

from .._common.checks import one_of, whole_number
from .._common.saved import saved_as
from .._data.covariance.draws import Draws
from .._data.sampling_design import SamplingDesign, columns
from .._fit.design import Estimate, StandardQuantiles, coordinates_at, curve_at, standard, whiten
from .._qls.levels import DEFAULT_OUT_LEVELS, Levels, LevelsLike, as_levels, union
from .._qls.model import Model, model_at
from ..families._lookup import FamilyLike
from .replicates import (
    draws_for,
    quantile_errors,
    refit,
    resample_count,
    rows_of,
    simulate,
    standardised,
)
from .sharing import classes

MAX_N = 10**15


@saved_as("null")
class Null(NamedTuple):
    """Replicates on the last axis: for each sample, for all, or for each class of ``members``."""

    replicates: Array
    members: Array = None


def null_distribution(
    family: FamilyLike,
    n: int,
    *,
    levels: LevelsLike = None,
    test: str = "out",
    out_levels: LevelsLike = None,
    known: str | Sequence[str] | None = None,
    shapes: Mapping[str, float] | None = None,
    n_resamples: int = 9999,
    rng: Seed = None,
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
    lib = simulator_for(rng, NUMPY, 0)
    true = standard(coordinates_at(lib, model.family, values))
    sampling = SamplingDesign(whole_number("n", n, MAX_N))
    count = resample_count(n_resamples)
    with lib.scope():
        _, (null,) = simulate_nulls(lib, lib, (model,), tested, sampling, true, (), count, rng)
    return null.replicates


def levels_to_test(model: Model, test: str, out_levels: LevelsLike) -> Levels:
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


def statistic(
    lib: ArrayLibrary, sampling: SamplingDesign, curve: StandardQuantiles, residuals: Array
) -> Array:
    """Return ``W = n r' S^-1 r``, for residuals in units of the scale."""
    whitened = sampling.quantile_kind.deviates(lib, whiten(lib, curve, residuals), curve.divisors)
    return sampling.n * lib.dot(whitened, whitened)[..., 0]


def simulate_nulls(
    lib: ArrayLibrary,
    home: ArrayLibrary,
    models: tuple[Model, ...],
    tested: tuple[Levels, ...],
    sampling: SamplingDesign,
    estimate: Estimate,
    batch: tuple[int, ...],
    count: int,
    rng: Seed,
) -> tuple[ArrayLibrary, list[Null]]:
    """Return each model's W on each set of levels, and the library that holds them.

    That is ``lib``, unless ``rng`` is traced. The frame is at the union of all the levels. Only
    models whose nulls do not depend on ``estimate`` can be simulated together.
    """
    simulator = simulator_for(rng, home, count)
    draws = draws_for(sampling, union(models[0].levels, *tested))
    sampling = standardised(sampling.on(lib), estimate)
    true = Estimate(None, None, estimate.coordinates)
    replicate = bind(_replicate, models, tested)

    def run(
        draws: Draws, sampling: SamplingDesign, true: Estimate, batch: tuple[int, ...] = ()
    ) -> Array:
        with simulator.scope():
            return simulate(simulator, replicate, draws, (sampling, true), batch, count, rng)

    varying = arrays_in((true, sampling.truncation))
    members = None
    is_traced = any(library_of(part).is_traced(part) for part in arrays_in((draws, varying)))
    if not varying and draws.gaps.ndim == 1 and sampling.p is None:
        found = run(draws, sampling, true)
    elif is_traced or not batch or 0 in batch:
        found = run(draws, sampling, true, batch)
    else:
        chosen, membership = classes(batch, draws, [to_device(part, NUMPY) for part in varying])
        each = []
        with Meter("simulating", chosen.size) as meter:
            for row in chosen.tolist():
                each.append(run(*rows_of((draws, sampling, true), batch, row)))
                meter.advance()
        found = each[0]
        if len(each) > 1:
            found = simulator.xp.stack(each)
            members = lib.asarray(membership)
    holder = simulator if simulator.is_traced(found) else lib
    found = to_device(found, holder)
    return holder, [Null(found[..., index, :], members) for index in range(found.shape[-2])]


def _replicate(
    models: tuple[Model, ...],
    tested: tuple[Levels, ...],
    lib: ArrayLibrary,
    deviations: Array,
    operands: tuple[SamplingDesign, Estimate],
) -> Array:
    sampling = operands[0]
    true = standard(operands[1].coordinates)
    fitted = models[0].levels
    found = []
    whole = union(fitted, *tested)
    samplings = {levels: sampling.at(lib, whole, levels) for levels in (fitted, *tested)}
    every = [
        {at: curve_at(lib, model, at, samplings[at], true) for at in samplings} for model in models
    ]
    errors_of = {
        at: quantile_errors(lib, curve, true, columns(lib, deviations, whole, at))
        for at, curve in every[0].items()
    }
    for model, curves in zip(models, every, strict=True):
        errors = {at: errors_of[at](model, curve.z) for at, curve in curves.items()}
        shift, stretch, coordinates, _ = refit(
            lib, model, samplings[fitted], curves[fitted], true, errors[fitted]
        )
        again = Estimate(shift, 1 + stretch, coordinates)
        for levels in tested:
            curve = curves[levels]
            residuals = errors[levels] - shift
            if coordinates or sampling.truncation:
                curve = curve_at(lib, model, levels, samplings[levels], again)
                residuals = residuals + (curves[levels].z - curve.z)
            residuals = (residuals - stretch * curve.z) * (1 / again.scale)
            found.append(statistic(lib, sampling, curve, residuals))
    return lib.xp.stack(found, axis=-1)


def simulated_pvalue(lib: ArrayLibrary, observed: Array, null: Null) -> Array:
    """Return ``(count + 1) / (B + 1)``, which is never zero. Failed replicates do not count."""
    xp = lib.xp
    replicates, members = null
    failed = xp.isnan(replicates)
    size = replicates.shape[-1]
    valid = xp.count_nonzero(~failed, axis=-1)
    if members is None and replicates.ndim > observed.ndim:
        as_extreme = xp.count_nonzero(replicates >= observed[..., None], axis=-1)
    else:  # Samples share replicates, so search them.
        ordered = xp.reshape(xp.sort(xp.where(failed, -math.inf, replicates), axis=-1), (-1,))
        flat = xp.reshape(observed, (-1,))
        rows = (
            xp.zeros_like(flat, dtype=valid.dtype)
            if members is None
            else xp.reshape(xp.astype(members, valid.dtype), (-1,))
        )
        below = xp.zeros_like(rows)
        for bit in reversed(range(size.bit_length())):
            trial = below + (1 << bit)
            entries = xp.take(ordered, rows * size + xp.where(trial <= size, trial, size) - 1)
            below = xp.where((trial <= size) & (entries < flat), trial, below)
        as_extreme = xp.reshape(size - below, observed.shape)
        valid = xp.reshape(xp.take(xp.reshape(valid, (-1,)), rows), observed.shape)
    pvalue = (xp.astype(as_extreme, observed.dtype) + 1) / (xp.astype(valid, observed.dtype) + 1)
    return xp.where(xp.isnan(observed), math.nan, pvalue)
