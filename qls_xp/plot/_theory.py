"""Properties of the estimator and of the test."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import qls_xp as qls

from ..families._lookup import as_family
from ._common import DATA, MODEL, Axes, axes, host, labelled, one_fit


def influence(result: qls.Fit | qls.GoodnessOfFit, *, ax: Axes | None = None) -> Axes:
    """Plot each free parameter's influence function, which is flat beyond the levels."""
    fit, ax = one_fit(result), axes(ax)
    corners = host(fit.ppf(np.array(fit.levels)))
    margin = 0.25 * (np.ptp(corners) or float(fit.scale))
    edges = np.concatenate([[corners[0] - margin], corners, [corners[-1] + margin]])
    inside = (edges[:-1] + edges[1:]) / 2
    inside[0] = host(fit.ppf(fit.levels[0] / 2))  # Within the support, wherever that ends.
    ax.axhline(0, color="0.7", linewidth=0.6)
    for name, values in zip(fit.parameters, host(fit.influence(inside)).T, strict=True):
        ax.stairs(values, edges, baseline=None, linewidth=1.5, label=name)
    return labelled(ax, "Influence", "value of one observation", "n times its effect")


def efficiency(
    family: Any,
    *,
    a: float = 0.05,
    b: float = 0.95,
    k: Sequence[int] = range(3, 51),
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot the efficiency of gQLS and oQLS against k. ``options`` go to `qls_xp.efficiency`."""
    curves = {
        name: [
            qls.efficiency(family, levels=qls.levels(a, b, count), method=name.lower(), **options)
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
    """Plot the simulated null distribution and the observed statistic."""
    one_fit(test)
    if getattr(test, "null_distribution", None) is None:
        raise ValueError('this plot takes the result of goodness_of_fit with null="simulated"')
    ax, null, observed = axes(ax), host(test.null_distribution), float(test.statistic)
    low, high = np.nanquantile(null, [0, 0.995])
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
