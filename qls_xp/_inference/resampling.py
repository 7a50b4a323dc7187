"""The nonparametric bootstrap. A resample's quantiles are the order statistics of rank ceil(n U).

U are uniform order statistics, which `_qls/replicates.py` draws in O(k). So only a window of ranks
around each level is ever needed.
"""

import math
from typing import Any

import numpy as np

from qls_backends import (
    Array,
    ArrayLibrary,
    Replicates,
    ResampleRanks,
    Seed,
    Sizes,
    all_to_device,
    bind,
    library_of,
    to_device,
)

from .._data.covariance.draws import Draws, OrderDraws
from .._data.windows import windows as windows_of
from .._diagnostics.status import OK
from .._fit.design import is_constant
from .._fit.solve import Known, WorkingFit, solve
from .._fit.uncertainty import free_values
from .._qls.estimator import constant_design
from .._qls.levels import Levels, leads, ranks
from .._qls.model import Model


def resample_ranks(levels: Levels, n: Sizes, draws: Draws) -> ResampleRanks:
    """Return how draws move each level's rank within its window."""
    assert isinstance(draws, OrderDraws)
    xp = library_of(draws.gaps).xp
    low, high, _, offsets = windows_of(levels, n)
    size = np.asarray(n, np.float64)[..., None]
    return ResampleRanks(
        places=ranks(levels, n) + offsets,
        low=low + offsets,
        high=high + offsets,
        shift=size * draws.offsets - leads(levels, n),
        means=draws.p + draws.offsets,
        size=size,
        mass=xp.sum(draws.gaps, axis=-1, keepdims=True),
    )


def resampled(
    simulator: ArrayLibrary,
    lib: ArrayLibrary,
    fit: WorkingFit,
    windows: Array,
    gaps: Array,
    moves: ResampleRanks,
    count: int,
    rng: Seed,
) -> Array:
    """Return the free parameters of resamples, as (..., parameters, count).

    They are drawn by the ``simulator``, and come back in ``lib`` unless they are traced.
    """
    model = fit.model
    is_linear = model.parameters == ("loc", "scale")
    is_linear = is_linear and is_constant(fit.sampling, fit.estimate.coordinates)
    statistic = _contrasts if is_linear else _parameters
    needs = (_contrast_matrix(model), fit.estimate.loc) if is_linear else fit
    gaps, moves, needs = all_to_device((gaps, moves, needs), simulator)
    windows = to_device(windows, simulator, simulator.dtype_like(windows))  # They may be large.
    block = bind(_block, simulator, statistic, model)
    width = gaps.shape[-1] * math.prod(windows.shape[:-1])
    drawn = simulator.replicate(Replicates(block, (windows, moves, needs), gaps, count, width), rng)
    lib = simulator if simulator.is_traced(drawn) else lib
    drawn = lib.xp.moveaxis(to_device(drawn, lib), 0, -1)
    if is_linear:
        return lib.call(bind(_from_contrasts, lib), drawn, to_device(fit.estimate.loc, lib))
    return drawn


def _block(lib: ArrayLibrary, statistic: Any, model: Model, excess: Array, operands: Any) -> Array:
    windows, moves, needs = operands
    missing = (1,) * (windows.ndim + 1 - excess.ndim)
    excess = lib.xp.reshape(excess, (excess.shape[0], *missing, *excess.shape[1:]))
    return statistic(lib, model, lib.resample(windows, excess, moves), needs)


def _parameters(lib: ArrayLibrary, model: Model, y: Array, fit: WorkingFit) -> Array:
    """Fit each resample's quantiles, starting from the sample's own estimate."""
    estimate = fit.estimate
    known = Known(estimate.loc, estimate.scale)
    refitted = solve(lib, model, fit.sampling, y, known, lib.asarray(OK), estimate, roughly=True)
    failed = lib.xp.isnan(estimate.scale)
    return lib.xp.where(failed, estimate.scale, free_values(lib, model, refitted))


# Where A is a constant matrix, a fit is one product. That spares a GPU some thirty launches.


def _contrast_matrix(model: Model) -> Array:
    """Return the two rows of A, and a third for the distance between the outer quantiles."""
    identity = np.eye(len(model.levels))
    return np.stack([*constant_design(model).weights, identity[-1] - identity[0]])


def _contrasts(lib: ArrayLibrary, model: Model, y: Array, needs: tuple[Array, Array]) -> Array:
    matrix, loc = needs
    centred = model.family.transform.forward(lib, y) - loc
    return lib.dot(matrix, centred[..., None, :])[..., 0]


def _from_contrasts(lib: ArrayLibrary, contrasts: Array, loc: Array) -> Array:
    """Return loc and scale, as (..., 2, count). They are NaN wherever `solve` would fail."""
    xp = lib.xp
    shift, scale, width = xp.unstack(contrasts, axis=-2)
    is_sound = (width > 0) & (scale > 0) & xp.isfinite(scale + shift / 2)
    parameters = (xp.where(is_sound, part, math.nan) for part in (loc + shift, scale))
    return xp.stack(list(parameters), axis=-2)
