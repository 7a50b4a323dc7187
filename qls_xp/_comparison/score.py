"""The score that ranks families: the likelihood of the selected order statistics.

They are the same data for every family, and say nothing of how far out an outlier lies.
"""

import math

from qls_backends import Array, ArrayLibrary

from .._data.sampling_design import SamplingDesign, repeating, rises
from .._distribution.law import LOWER
from .._fit.design import observed_law
from .._fit.solve import Outliers
from .._qls.estimator import cell_shares
from .._qls.model import Estimate, Model
from ..families._transform import LOGARITHM

FLOOR = 1e-30


def score(
    lib: ArrayLibrary,
    model: Model,
    x: Array,
    sampling: SamplingDesign,
    estimate: Estimate,
    outliers: Outliers | None,
) -> Array:
    """``sampling`` is the whole sample's, with its levels; ``estimate`` is without outliers."""
    xp = lib.xp
    family = model.family
    is_new = rises(xp, x)
    x, sampling = repeating(
        lib, lib.work(x), sampling, is_new
    )  # Cells between equal quantiles merge.
    n = sampling.n[..., None]
    y = family.transform.forward(lib, x)
    zeros = xp.zeros_like(estimate.loc)
    low, high = (outliers.low / n, outliers.high / n) if outliers else (zeros, zeros)
    law = observed_law(lib, model, sampling, estimate)
    cells = cell_shares(xp, low + (1 - low - high) * law.tail_probability(lib, y, LOWER))
    counts = n * cell_shares(xp, sampling.p)
    total = xp.zeros_like(zeros[..., 0])
    if sampling.quantile_kind.are_values and sampling.covariance.is_exact:
        counts = lib.clip(counts + cell_shares(xp, sampling.lead) - 1, 0.0)
        density = law.density(lib, y) * estimate.scale * (1 - low - high)
        logs = xp.log(lib.clip(density, FLOOR)) - xp.log(estimate.scale)
        total = xp.sum(
            xp.where(is_new, logs - y if family.transform is LOGARITHM else logs, 0.0), axis=-1
        )
    # Each cell is measured against its observed share, which keeps the sum small and precise.
    observed = xp.where(counts > 1e-6, counts / n, 1.0)
    terms = counts * xp.log(lib.clip(cells, FLOOR) / observed) + (counts - n * cells)
    effect = sampling.covariance.smooth_effect(lib, sampling.p, n)
    total = (total + xp.sum(terms, axis=-1)) / effect
    sides = lib.work(low[..., 0] > 0) + lib.work(high[..., 0] > 0)
    total = total - len(model.parameters) * xp.log(sampling.n / effect) / 2 - sides
    return xp.where(xp.isnan(total), -math.inf, total)


def weights_of(lib: ArrayLibrary, scores: Array) -> Array:
    """Return the softmax along the first axis, with zeros where no family has a score."""
    xp = lib.xp
    best = xp.max(scores, axis=0)
    odds = xp.exp(scores - xp.where(xp.isinf(best), 0.0, best))
    return odds / lib.clip(xp.sum(odds, axis=0), 1.0)
