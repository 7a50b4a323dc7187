"""The sample against the fit."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .. import Comparison, Report
from .._common.checks import one_of, probability, whole_number
from .._comparison.row import best_fit
from .._comparison.verdict import spelled_out
from .._fit.result import model_of
from ..families._transform import LOGARITHM
from ._style import BAND, DATA, DOTS, MODEL, OTHERS, Axes, axes, labelled, scale_axis
from ._view import Result, View, host

REACH = 2.5  # Of a density beyond the quartiles, in interquartile ranges.


def qq(result: Result, *, confidence_level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Plot the sample's quantiles against the fit's, in a pointwise band for the former.

    Parameters
    ----------
    result : Fit, GoodnessOfFit, Comparison or Report
    confidence_level : float
        That of the band.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> ax = qls.plot.qq(qls.fit(x, "gumbel"))
    """
    view = View.of(result)
    ax = axes(ax)
    model = view.model_quantile(view.p)
    low, high = map(view.model_quantile, band(view, confidence_level))
    for name in "xy":  # The points choose the axes, so that the band cannot swamp them.
        scale_axis(ax, name, view, np.concatenate([model, view.y]))
    ax.fill_between(model, low, high, color=BAND, label=f"{100 * confidence_level:g}% band")
    ax.plot(model, model, color=MODEL, linewidth=1)
    ax.plot(model, view.y, "o", **DOTS)
    names = view.named(f"{view.fit.family} quantile"), view.named("sample quantile")
    return labelled(ax, "Quantile-quantile", *names, view.off_the_page(view.p[0], view.p[-1]))


def pp(result: Result, *, confidence_level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Plot the fitted probability of each sample quantile against its level.

    Parameters
    ----------
    result : Fit, GoodnessOfFit, Comparison or Report
    confidence_level : float
        That of the band.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> ax = qls.plot.pp(qls.fit(x, "gumbel"))
    """
    view = View.of(result)
    ax = axes(ax)
    low, high = band(view, confidence_level)
    ax.fill_between(view.p, low, high, color=BAND, label=f"{100 * confidence_level:g}% band")
    ax.plot([0, 1], [0, 1], color=MODEL, linewidth=1)
    ax.plot(view.p, view.model_probability(view.y), "o", **DOTS)
    return labelled(
        ax, "Probability-probability", "sample probability", f"{view.fit.family} probability"
    )


def density(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the fitted density over a histogram whose edges are the sample's quantiles.

    Parameters
    ----------
    result : Fit, GoodnessOfFit, Comparison or Report
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> ax = qls.plot.density(qls.fit(x, "gumbel"))
    """
    view = View.of(result)
    return _densities(axes(ax), view, [view], [view.fit.family], "Density")


def overlay(comparison: Comparison | Report, *, count: int = 4, ax: Axes | None = None) -> Axes:
    """Plot the densities of a comparison's first few families, with their weights.

    Parameters
    ----------
    comparison : Comparison or Report
    count : int
        How many families to show.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> ax = qls.plot.overlay(qls.compare(x, rng=0))
    """
    comparison = comparison.comparison if isinstance(comparison, Report) else comparison
    if not isinstance(comparison, Comparison):
        raise TypeError(f"overlay takes the result of compare, got {type(comparison).__name__}")
    view = View.of(comparison)
    count = whole_number("count", count, 1 + len(OTHERS))
    rows = [row for row in comparison.rows[:count] if best_fit(row).converged]
    views = [view._replace(fit=best_fit(row)) for row in rows]
    names = [f"{spelled_out(row.family)}: {float(row.weight):.2f}" for row in rows]
    return _densities(axes(ax), view, views, names, "The best families, with their weights")


def residuals(
    result: Result, *, against: Literal["level", "quantile"] = "level", ax: Axes | None = None
) -> Axes:
    """Plot the standardised residuals against the "level" or the predicted "quantile".

    About 19 in 20 of a true model's are in the band.

    Parameters
    ----------
    result : Fit, GoodnessOfFit, Comparison or Report
    against : {"level", "quantile"}
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> ax = qls.plot.residuals(qls.fit(x, "gumbel"))
    """
    one_of("against", against, ("level", "quantile"))
    view = View.of(result)
    ax = axes(ax)
    fit = view.fit
    places = np.array(view.fit.levels)
    if against == "quantile":
        y = host(fit.quantiles)
        residual = host(fit.residuals)
        places = (
            y * np.exp(-residual) if model_of(fit).family.transform is LOGARITHM else y - residual
        )
        scale_axis(ax, "x", view, places)
    ax.axhspan(-1.96, 1.96, color=BAND)
    ax.axhline(0, color=MODEL, linewidth=1)
    ax.plot(places, host(fit.standardized_residuals), "o-", color=DATA, markersize=3, linewidth=0.6)
    name = "level" if against == "level" else view.named("predicted quantile")
    return labelled(ax, "Standardised residuals", name, "standard deviations")


def _densities(ax: Axes, view: View, views: list[View], names: list[str], title: str) -> Axes:
    """On a log axis the density is that of log x, so that areas are still probabilities."""
    warp, unwarp = (np.log, np.exp) if view.is_log else (np.asarray, np.asarray)
    p = view.p
    y = warp(view.y)
    first, third = np.interp([0.25, 0.75], p, y)
    shown = (y >= first - REACH * (third - first)) & (y <= third + REACH * (third - first))
    p, y = (p[shown], y[shown]) if np.unique(y[shown]).size > 2 else (p, y)
    step = max(1, round(len(p) / view.effective_n**0.4))  # Fewer bars for a small sample.
    chosen = np.unique(np.linspace(0, len(p) - 1, len(p) // step + 1).round().astype(int))
    edges, firsts = np.unique(y[chosen], return_index=True)
    if edges.size < 2:
        raise ValueError("a density needs at least two distinct quantiles; add levels")
    heights = np.diff([*p[chosen][firsts[:-1]], p[-1]]) / np.diff(edges)
    ax.stairs(heights, unwarp(edges), fill=True, color=DATA, alpha=0.35, label="sample")
    grid = np.linspace(edges[0], edges[-1], 400)
    top = heights.max()
    for of_family, name, color in zip(views, names, (MODEL, *OTHERS), strict=False):
        slopes = np.diff(of_family.model_probability(unwarp(grid))) / np.diff(grid)
        style: dict[str, Any] = (
            {"linewidth": 1.8, "zorder": 3} if color == MODEL else {"linewidth": 1}
        )
        ax.plot(unwarp((grid[:-1] + grid[1:]) / 2), slopes, color=color, label=name, **style)
        top = max(top, min(slopes.max(), 1.6 * heights.max()))
    scale_axis(ax, "x", view, unwarp(edges), may_bend=False)
    ax.set_ylim(0, (1.2 + 0.11 * len(views)) * top)
    ylabel = "density of the logarithm" if view.is_log else "density"
    return labelled(ax, title, view.named("value"), ylabel, view.off_the_page(p[0], p[-1]))


def band(view: View, confidence_level: float) -> NDArray:
    """A uniform order statistic has a beta law."""
    tail = (1 - probability("confidence_level", confidence_level)) / 2
    n = view.effective_n
    rank = np.clip(n * view.p + 0.5, 1, n)
    return special.betaincinv(rank, n + 1 - rank, [[tail], [1 - tail]])
