"""What the plots share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, moved

from .. import Fit, GoodnessOfFit

try:
    from matplotlib.axes import Axes as Axes
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("plots need Matplotlib: install the extra 'plot'") from error

DATA, MODEL, BAND = "C0", "C3", "0.87"


def host(array: Any) -> NDArray[np.float64]:
    return moved(array, NUMPY)


def one_fit(result: Fit | GoodnessOfFit) -> Fit:
    fit = result.fit if isinstance(result, GoodnessOfFit) else result
    if not isinstance(fit, Fit):
        raise TypeError(
            f"plots take the result of fit or goodness_of_fit, got {type(result).__name__}"
        )
    if fit.loc.ndim:
        raise ValueError(f"plots show one fit, but this is a batch of shape {tuple(fit.loc.shape)}")
    if not fit.converged:
        raise ValueError(f"the {fit.family} fit failed, so there is nothing to plot")
    return fit


def points(result: Fit | GoodnessOfFit) -> tuple[NDArray, NDArray]:
    """Return the levels and the sample's finite quantiles. A test's reach further out."""
    y = host(result.quantiles)
    return np.array(result.levels)[np.isfinite(y)], y[np.isfinite(y)]


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def labelled(ax: Axes, title: str, xlabel: str, ylabel: str) -> Axes:
    """Names may come from a user, so a dollar sign in one is not mathematics."""
    ax.set_title(title, parse_math=False)
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(frameon=False, fontsize="small").get_texts():
            text.set_parse_math(False)
    return ax
