"""Pooling: the fits of a batch share their shapes and their relative scale, by credibility.

What the other groups say of a parameter counts as one more observation of it, as a prior does.
"""

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, Array, map_arrays, to_device

from .._data.summary import Summary
from .._diagnostics.status import DIVERGED, OK
from .._distribution.distribution import Pooling
from .._present.batch import sample_names, with_diagnostics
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
from .result import Fit, working_fit
from .solve import WorkingFit
from .uncertainty import model_quantile, moved_estimate, posterior_terms

ALONE = 1e6  # The deviation of an observation that says nothing.


@np.errstate(all="ignore")
class Borrowing:
    """Draws combinations of the parameters towards their common values, and keeps the account."""

    def __init__(self, model: Model, is_used: NDArray) -> None:
        self.model = model
        self.is_used = is_used
        self.is_unlike = np.zeros_like(is_used)
        self.shares: list[NDArray] = []  # Each combination's credibility.
        self.observations: list[tuple[NDArray, NDArray]] = []  # As in `WorkingFit.borrowed`.

    def pooled(
        self, estimate: Estimate, values: NDArray, gradient: NDArray, terms: NDArray
    ) -> Estimate:
        """Move some values, whose errors are ``terms @ gradient``. The other parameters follow."""
        noise = np.sum(NUMPY.dot(terms, gradient[..., None, :]) ** 2, axis=(-2, -1))
        is_sound = self.is_used & np.isfinite(noise) & (noise > 0)
        is_alike = is_sound & ~unlike_the_rest(values, noise, is_sound)
        common, between = common_and_between(values, noise, is_alike)
        share = np.where(is_alike, credibility_of(between, noise), 1.0)
        deviation = np.sqrt(between + 1 / np.sum(1 / (between + noise[is_alike])))
        self.is_unlike |= is_sound & ~is_alike
        self.shares.append(share)
        gradients = np.broadcast_to(gradient, terms.shape[:-2] + gradient.shape[-1:])
        self.observations.append((gradients, np.where(is_alike, deviation, ALONE)[..., None]))
        move = np.where(is_alike, pull(values - common, share, noise), 0.0)[..., None]
        moves = np.nan_to_num(observe(NUMPY, terms, gradient, 0.0)[0] * move)
        return moved_estimate(NUMPY, self.model, estimate, moves)


def pooled_fit(summary: Summary, fit: WorkingFit, before: Fit) -> Fit:
    """Return a batch of fits after they have borrowed from each other."""
    check_not_traced(before)
    model = fit.model
    if not (model.free_scale or model.family.free_shapes):
        raise ValueError("pool=True pools the scale and the shapes, and all of those are fixed")
    is_used = to_device(before.converged, NUMPY) > 0
    if (usable := int(np.count_nonzero(is_used))) < FEWEST_GROUPS:
        return with_diagnostics(before, too_few_groups(usable))
    status = to_device(fit.estimate.status, NUMPY)
    quantiles = to_device(before.quantiles, NUMPY)
    estimate, borrowing = _pooled(working_fit(before, NUMPY), quantiles, is_used, status)

    def as_stored(part: NDArray) -> Array:
        return to_device(part, summary.lib)

    status = np.where(borrowing.is_used & ~is_used, OK, status)
    status = to_device(status, summary.lib, fit.estimate.status.dtype)
    estimate = map_arrays(as_stored, estimate)._replace(status=status)
    observations = map_arrays(as_stored, tuple(borrowing.observations))
    pooling = Pooling(observations, as_stored(np.mean(borrowing.shares, axis=0)), before)
    after = as_result(summary, fit._replace(estimate=estimate))._replace(_pooling=pooling)
    return with_diagnostics(after, unlike_groups(borrowing.is_unlike, sample_names(before)))


def _pooled(
    alone: WorkingFit, quantiles: NDArray, is_used: NDArray, status: NDArray
) -> tuple[Estimate, Borrowing]:
    """Pool each shape in turn, and then the scale."""
    model = alone.model
    estimate = alone.estimate
    # A group's own shapes would make its weight depend on its error, so the typical ones are used.
    typical = [np.full_like(t, np.median(t[is_used])) for t in estimate.coordinates]
    linear = model.free_loc + model.free_scale
    can_solve_again = bool(typical) and not alone.sampling.truncation
    if can_solve_again and linear == 2:  # A group too small for its own search starts from those.
        zeros = np.zeros_like(estimate.loc)
        standard = alone._replace(estimate=Estimate(zeros, zeros + 1, typical))
        start = _at_its_shapes(standard, quantiles)
        is_rescued = (status == DIVERGED) & (start.scale[..., 0] > 0)
        estimate = _chosen(is_rescued, start, estimate)
        is_used = is_used | is_rescued

    borrowing = Borrowing(model, is_used)
    terms = posterior_terms(NUMPY, alone._replace(estimate=estimate._replace(coordinates=typical)))
    for place in range(len(typical)):
        gradient = only(NUMPY, model, linear + place)
        estimate = borrowing.pooled(estimate, estimate.coordinates[place][..., 0], gradient, terms)
        terms = observe(NUMPY, terms, *borrowing.observations[-1])[1]
    if can_solve_again and linear:
        estimate = _at_its_shapes(alone._replace(estimate=estimate), quantiles)
    if model.free_scale:
        estimate = borrowing.pooled(estimate, *_relative_scale(model, estimate, is_used), terms)
    return estimate, borrowing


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
