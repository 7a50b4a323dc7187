"""The statistic W, and its null distribution."""

from collections.abc import Mapping, Sequence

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

from .._common.checks import Test, one_of, whole_number
from .._data.covariance.draws import Draws
from .._data.sampling_design import SamplingDesign, columns
from .._fit.design import curve_at
from .._fit.prior import in_coordinates
from .._fit.solve import WorkingFit
from .._fit.uncertainty import shrink_to_prior
from .._qls.estimator import StandardQuantiles, whiten
from .._qls.levels import DEFAULT_OUT_LEVELS, Levels, LevelsLike, as_levels, union
from .._qls.model import Estimate, Model, coordinates_at, model_at, standard
from .._qls.statistics import Null, w_statistic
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


def null_distribution(
    family: FamilyLike,
    n: int,
    *,
    levels: LevelsLike = None,
    test: Test = "out",
    out_levels: LevelsLike = None,
    known: str | Sequence[str] | None = None,
    shapes: Mapping[str, float] | None = None,
    n_resamples: int = 9999,
    rng: Seed = None,
) -> Array:
    """Simulate the statistic of `goodness_of_fit` for samples of ``n`` from ``family``.

    It costs the same for any ``n``.

    Parameters
    ----------
    n : int
        The size of the samples.
    family, levels, test, out_levels, n_resamples, rng
        As in `goodness_of_fit`.
    known : str or sequence of str
        The parameters that are not estimated.
    shapes : dict, optional
        The true shapes, for a family that has any.

    Returns
    -------
    array
        The replicates, in the library of ``rng``.

    References
    ----------
    M. Adjieteh and V. Brazauskas, "Quantile Least Squares: A Flexible Approach for Robust
    Estimation and Validation of Location-Scale Families", Statistics and Computing, 2025.

    Examples
    --------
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


def levels_to_test(model: Model, test: Test, out_levels: LevelsLike) -> Levels:
    """Return the levels at which a test compares the sample with the family."""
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
    """Return W for a sample as it was recorded, from residuals in units of the scale."""
    whitened = sampling.quantile_kind.deviates(lib, whiten(lib, curve, residuals), curve.divisors)
    return w_statistic(lib, sampling.n, whitened)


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
        statistics = run(draws, sampling, true)
    elif is_traced or not batch or 0 in batch:
        statistics = run(draws, sampling, true, batch)
    else:
        chosen, membership = classes(
            batch, draws, [to_device(part, NUMPY) for part in varying], count
        )
        each = []
        with Meter("simulating", chosen.size) as meter:
            for row in chosen.tolist():
                each.append(run(*rows_of((draws, sampling, true), batch, row)))
                meter.advance()
        statistics = each[0]
        if len(each) > 1:
            statistics = simulator.xp.stack(each)
            members = lib.asarray(membership)
    holder = simulator if simulator.is_traced(statistics) else lib
    statistics = to_device(statistics, holder)
    return holder, [
        Null(statistics[..., index, :], members) for index in range(statistics.shape[-2])
    ]


def _replicate(
    models: tuple[Model, ...],
    tested: tuple[Levels, ...],
    lib: ArrayLibrary,
    deviations: Array,
    operands: tuple[SamplingDesign, Estimate],
) -> Array:
    """Refit each model to some simulated quantiles, and return W at each set of levels."""
    sampling = operands[0]
    true = standard(operands[1].coordinates)
    fitted = models[0].levels
    statistics = []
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
        if model.prior:  # Under the null, the prior is centred on the true shapes.
            linear = model.free_loc + model.free_scale
            means = [true.coordinates[index - linear] for index, _, _ in in_coordinates(model)]
            again = shrink_to_prior(lib, WorkingFit(model, again, samplings[fitted]), means)
            shift = again.loc
            stretch = again.scale - 1
        for levels in tested:
            curve = curves[levels]
            residuals = errors[levels] - shift
            if coordinates or sampling.truncation:
                curve = curve_at(lib, model, levels, samplings[levels], again)
                residuals = residuals + (curves[levels].z - curve.z)
            residuals = (residuals - stretch * curve.z) * (1 / again.scale)
            statistics.append(statistic(lib, sampling, curve, residuals))
    return lib.xp.stack(statistics, axis=-1)
