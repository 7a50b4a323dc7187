"""The regression of sample quantiles on a model's, at given parameters.

The quantiles' covariance ``S_ij = p_i (1 - p_j) / (f_i f_j)`` is a rescaled Brownian bridge,
whose increments are independent. So it is never formed: everything here is O(k).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary

from .._data.covariance.ecdf import cell_effects, cell_shares, differences
from .._data.sampling_design import SamplingDesign
from .._distribution.counts import member_of
from .._distribution.law import Law, Member
from .._distribution.wrappers import wrapped
from .._qls.least_squares import pseudo_inverse
from .._qls.levels import Levels
from .._qls.model import Model
from ..families._family import ArrayFamily
from ..families._shape import Shape
from ..families._transform import IDENTITY

# The search coordinate of each free shape, with a last axis of length one.
Coordinates = Sequence[Array]

PLAIN = SamplingDesign(1)
NO_DENSITY = 1e-15


class Estimate(NamedTuple):
    """In the working precision. All but ``status`` have a last axis of length one."""

    loc: Array
    scale: Array
    coordinates: Coordinates
    status: Array = None


class StandardQuantiles(NamedTuple):
    """A standard distribution, as far as it is seen, at some levels."""

    p: Array
    root_gaps: Array  # Of the k + 1 gaps between 0, the levels and 1.
    divisors: Array  # The same, with one for zero.
    z: Array
    density: Array
    u: Array  # The levels in the whole distribution, of which a share ``seen`` is seen.
    seen: Array = None


class Design(NamedTuple):
    curve: StandardQuantiles
    columns: list[Array]  # Of X, one for each free parameter.
    weights: list[Array]  # The rows of A, so that the estimate is A Y.


def shapes_at(lib: ArrayLibrary, family: ArrayFamily, coordinates: Coordinates) -> list[Array]:
    return [
        shape.value(lib.xp, t) for shape, t in zip(family.free_shapes, coordinates, strict=True)
    ]


def coordinates_at(lib: ArrayLibrary, family: ArrayFamily, shapes: Sequence[Array]) -> list[Array]:
    pairs = zip(family.free_shapes, shapes, strict=True)
    return [shape.coordinate(lib.xp, lib.work(value))[..., None] for shape, value in pairs]


def standard(coordinates: Coordinates = ()) -> Estimate:
    return Estimate(0.0, 1.0, coordinates)


def is_constant(sampling: SamplingDesign, coordinates: Coordinates) -> bool:
    """Whether nothing depends on the data, so that the design is worked out once."""
    return not coordinates and sampling.is_plain


def curve_at(
    lib: ArrayLibrary, model: Model, levels: Levels, sampling: SamplingDesign, at: Estimate
) -> StandardQuantiles:
    """The frame's limits are on the model's scale."""
    if is_constant(sampling, at.coordinates):
        return _on(lib, _constant_curve(model.family, levels))
    if sampling.p is not None:
        return curve_on(lib, model, sampling.p, cell_shares(lib.xp, sampling.p), sampling, at)
    p = np.array(levels)
    return curve_on(lib, model, lib.work(p), lib.work(cell_shares(np, p)), sampling, at)


def curve_on(
    lib: ArrayLibrary, model: Model, p: Array, gaps: Array, sampling: SamplingDesign, at: Estimate
) -> StandardQuantiles:
    xp = lib.xp
    shapes = shapes_at(lib, model.family, at.coordinates)
    u, seen = whole_levels(lib, model, p, sampling, at)
    z = model.family.quantile(lib, u, *shapes)
    density = model.family.density(lib, u, z, *shapes)
    # Where the density is zero or infinite, as at the middle of some families, a level is no use.
    density = xp.where((density == 0) | (density == math.inf), NO_DENSITY, density)
    roots = xp.sqrt(gaps)
    divisors = xp.where(gaps > 0, roots, 1.0)
    return StandardQuantiles(
        p, roots, divisors, z, density if seen is None else density / seen, u, seen
    )


def member(lib: ArrayLibrary, model: Model, at: Estimate) -> Member:
    """Return the law of the data."""
    return member_of(
        model.family, at.loc, at.scale, tuple(shapes_at(lib, model.family, at.coordinates))
    )


def seen_law(lib: ArrayLibrary, model: Model, sampling: SamplingDesign, at: Estimate) -> Law:
    """Return the law that the quantiles follow, on the model's scale."""
    shapes = tuple(shapes_at(lib, model.family, at.coordinates))
    return wrapped(Member(at.loc, at.scale, shapes, model.family, IDENTITY), sampling.truncation)


def whole_levels(
    lib: ArrayLibrary, model: Model, p: Array, sampling: SamplingDesign, at: Estimate
) -> tuple[Array, Array]:
    """Return where levels of what is seen lie in the whole distribution, and the share seen."""
    return (
        seen_law(lib, model, sampling, at).base_level(lib, p) if sampling.truncation else (p, None)
    )


def whiten(lib: ArrayLibrary, curve: StandardQuantiles, r: Array) -> Array:
    """Return k + 1 numbers whose squares add up to ``r' S^-1 r``."""
    return differences(lib.xp, curve.density * r) / curve.divisors


def linear_columns(lib: ArrayLibrary, model: Model, curve: StandardQuantiles) -> list[Array]:
    columns = [lib.xp.ones_like(curve.z)] if model.free_loc else []
    return [*columns, curve.z] if model.free_scale else columns


def slopes(
    lib: ArrayLibrary,
    model: Model,
    at: Estimate,
    function: Callable[[Estimate], Array],
    linear: bool,
) -> list[Array]:
    """Return central differences in each coordinate; with ``linear``, first in loc and scale.

    Those two move in units of the scale.
    """
    step = _step(lib)
    found = []
    for name in model.parameters[: linear * (model.free_loc + model.free_scale)]:
        low, high = (
            at._replace(**{name: getattr(at, name) + move * at.scale}) for move in (-step, step)
        )
        found.append((function(high) - function(low)) / (2 * step))
    for index, (shape, t) in enumerate(zip(model.family.free_shapes, at.coordinates, strict=True)):
        ends = _ends(lib, shape, t)
        low, high = (
            at._replace(coordinates=[*at.coordinates[:index], end, *at.coordinates[index + 1 :]])
            for end in ends
        )
        found.append((function(high) - function(low)) / (ends[1] - ends[0]))
    return found


def shape_columns(
    lib: ArrayLibrary, model: Model, p: Array, coordinates: Coordinates
) -> list[Array]:
    """Both ends of a difference are one call, which a compiler then writes out once."""
    xp = lib.xp
    family = model.family
    found = []
    for index in range(len(coordinates)):
        low, high = _ends(lib, family.free_shapes[index], coordinates[index])
        ends = xp.stack([low, high])[(slice(None), *[None] * (p.ndim - low.ndim), ...)]
        beside = [*coordinates[:index], ends, *coordinates[index + 1 :]]
        z = family.quantile(lib, p, *shapes_at(lib, family, beside))
        found.append((z[1, ...] - z[0, ...]) / (high - low))
    return found


def _step(lib: ArrayLibrary) -> float:
    return float(lib.xp.finfo(lib.work_dtype).eps) ** (1 / 4) / 4


def _ends(lib: ArrayLibrary, shape: Shape, t: Array) -> list[Array]:
    """One-sided at a bound, beyond which the family may not exist."""
    xp = lib.xp
    step = _step(lib)
    pairs = zip(shape.bounds, (-step, step), strict=True)
    return [xp.where(xp.abs(t - bound) < step, t, t + move) for bound, move in pairs]


def design_at(lib: ArrayLibrary, model: Model, sampling: SamplingDesign, at: Estimate) -> Design:
    if is_constant(sampling, at.coordinates):
        design = _constant_design(model)
        if lib is NUMPY:
            return design
        return Design(_on(lib, design.curve), *([*map(lib.work, part)] for part in design[1:]))
    curve = curve_at(lib, model, model.levels, sampling, at)
    if not sampling.truncation:
        columns = linear_columns(lib, model, curve) + shape_columns(
            lib, model, curve.p, at.coordinates
        )
        return regression(lib, model.method, curve, columns)

    def quantiles(moved: Estimate) -> Array:
        """Moving any parameter moves the limits' levels too."""
        u = whole_levels(lib, model, curve.p, sampling, moved)[0]
        z = model.family.quantile(lib, u, *shapes_at(lib, model.family, moved.coordinates))
        return (moved.loc - at.loc + moved.scale * z) / at.scale

    return regression(lib, model.method, curve, slopes(lib, model, at, quantiles, linear=True))


def regression(
    lib: ArrayLibrary, method: str, curve: StandardQuantiles, columns: list[Array]
) -> Design:
    if method == "oqls":
        return Design(curve, columns, pseudo_inverse(lib, columns))
    rows = pseudo_inverse(lib, [whiten(lib, curve, column) for column in columns])
    scaled = [row / curve.divisors for row in rows]  # Then the transpose of `whiten`.
    return Design(
        curve, columns, [curve.density * (row[..., :-1] - row[..., 1:]) for row in scaled]
    )


def _jumps(lib: ArrayLibrary, design: Design) -> Array:
    """Return the estimate's response to the share below each quantile, with shape (..., k, m)."""
    if not design.weights:
        return design.curve.density[..., None][..., :0]
    return lib.xp.stack([row / design.curve.density for row in design.weights], axis=-1)


def influence_steps(lib: ArrayLibrary, design: Design) -> Array:
    """Return the influence function's k + 1 values at unit scale, with shape (..., k + 1, m)."""
    return cell_effects(lib.xp, _jumps(lib, design), design.curve.p)


def error_terms(lib: ArrayLibrary, design: Design, sampling: SamplingDesign) -> Array:
    """Return the estimate's response, at unit scale, to each independent source of noise.

    The shape is (..., sources, m), and the covariance is the sum of their outer products.
    """
    covariance = sampling.covariance if design.weights else PLAIN.covariance
    curve = design.curve
    return covariance.terms(
        lib, _jumps(lib, design), curve.p, curve.root_gaps, lib.work(sampling.n)[..., None]
    )


def unit_covariance(lib: ArrayLibrary, design: Design, sampling: SamplingDesign = PLAIN) -> Array:
    """Return ``A S A' / n``."""
    terms = error_terms(lib, design, sampling)
    return lib.xp.sum(terms[..., :, None] * terms[..., None, :], axis=-3)


def _on(lib: ArrayLibrary, curve: StandardQuantiles) -> StandardQuantiles:
    return curve if lib is NUMPY else StandardQuantiles(*map(lib.work, curve[:-1]))


@functools.lru_cache(maxsize=256)
def _constant_curve(family: ArrayFamily, levels: Levels) -> StandardQuantiles:
    p = np.array(levels)
    with np.errstate(all="ignore"):
        z = family.quantile(NUMPY, p)
        density = family.density(NUMPY, p, z)
        sound = np.isfinite(z) & np.isfinite(density) & (density > 0)
    if not sound.all() or (np.diff(z) <= 0).any():
        raise ValueError(
            f"family {family.name} must have finite, increasing quantiles and a positive density "
            "at every level; check its definition and shapes, or move the levels: an even k "
            "avoids the median"
        )
    roots = np.sqrt(cell_shares(np, p))
    return StandardQuantiles(p, roots, roots, z, density, p)


@functools.lru_cache(maxsize=256)
def _constant_design(model: Model) -> Design:
    curve = _constant_curve(model.family, model.levels)
    if model.free_scale and np.abs(curve.z).max() < 1e-15:
        raise ValueError(
            f"levels {model.levels} say nothing of the scale; move them from the median"
        )
    return regression(NUMPY, model.method, curve, linear_columns(NUMPY, model, curve))
