"""Pooling: the fits of a batch share their shapes and their relative scale, by credibility.

What the other groups say of a parameter counts as one more observation of it, as a prior does.
"""

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, Array, map_arrays, to_device

from .._data.summary import Summary
from .._diagnostics.status import DIVERGED, OK
from .._distribution.distribution import Pooling
from .._qls.estimator import design_of, linear_columns, solve_linear
from .._qls.model import Estimate, Model
from ..families._transform import LOGARITHM
from .credibility import (
    FEWEST_GROUPS,
    check_not_traced,
    common_and_between,
    credibility_of,
    growth_with_level,
    pull,
    too_few_groups,
    unlike_groups,
    unlike_the_rest,
)
from .design import curve_at
from .from_summary import as_result
from .prior import observe, only
from .result import Fit
from .solve import WorkingFit
from .uncertainty import model_quantile, moved_estimate, posterior_terms

ALONE = 1e6  # The deviation of an observation that says nothing.


@np.errstate(all="ignore")
def pooled_fit(summary: Summary, fit: WorkingFit, before: Fit) -> Fit:
    """Return a batch of fits after they have borrowed from each other."""
    check_not_traced(before)
    model = fit.model
    if not (model.free_scale or model.family.free_shapes):
        raise ValueError("pool=True pools the scale and the shapes, and all of those are fixed")
    is_used = to_device(before.converged, NUMPY) > 0
    if (usable := int(np.count_nonzero(is_used))) < FEWEST_GROUPS:
        return before._replace(_diagnostics=before._diagnostics + too_few_groups(usable))
    alone = before._working(NUMPY)
    quantiles = to_device(before.quantiles, NUMPY)
    status = to_device(fit.estimate.status, NUMPY)
    # A group's own shapes would make its weight depend on its error, so the typical ones are used.
    typical = [np.full_like(t, np.median(t[is_used])) for t in alone.estimate.coordinates]
    can_solve_again = bool(
        typical and model.free_loc and model.free_scale and not alone.sampling.truncation
    )
    estimate = alone.estimate
    if can_solve_again:  # A group that is too small for its own search starts from those.
        zeros = np.zeros_like(estimate.loc)
        start = _at_its_shapes(
            alone._replace(estimate=Estimate(zeros, zeros + 1, typical)), quantiles
        )
        is_rescued = (status == DIVERGED) & (start.scale[..., 0] > 0)
        estimate = _chosen(is_rescued, start, estimate)
        status = np.where(is_rescued, OK, status)
        is_used = is_used | is_rescued
    borrowed = []
    shares = []
    is_unlike = np.zeros_like(is_used)

    def borrow(values: NDArray, gradient: NDArray, terms: NDArray) -> NDArray:
        """Return how far to move some values, whose errors are ``terms @ gradient``."""
        noise = np.sum(NUMPY.dot(terms, gradient[..., None, :]) ** 2, axis=(-2, -1))
        is_sound = is_used & np.isfinite(noise) & (noise > 0)
        is_alike = is_sound & ~unlike_the_rest(values, noise, is_sound)
        common, between = common_and_between(values, noise, is_alike)
        share = np.where(is_alike, credibility_of(between, noise), 1.0)
        deviation = np.sqrt(between + 1 / np.sum(1 / (between + noise[is_alike])))
        is_unlike[...] |= is_sound & ~is_alike
        shares.append(share)
        borrowed.append(
            (
                np.broadcast_to(gradient, terms.shape[:-2] + gradient.shape[-1:]),
                np.where(is_alike, deviation, ALONE)[..., None],
            )
        )
        return np.where(is_alike, pull(values - common, share, noise), 0.0)[..., None]

    def along(gradient: NDArray, terms: NDArray, move: NDArray) -> Estimate:
        """Move one combination of the parameters, and the others as they go with it."""
        return moved_estimate(
            NUMPY, model, estimate, np.nan_to_num(observe(NUMPY, terms, gradient, 0.0)[0] * move)
        )

    terms = posterior_terms(NUMPY, alone._replace(estimate=estimate._replace(coordinates=typical)))
    linear = model.free_loc + model.free_scale
    for place in range(len(typical)):
        gradient = only(NUMPY, model, linear + place)
        estimate = along(
            gradient, terms, borrow(estimate.coordinates[place][..., 0], gradient, terms)
        )
        terms = observe(NUMPY, terms, *borrowed[-1])[1]
    if typical and linear and not alone.sampling.truncation:
        estimate = _at_its_shapes(alone._replace(estimate=estimate), quantiles)
    if model.free_scale:
        relative, gradient = _relative_scale(model, estimate, is_used)
        estimate = along(gradient, terms, borrow(relative, gradient, terms))

    def as_stored(part: NDArray) -> Array:
        return to_device(part, summary.lib)

    status = to_device(status, summary.lib, fit.estimate.status.dtype)
    estimate = map_arrays(as_stored, estimate)._replace(status=status)
    after = as_result(summary, fit._replace(estimate=estimate))
    return after._replace(
        _pooling=Pooling(
            map_arrays(as_stored, tuple(borrowed)), as_stored(np.mean(shares, axis=0)), before
        ),
        _diagnostics=after._diagnostics + unlike_groups(is_unlike, before._sample_names()),
    )


def _chosen(condition: NDArray, one: Estimate, other: Estimate) -> Estimate:
    """Take each group's parameters from ``one`` where a condition holds, or from ``other``."""
    pairs = zip(*((e.loc, e.scale, *e.coordinates) for e in (one, other)), strict=True)
    loc, scale, *coordinates = (np.where(condition[..., None], *pair) for pair in pairs)
    return Estimate(loc, scale, coordinates)


def _at_its_shapes(fit: WorkingFit, quantiles: NDArray) -> Estimate:
    """Solve again for the location and the scale, which do not follow a shape linearly."""
    model = fit.model
    estimate = fit.estimate
    curve = curve_at(NUMPY, model, model.levels, fit.sampling, estimate)
    design = design_of(NUMPY, model.method, curve, linear_columns(NUMPY, model, curve))
    y = model.family.transform.forward(NUMPY, quantiles) - estimate.loc
    shift, scale = solve_linear(NUMPY, model, design, y, estimate.scale)
    return estimate._replace(loc=estimate.loc + shift, scale=scale)


def _relative_scale(model: Model, estimate: Estimate, is_used: NDArray) -> tuple[NDArray, NDArray]:
    """Return the log of the scale over a power of the median, and its gradient at unit scale."""
    log_scale = np.log(estimate.scale[..., 0])
    gradient = only(NUMPY, model, model.parameters.index("scale"))
    median = model_quantile(NUMPY, model, estimate, np.array([0.5]))
    is_relative = model.free_loc and model.family.transform is not LOGARITHM
    power = growth_with_level(log_scale, median[..., 0], is_used) if is_relative else 0.0
    if not power:
        return log_scale, gradient
    of_median = estimate.scale * only(NUMPY, model, 0) + (median - estimate.loc) * gradient
    return log_scale - power * np.log(median[..., 0]), gradient - power * of_median / median
