"""Several samples: one against another, and groups before and after pooling."""

import numpy as np
from scipy import special

from qls_backends import shortened

from .._comparison.report_result import Report
from .._distribution.distribution import pooling_of
from .._fit.result import Fit
from .._inference.contrast import contrast_of
from .._inference.contrast_result import Contrast, figures_on_host, question_of
from .._present.batch import core_of, sample_names, shape_of
from .._present.text import percent
from .._splice.result import Splice
from ._style import BAND, DATA, MODEL, Axes, axes, labelled, value_axis
from ._view import alone, host, named

MOST_GROUPS = 60


def contrast(change: Contrast, *, ax: Axes | None = None) -> Axes:
    """Plot the difference of two samples' quantiles at every level, with a band for all at once.

    The dots and bars are the levels that were asked for, with their own intervals.

    Parameters
    ----------
    change : Contrast
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=(2, 2000))
    >>> ax = qls.plot.contrast(qls.contrast(x[0], 1.2 * x[1]))
    """
    if not isinstance(change, Contrast):
        raise TypeError(f"contrast takes the result of qls.contrast, got {type(change).__name__}")
    alone(change)
    a, b, levels, level = question_of(change)
    asked = np.array(levels)
    ends = special.logit([min(0.01, *asked), max(0.99, *asked)])
    p = special.expit(np.linspace(ends[0], ends[1], 80))
    curve = figures_on_host(contrast_of(a, b, tuple(p.tolist()), level))
    points = figures_on_host(change)
    ax = axes(ax)
    ax.fill_between(
        p,
        curve.difference_band_low,
        curve.difference_band_high,
        color=BAND,
        label=f"{percent(level)} band",
    )
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.plot(p, curve.difference, color=MODEL, label="b less a")
    ax.vlines(asked, points.difference_low, points.difference_high, color=DATA, linewidth=1)
    ax.plot(asked, points.difference, "o", color=DATA, markersize=4, label="levels asked for")
    ax.set_xscale("logit")
    shares = 10.0 ** -np.arange(9, 0, -1)
    ticks = [*shares, 0.5, *(1 - shares[::-1])]
    ax.set_xticks(ticks, [*map(percent, ticks)])
    ax.set_xticks([], minor=True)
    ax.set_xlim(*special.expit(ends + np.array([-0.15, 0.15])))
    return labelled(ax, "Shift of the quantiles", "level", named(change, "difference"))


def pooling(result: Splice | Report | Fit, *, p: float = 0.99, ax: Axes | None = None) -> Axes:
    """Plot each group's quantile at level ``p`` before and after pooling, with its new interval.

    Of many groups, it shows some that are spread evenly over their estimates.

    Parameters
    ----------
    result : Splice, Report or Fit
        A batch that was pooled.
    p : float
        The level of the quantile.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=(50, 12))
    >>> ax = qls.plot.pooling(qls.splice(x, pool=True))
    """
    borrowed = pooling_of(core_of(result))
    if borrowed is None or not shape_of(result):
        raise ValueError("pooling takes a batch that was pooled, by pool=True")
    before, after, low, high = (
        host(part).ravel()
        for part in (borrowed.before.ppf(p), result.ppf(p), *result.ppf_interval(p))
    )
    order = np.argsort(after)[: np.count_nonzero(~np.isnan(after))]
    shown = order[np.unique(np.linspace(0, order.size - 1, MOST_GROUPS).round().astype(int))]
    rows = np.arange(shown.size)
    ax = axes(ax)
    ax.hlines(rows, low[shown], high[shown], color=BAND, linewidth=4, label="95% interval")
    ax.hlines(rows, before[shown], after[shown], color=DATA, linewidth=0.7)
    ax.plot(
        before[shown], rows, "o", color=DATA, markerfacecolor="white", markersize=4, label="alone"
    )
    ax.plot(after[shown], rows, "o", color=MODEL, markersize=4, label="pooled")
    names = [shortened(name) for name in sample_names(result)[shown]]
    ax.set_yticks(
        rows, names, fontsize="small" if shown.size < 25 else "xx-small", parse_math=False
    )
    value_axis(ax, "x", np.concatenate([before[shown], low[shown], high[shown]]))
    note = f"{shown.size} of {after.size:,} groups" if shown.size < after.size else ""
    labelled(ax, "Groups before and after pooling", named(result, f"{percent(p)} point"), "", note)
    ax.legend(frameon=False, fontsize="small", loc="lower right")  # The rows rise to the right.
    return ax
