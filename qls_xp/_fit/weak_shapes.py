"""Whether a sample is too small for the shapes that were left free."""

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary, Cure, bind, to_device, worded

from .._data.summary import Summary
from .._diagnostics.diagnostic import Diagnostics, diagnose
from ..warnings import WeakShapeWarning
from .solve import WorkingFit
from .uncertainty import model_quantile, moved_estimate, posterior_covariance

LARGEST_N = 200  # No larger sample is examined.
LEVELS = (0.5, 0.99)
WEAK = 0.35  # The share by which a shape's standard error moves the distance between those points.


def weak_shapes(summary: Summary, fit: WorkingFit) -> Diagnostics:
    """Name each shape that has no prior, and whose error leaves the 99% point in much doubt."""
    lib = summary.lib
    model = fit.model
    if not fit.estimate.coordinates or model.family.is_discrete or lib.is_traced(fit.estimate.loc):
        return ()
    n = to_device(fit.sampling.n, NUMPY)
    if np.all(n > LARGEST_N):
        return ()
    fit = WorkingFit(model, fit.estimate, fit.sampling.on(lib))
    doubts = to_device(lib.call(bind(_doubts, lib), fit), NUMPY)
    diagnostics: Diagnostics = ()
    for place, shape in enumerate(model.family.free_shapes):
        if all(shape.name != name for name, _, _ in model.prior):
            prior = worded(
                f', or give it a prior with prior={{"{shape.name}": (mean, deviation)}}', ""
            )
            diagnostics += diagnose(
                WeakShapeWarning,
                (doubts[..., place] > WEAK) & (n <= LARGEST_N),
                f"so few values barely determine the shape {shape.name}, and the far quantiles "
                f"depend on it; fix it with {Cure('shapes')}{prior}",
            )
    return diagnostics


def _doubts(lib: ArrayLibrary, fit: WorkingFit) -> Array:
    """Return each shape's effect on the far point, when the other parameters move along with it."""
    xp = lib.xp
    model = fit.model
    covariance = posterior_covariance(lib, fit)
    doubts = []
    for index in range(model.free_loc + model.free_scale, len(model.parameters)):
        move = covariance[..., index] / xp.sqrt(covariance[..., index, index : index + 1])
        ends = (moved_estimate(lib, model, fit.estimate, step * move) for step in (-0.5, 0.5))
        low, high = (model_quantile(lib, model, end, lib.work(LEVELS)) for end in ends)
        doubts.append(xp.abs(xp.log((high[..., 1] - high[..., 0]) / (low[..., 1] - low[..., 0]))))
    return xp.stack(doubts, axis=-1)
