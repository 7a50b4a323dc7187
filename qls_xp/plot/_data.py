"""The sample against the fit."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .. import Fit, GoodnessOfFit
from .._common.checks import probability
from ._common import BAND, DATA, MODEL, Axes, axes, host, labelled, one_fit, points


def qq(
    result: Fit | GoodnessOfFit, *, confidence_level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Plot the sample's quantiles against the fit's, in a pointwise band for the former."""
    fit, (p, y), ax = one_fit(result), points(result), axes(ax)
    model = host(fit.ppf(p))
    low, high = (host(fit.ppf(u)) for u in _band(p, int(fit.n), confidence_level))
    ax.fill_between(model, low, high, color=BAND, label=f"{100 * confidence_level:g}% band")
    ax.plot(model, model, color=MODEL, linewidth=1)
    ax.plot(model, y, "o", color=DATA, markersize=3, label="sample")
    if min(y[0], model[0]) > 0 and y[-1] > 20 * y[0] and y[-1] > 5 * np.median(y):
        ax.loglog()
    return labelled(ax, "Quantile-quantile", f"{fit.family} quantile", "sample quantile")


def pp(
    result: Fit | GoodnessOfFit, *, confidence_level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Plot the fitted probability of each sample quantile against its level."""
    fit, (p, y), ax = one_fit(result), points(result), axes(ax)
    low, high = _band(p, int(fit.n), confidence_level)
    ax.fill_between(p, low, high, color=BAND, label=f"{100 * confidence_level:g}% band")
    ax.plot([0, 1], [0, 1], color=MODEL, linewidth=1)
    ax.plot(p, host(fit.cdf(y)), "o", color=DATA, markersize=3, label="sample")
    return labelled(
        ax, "Probability-probability", "sample probability", f"{fit.family} probability"
    )


def density(result: Fit | GoodnessOfFit, *, ax: Axes | None = None) -> Axes:
    """Plot the fitted density over a histogram whose edges are the sample's quantiles."""
    fit, (p, y), ax = one_fit(result), points(result), axes(ax)
    step = max(1, round(len(p) / int(fit.n) ** 0.4))  # Fewer bars for a small sample.
    chosen = np.unique(np.linspace(0, len(p) - 1, len(p) // step + 1).round().astype(int))
    edges, first = np.unique(y[chosen], return_index=True)
    if edges.size < 2:
        raise ValueError("a density needs at least two distinct quantiles; add levels")
    shares = np.diff([*p[chosen][first[:-1]], p[-1]])
    ax.stairs(shares / np.diff(edges), edges, fill=True, color=DATA, alpha=0.4, label="sample")
    grid = np.linspace(edges[0], edges[-1], 400)
    slopes = np.diff(host(fit.cdf(grid))) / np.diff(grid)
    ax.plot((grid[:-1] + grid[1:]) / 2, slopes, color=MODEL, label=fit.family)
    return labelled(ax, "Density", "value", "density")


def residuals(result: Fit | GoodnessOfFit, *, ax: Axes | None = None) -> Axes:
    """Plot the standardised residuals. About 19 in 20 of a true model's are in the band."""
    fit, ax = one_fit(result), axes(ax)
    ax.axhspan(-1.96, 1.96, color=BAND)
    ax.axhline(0, color=MODEL, linewidth=1)
    ax.plot(
        fit.levels, host(fit.standardized_residuals), "o-", color=DATA, markersize=3, linewidth=0.6
    )
    return labelled(ax, "Standardised residuals", "level", "standard deviations")


def _band(p: NDArray, n: int, confidence_level: float) -> NDArray:
    """A uniform order statistic has a beta law."""
    tail = (1 - probability("confidence_level", confidence_level)) / 2
    rank = np.clip(n * p + 0.5, 1, n)
    return special.betaincinv(rank, n + 1 - rank, [[tail], [1 - tail]])
