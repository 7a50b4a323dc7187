"""One sheet of diagnostics."""

import textwrap
from functools import partial
from typing import Any

from .. import Comparison, GoodnessOfFit, Report
from .._comparison.report_result import REPORTED
from .._comparison.verdict import findings
from .._present import text
from .._present.text import point_name
from ._data import density, overlay, pp, qq, residuals
from ._shapes import shapes
from ._style import literal
from ._tails import return_levels, tail, tail_shape
from ._theory import influence, null_distribution
from ._view import Result, View, tested


def diagnostics(result: Result, *, title: str | None = None, figure: Any = None) -> Any:
    """Draw a sheet of six plots, under ``title``, and return the Matplotlib figure.

    Parameters
    ----------
    result : Regression, Fit, GoodnessOfFit, Comparison or Report
    title : str, optional
    figure : Figure, optional
        Where to draw. The default is a new one.

    Returns
    -------
    Figure

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> figure = qls.plot.diagnostics(qls.fit(x, "gumbel"))
    """
    result = tested(result)
    fit = View.of(result).fit
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(12, 7.5), layout="constrained")
    panels = figure.subplots(2, 3).ravel()
    if isinstance(result, Comparison | Report):
        overlay(result, ax=panels[0])
    else:
        density(result, ax=panels[0])
    qq(result, ax=panels[1])
    tail(result, ax=panels[2])
    if isinstance(result, Report):
        # Values of both signs, such as returns, have a lower tail that matters as much.
        has_both_signs = result.ppf(0.05) < 0 < result.ppf(0.95)
        first: Any = partial(tail, side="lower") if has_both_signs else shapes
        lower: tuple[Any, ...] = first, tail_shape, return_levels
    else:
        has_null = isinstance(result, GoodnessOfFit) and result.null_distribution is not None
        lower = (
            pp,
            partial(residuals, against="quantile"),
            null_distribution if has_null else influence,
        )
    for draw, ax in zip(lower, panels[3:], strict=True):
        draw(result, ax=ax)
    estimates = {"loc": fit.loc, "scale": fit.scale, **fit.shapes}
    figures = ", ".join(f"{name} {float(value):.5g}" for name, value in estimates.items())
    lines = [f"{title + ': ' if title else ''}{fit.family} ({figures}), n = {int(fit.n):,}"]
    if fit.point_mass:
        value, share = map(float, fit.point_mass)
        lines[0] += f", of which {share:.1%} are at {value:g}"
    if isinstance(result, Report):
        points = (f"{point_name(p)} {text.figure(float(result.ppf(p)))}" for p in REPORTED)
        lines = [f"{title + ': ' if title else ''}{', '.join(points)}, from n = {int(fit.n):,}"]
    if isinstance(result, Comparison | Report):
        lines += textwrap.wrap(
            findings((result.comparison if isinstance(result, Report) else result).rows), 130
        )
    literal(figure.suptitle("\n".join(lines), fontsize="medium"))
    return figure
