"""Properties of the estimator and of the test."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

import qls_xp as qls

from .._qls.model import Method
from ..families._lookup import FamilyLike, as_family
from ._style import DATA, MODEL, Axes, axes, labelled, scale_axis
from ._view import Result, View, host


def influence(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot each free parameter's influence function, which is flat beyond the levels.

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
    >>> ax = qls.plot.influence(qls.fit(x, "gumbel"))
    """
    view = View.of(result)
    ax = axes(ax)
    fit = view.fit
    p = View.of(view.fit).p
    corners = view.model_quantile(p)
    edges = view.model_quantile(np.concatenate([[p[0] / 2], p, [(1 + p[-1]) / 2]]))
    ax.axhline(0, color="0.7", linewidth=0.6)
    for name, values in zip(
        fit.parameters, host(fit.influence((edges[:-1] + edges[1:]) / 2)).T, strict=True
    ):
        ax.stairs(values / np.abs(values).max(), edges, baseline=None, linewidth=1.5, label=name)
    scale_axis(ax, "x", view, corners)
    return labelled(
        ax, "Influence", view.named("value of one observation"), "effect, relative to the largest"
    )


def efficiency(
    family: FamilyLike,
    *,
    a: float = 0.05,
    b: float = 0.95,
    k: Sequence[int] = range(3, 51),
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot the efficiency of gQLS and oQLS against k. ``options`` go to `qls_xp.efficiency`.

    Parameters
    ----------
    family : str, Family or SciPy distribution
    a : float
        The lowest level.
    b : float
        The highest level.
    k : sequence of ints
        The numbers of levels.
    ax : Axes, optional
        Where to draw. The default is a new figure.
    **options : dict
        More arguments for `qls_xp.efficiency`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = qls.plot.efficiency("gumbel")
    """
    curves = {
        name: [
            qls.efficiency(
                family, levels=qls.levels(a, b, count), method=cast(Method, name.lower()), **options
            )
            for count in k
        ]
        for name in ("gQLS", "oQLS")
    }
    ax = axes(ax)
    for name, values in curves.items():
        ax.plot(k, values, label=name)
    ax.set_ylim(0, 1.02)
    title = f"Efficiency for {as_family(family).name}"
    return labelled(
        ax, title, f"number of levels from {a:g} to {b:g}", "relative to maximum likelihood"
    )


def null_distribution(test: qls.GoodnessOfFit, *, ax: Axes | None = None) -> Axes:
    """Plot the simulated null distribution and the observed statistic.

    Parameters
    ----------
    test : GoodnessOfFit
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> ax = qls.plot.null_distribution(qls.goodness_of_fit(x, "gumbel", rng=0))
    """
    View.of(test)
    if getattr(test, "null_distribution", None) is None:
        raise ValueError('this plot takes the result of goodness_of_fit with null="simulated"')
    ax = axes(ax)
    null = host(test.null_distribution)
    observed = float(test.statistic)
    low, high = np.nanquantile(null, [0, 0.995])
    high = min(high, 6 * np.nanmedian(null))
    ax.hist(
        null, bins=50, range=(low, high), density=True, color=DATA, alpha=0.4, label="simulated"
    )
    label = f"observed {observed:.4g}, p = {float(test.pvalue):.2g}"
    if observed <= 2 * high:
        ax.axvline(observed, ymax=0.82, color=MODEL, label=label)
    else:  # On one scale the null would be a sliver.
        ax.plot(1.1 * high, 0.05 * ax.get_ylim()[1], ">", color=MODEL, label=f"{label} (off scale)")
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    return labelled(
        ax, "Null distribution", f"W, {'in' if test.test == 'in' else 'out of'} sample", "density"
    )
