"""The paper's regression, for a sample as it was recorded: at its own levels, and truncated."""

from collections.abc import Callable

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary

from .._data.sampling_design import SamplingDesign
from .._distribution.counts import member_of
from .._distribution.law import Law, Member
from .._distribution.wrappers import wrapped
from .._qls.estimator import (
    Design,
    StandardQuantiles,
    cell_shares,
    constant_curve,
    constant_design,
    design_of,
    linear_columns,
    standard_quantiles,
)
from .._qls.influence import influence_jumps
from .._qls.levels import Levels
from .._qls.model import Coordinates, Estimate, Model, shapes_at
from .._qls.shapes import difference_ends, difference_step, shape_columns
from ..families._transform import IDENTITY

PLAIN = SamplingDesign(1)


def is_constant(sampling: SamplingDesign, coordinates: Coordinates) -> bool:
    """Whether nothing depends on the data, so that the design is worked out once."""
    return not coordinates and sampling.is_plain


def curve_at(
    lib: ArrayLibrary, model: Model, levels: Levels, sampling: SamplingDesign, at: Estimate
) -> StandardQuantiles:
    """Return the standard law at a sample's levels. Its limits are on the model's scale."""
    if is_constant(sampling, at.coordinates):
        return _on(lib, constant_curve(model.family, levels))
    if sampling.p is None:
        p = lib.work(np.array(levels))
        gaps = lib.work(cell_shares(np, np.array(levels)))
    else:
        p = sampling.p
        gaps = cell_shares(lib.xp, p)
    truncated = whole_levels(lib, model, p, sampling, at)
    return standard_quantiles(lib, model.family, at.coordinates, p, gaps, truncated)


def member(lib: ArrayLibrary, model: Model, at: Estimate) -> Member:
    """Return the law of the data."""
    return member_of(
        model.family, at.loc, at.scale, tuple(shapes_at(lib, model.family, at.coordinates))
    )


def observed_law(lib: ArrayLibrary, model: Model, sampling: SamplingDesign, at: Estimate) -> Law:
    """Return the law that the quantiles follow, on the model's scale."""
    shapes = tuple(shapes_at(lib, model.family, at.coordinates))
    return wrapped(Member(at.loc, at.scale, shapes, model.family, IDENTITY), sampling.truncation)


def whole_levels(
    lib: ArrayLibrary, model: Model, p: Array, sampling: SamplingDesign, at: Estimate
) -> tuple[Array, Array]:
    """Return where levels of what is seen lie in the whole distribution, and the share seen."""
    return (
        observed_law(lib, model, sampling, at).base_level(lib, p)
        if sampling.truncation
        else (p, None)
    )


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
    step = difference_step(lib)
    derivatives = []
    for name in model.parameters[: linear * (model.free_loc + model.free_scale)]:
        low, high = (
            at._replace(**{name: getattr(at, name) + move * at.scale}) for move in (-step, step)
        )
        derivatives.append((function(high) - function(low)) / (2 * step))
    for index, (shape, t) in enumerate(zip(model.family.free_shapes, at.coordinates, strict=True)):
        ends = difference_ends(lib, shape, t)
        low, high = (
            at._replace(coordinates=[*at.coordinates[:index], end, *at.coordinates[index + 1 :]])
            for end in ends
        )
        derivatives.append((function(high) - function(low)) / (ends[1] - ends[0]))
    return derivatives


def design_at(lib: ArrayLibrary, model: Model, sampling: SamplingDesign, at: Estimate) -> Design:
    """Return X and A at an estimate. With truncation, every column is a derivative."""
    if is_constant(sampling, at.coordinates):
        design = constant_design(model)
        if lib is NUMPY:
            return design
        return Design(_on(lib, design.curve), *([*map(lib.work, part)] for part in design[1:]))
    curve = curve_at(lib, model, model.levels, sampling, at)
    if not sampling.truncation:
        columns = linear_columns(lib, model, curve) + shape_columns(
            lib, model, curve.p, at.coordinates
        )
        return design_of(lib, model.method, curve, columns)

    def quantiles(moved: Estimate) -> Array:
        """Moving any parameter moves the limits' levels too."""
        u = whole_levels(lib, model, curve.p, sampling, moved)[0]
        z = model.family.quantile(lib, u, *shapes_at(lib, model.family, moved.coordinates))
        return (moved.loc - at.loc + moved.scale * z) / at.scale

    return design_of(lib, model.method, curve, slopes(lib, model, at, quantiles, linear=True))


def error_terms(lib: ArrayLibrary, design: Design, sampling: SamplingDesign) -> Array:
    """Return the estimate's response, at unit scale, to each independent source of noise.

    The shape is (..., sources, m), and the covariance is the sum of their outer products.
    """
    covariance = sampling.covariance if design.weights else PLAIN.covariance
    curve = design.curve
    return covariance.terms(
        lib, influence_jumps(lib, design), curve.p, curve.root_gaps, lib.work(sampling.n)[..., None]
    )


def unit_covariance(lib: ArrayLibrary, design: Design, sampling: SamplingDesign = PLAIN) -> Array:
    """Return ``A S A' / n``."""
    terms = error_terms(lib, design, sampling)
    return lib.xp.sum(terms[..., :, None] * terms[..., None, :], axis=-3)


def _on(lib: ArrayLibrary, curve: StandardQuantiles) -> StandardQuantiles:
    return curve if lib is NUMPY else StandardQuantiles(*map(lib.work, curve[:-1]))
