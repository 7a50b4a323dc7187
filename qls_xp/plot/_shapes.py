"""The diagram of kurtosis against skewness."""

import functools

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, Data

from .. import Report, describe
from .._common.interval import tail_of
from .._comparison.report_result import description_in
from .._fit.describe import Description, of_quantiles
from .._present.batch import shape_of
from .._qls.levels import DEFAULT_LEVELS
from ..families._lookup import NAMED
from ._style import DATA, Axes, axes, labelled
from ._view import host

POINTS = ("normal", "logistic", "laplace", "cauchy", "gumbel", "exponential")
CURVES = {
    "lognormal": np.linspace(0.01, 2.5, 80),
    "gamma": np.geomspace(0.1, 1e4, 80),
    "weibull3": np.geomspace(0.3, 100, 80),
    "gev": np.linspace(-1, 1.5, 80),
    "genpareto": np.linspace(-2, 1.5, 80),
    "glo": np.linspace(-1, 1.2, 80),
    "t": np.geomspace(0.9, 1e3, 80),
}


def shapes(x: Data, *, confidence_level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Plot `describe`'s kurtosis against its skewness: the families', and the sample's region.

    ``x`` is a sample, a description or a report. A batch gives a point for each sample.

    Parameters
    ----------
    x : anything that `describe` takes or returns, or a Report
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
    >>> ax = qls.plot.shapes(x)
    """
    description = (
        description_in(x)
        if isinstance(x, Report)
        else x
        if isinstance(x, Description)
        else describe(x)
    )
    ax = axes(ax)
    centres = np.column_stack(
        [host(description.skewness).ravel(), host(description.kurtosis).ravel()]
    )
    for index, name in enumerate(CURVES, 1):
        ax.plot(*_of_family(name), color=f"C{index}", linewidth=1, label=name)
    for name, marker in zip(POINTS, "osD*^v", strict=True):
        ax.plot(
            *_of_family(name), marker, color="0.3", markersize=4, markerfacecolor="none", label=name
        )
    shown = np.vstack([[[-0.5, -1.5], [2.2, 2.5]], centres])
    if not shape_of(description) and np.isfinite(centres).all():
        angles = np.linspace(0, 2 * np.pi, 100)
        sizes, directions = np.linalg.eigh(host(description.cov)[2:, 2:])
        radii = np.sqrt(-2 * np.log(2 * tail_of(confidence_level)) * sizes.clip(0))
        region = centres + np.column_stack([np.cos(angles), np.sin(angles)]) * radii @ directions.T
        ax.fill(*region.T, color=DATA, alpha=0.3, linewidth=0)
        shown = np.vstack([shown, region])
    ax.plot(*centres.T, "o", color=DATA, markersize=4, label="sample")
    low = np.nanmin(shown, axis=0)
    high = np.nanmax(shown, axis=0)
    ax.set(
        xlim=(low[0] - 0.1 * (high - low)[0], high[0] + 0.1 * (high - low)[0]),
        ylim=(low[1] - 0.2, high[1] + 0.6 * (high - low)[1]),
    )
    labelled(ax, "Shape of the body", "skewness", "kurtosis")
    ax.legend(
        framealpha=0.9,
        edgecolor="none",
        fontsize="x-small",
        ncols=3,
        loc="upper left",
        columnspacing=0.8,
        handlelength=1.2,
    )
    return ax


@functools.cache
def _of_family(name: str) -> list[NDArray]:
    p = np.array(DEFAULT_LEVELS)
    values = [CURVES[name][:, None]] if name in CURVES else []
    if name == "lognormal":
        return of_quantiles(NUMPY, np.exp(values[0] * NAMED["normal"].quantile(NUMPY, p)))[2:4]
    return of_quantiles(NUMPY, NAMED[name].quantile(NUMPY, p, *values))[2:4]
