"""The fitted distribution. Each function takes arrays in the working precision."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qls_backends import Array, ArrayLibrary

from .._sample.frame import Frame
from ..families._variants import to_data_scale, to_model_scale
from .design import Estimate, seen_probability, shapes_at, whole_levels
from .model import Model


class Fitted(NamedTuple):
    """All that formulas need of a fit."""

    estimate: Estimate
    frame: Frame
    mass: tuple[Array, Array] | None = None  # A point mass, and its share.


def _standardised(lib: ArrayLibrary, model: Model, estimate: Estimate, x: Array) -> list[Array]:
    """Return z, and then the shapes."""
    y = to_model_scale(lib, model.family, x) if model.family.fitted_to == "log" else x
    z = (y[..., None] - estimate.loc) / estimate.scale
    return [z, *shapes_at(lib, model.family, estimate.coordinates)]


def cdf(lib: ArrayLibrary, model: Model, fit: Fitted, x: Array) -> Array:
    below = model.family.probability(lib, *_standardised(lib, model, fit.estimate, x))[..., 0]
    if fit.mass is None:
        return below
    value, share = fit.mass
    return (1 - share) * below + lib.xp.where(x >= value, share, 0.0)


def sf(lib: ArrayLibrary, model: Model, fit: Fitted, x: Array) -> Array:
    above = model.family.survival(lib, *_standardised(lib, model, fit.estimate, x))[..., 0]
    if fit.mass is None:
        return above
    value, share = fit.mass
    return (1 - share) * above + lib.xp.where(x < value, share, 0.0)


def pdf(lib: ArrayLibrary, model: Model, fit: Fitted, x: Array) -> Array:
    xp, (z, *shapes) = lib.xp, _standardised(lib, model, fit.estimate, x)
    density = (model.family.density_at(lib, z, *shapes) / fit.estimate.scale)[..., 0]
    if model.family.fitted_to == "log":
        density = xp.where(x > 0, density / x, 0.0)
    density = xp.where(xp.isnan(z[..., 0]), math.nan, density)
    return density if fit.mass is None else (1 - fit.mass[1]) * density


def continuous_level(lib: ArrayLibrary, model: Model, fit: Fitted, p: Array) -> tuple[Array, Array]:
    """Return the level in the continuous part, and how much of the point mass lies above ``p``."""
    p = lib.xp.where((p < 0) | (p > 1), math.nan, p)
    if fit.mass is None:
        return p, lib.xp.zeros_like(p)
    value, share = fit.mass
    start = (1 - share) * cdf(lib, model, fit._replace(mass=None), value)
    passed = lib.xp.minimum(lib.clip(p - start, 0.0), share)
    return lib.clip((p - passed) / (1 - share), 0.0, 1.0), share - passed


def model_quantile(lib: ArrayLibrary, model: Model, estimate: Estimate, level: Array) -> Array:
    """Return the continuous part's quantile, on the model's scale, with a last axis of one."""
    z = model.family.quantile(
        lib, level[..., None], *shapes_at(lib, model.family, estimate.coordinates)
    )
    return estimate.loc + estimate.scale * z


def ppf(lib: ArrayLibrary, model: Model, fit: Fitted, p: Array) -> Array:
    level, above = continuous_level(lib, model, fit, p)
    x = to_data_scale(lib, model.family, model_quantile(lib, model, fit.estimate, level))[..., 0]
    if fit.mass is None:
        return x
    value, share = fit.mass
    start = cdf(lib, model, fit, value) - share
    return lib.xp.where((p >= start) & (p <= start + share) & (share > 0) & (above >= 0), value, x)


def seen_ppf(lib: ArrayLibrary, model: Model, fit: Fitted, p: Array) -> Array:
    """Return the quantiles of what the sample could hold: truncated, and without a point mass."""
    level = whole_levels(lib, model, p[..., None], fit.frame, fit.estimate)[0][..., 0]
    return ppf(lib, model, fit._replace(mass=None), level)


def seen_cdf(lib: ArrayLibrary, model: Model, fit: Fitted, x: Array) -> Array:
    y = to_model_scale(lib, model.family, x) if model.family.fitted_to == "log" else x
    return seen_probability(lib, model, fit.frame, fit.estimate, y[..., None])[0][..., 0]


def expected_shortfall(lib: ArrayLibrary, model: Model, fit: Fitted, p: Array) -> Array:
    """Integrate the quantile function over the log of the tail's probability.

    Beyond the last node the tail is taken as a power law, which also shows if there is no mean.
    """
    xp, family, estimate = lib.xp, model.family, fit.estimate
    level, mass_above = continuous_level(lib, model, fit, p)
    is_single = xp.finfo(level.dtype).bits < 64
    depth = family.tail_depth * (0.45 if is_single else 1)
    nodes, weights = map(lib.work, _quadrature())
    # How much deeper than the level the family can go.
    reach = lib.clip(depth + xp.log(1 - level[..., None]), 3.0)
    depths = xp.concat([reach * nodes, reach * lib.work(np.array([0.6, 0.8, 1]))], axis=-1)
    z = family.upper_quantile(
        lib, (1 - level[..., None]) * xp.exp(-depths), *shapes_at(lib, family, estimate.coordinates)
    )
    x = to_data_scale(lib, family, estimate.loc + estimate.scale * z)
    body = lib.dot(x[..., :-3] * xp.exp(-depths[..., :-3]), reach * weights)
    earlier, later, step = x[..., -2:-1] - x[..., -3:-2], x[..., -1:] - x[..., -2:-1], 0.2 * reach
    index = xp.where((earlier > 0) & (later > earlier), xp.log(later / earlier) / step, 1e-6)
    slope = later * index / -xp.expm1(-index * step)
    mean = body + xp.exp(-reach) * (x[..., -1:] + slope / (1 - index))
    has_none = (index > (0.995 if is_single else 1 - 1e-5)) | (x[..., -1:] == math.inf)
    mean = xp.where(has_none, math.inf, mean)[..., 0]
    if fit.mass is None:
        return mean
    return xp.where(
        p == 1, mean, (mass_above * fit.mass[0] + (1 - p - mass_above) * mean) / (1 - p)
    )


@functools.cache
def _quadrature() -> tuple[NDArray, NDArray]:
    """Gauss-Legendre panels on (0, 1), which crowd towards 0, where a quantile may be singular."""
    edges = np.concatenate([[0], np.geomspace(1e-8, 1e-3, 6)[:-1], np.geomspace(1e-3, 1, 24)])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()
