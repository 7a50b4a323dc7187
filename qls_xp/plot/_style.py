"""Axes that stay readable, whatever the values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._view import View

try:
    from matplotlib import font_manager, ticker
    from matplotlib.axes import Axes as Axes
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("plots need Matplotlib: install the extra 'plot'") from error

DATA = "C0"
MODEL = "C3"
BAND = "0.87"
DOTS: dict[str, Any] = {"color": DATA, "markersize": 3, "label": "sample"}
OTHERS = ("C2", "C1", "C4", "C5")
LONG_TAILS = 12  # The range of the quantiles, in interquartile ranges.


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def scale_axis(ax: Axes, name: str, view: View, values: NDArray, may_bend: bool = True) -> None:
    """Fit an axis to some values: a log one if they suit it, and asinh for two long tails."""
    axis = getattr(ax, f"{name}axis")
    values = values[np.isfinite(values)]
    first, middle, third = np.interp([0.25, 0.5, 0.75], view.p, view.y)
    low = values.min()
    high = values.max()
    if view.is_log and high > 0:
        low = max(values[values > 0].min(), view.y[0] / 3)
        log_axis(ax, name, low, high)
    elif may_bend and high - low > LONG_TAILS * (third - first) > 0:
        _asinh_axis(ax, name, np.array([low, high]), middle, third - first)
    else:
        axis.set_major_locator(ticker.MaxNLocator(5))
        if high - low > 1e-3 and max(abs(low), abs(high)) < min(1e7, 1e4 * (high - low)):
            axis.set_major_formatter(ticker.FuncFormatter(_tick_text))
    to = axis.get_transform().transform
    back = axis.get_transform().inverted().transform
    ends = to(np.array([low, high]))
    margin = 0.04 * (ends[1] - ends[0]) or 0.5
    getattr(ax, f"set_{name}lim")(*back(ends + margin * np.array([-1, 1])))


def log_axis(ax: Axes, name: str, low: float, high: float) -> None:
    getattr(ax, f"set_{name}scale")("log")
    axis = getattr(ax, f"{name}axis")
    decades = np.log10(high / low)
    steps = (1,) if decades > 3 else (1, 3) if decades > 1.8 else (1, 2, 5)
    by_decade = ticker.LogLocator(subs=steps, numticks=7 if decades > 3 else 20)
    axis.set_major_locator(by_decade if decades > 0.9 else ticker.MaxNLocator(5))
    axis.set_major_formatter(ticker.FuncFormatter(_tick_text))
    axis.set_minor_formatter(ticker.NullFormatter())


def _asinh_axis(ax: Axes, name: str, ends: NDArray, middle: float, width: float) -> None:
    """Give an axis a scale that is linear near ``middle``, and logarithmic far from it."""

    def bent(x: NDArray) -> NDArray:
        return np.arcsinh((x - middle) / width)

    def straightened(place: NDArray) -> NDArray:
        return middle + width * np.sinh(place)

    getattr(ax, f"set_{name}scale")("function", functions=(bent, straightened))
    first, last = bent(ends)
    ticks = straightened(np.linspace(first, last, 5))
    units = 10 ** np.floor(np.log10(np.maximum(np.abs(ticks - middle), width)))
    ticks = np.unique(np.trunc(ticks / units) * units + 0.0)
    getattr(ax, f"{name}axis").set_major_locator(ticker.FixedLocator(ticks.tolist()))


def _tick_text(value: float, place: Any) -> str:
    text = f"{value:,.10g}" if 1e-4 <= abs(value) < 1e7 else f"{value:.6g}"
    return (
        "0" if abs(value) < 1e-300 or abs(value) == np.inf else text.replace("-", "\N{MINUS SIGN}")
    )


class _Uncrowded(ticker.Locator):
    """Drops ticks until their labels have room. Only when drawing is the axis's length known."""

    def __init__(self, inner: ticker.Locator) -> None:
        self._inner = inner

    def __call__(self) -> list[float]:
        """Return the ticks, thinned until their labels do not touch."""
        axis: Any = self.axis
        ticks = np.asarray(self._inner())
        low, high = sorted(axis.get_view_interval())
        ticks = ticks[(ticks >= low) & (ticks <= high)]
        places = axis.axes.get_xaxis_transform().transform(np.column_stack([ticks, 0 * ticks]))[
            :, 0
        ]
        letter = 0.64 * axis.get_major_ticks(1)[0].label1.get_size() * axis.axes.figure.dpi / 72
        widths = letter * np.array(
            [len(text) + 1.5 for text in axis.get_major_formatter().format_ticks(ticks)]
        )
        for step in range(1, len(ticks)):
            if np.all(
                np.abs(np.diff(places[::step])) >= (widths[::step][1:] + widths[::step][:-1]) / 2
            ):
                return ticks[::step].tolist()
        return ticks[:1].tolist()


def labelled(ax: Axes, title: str, xlabel: str, ylabel: str, note: str = "") -> Axes:
    """Give a plot its title, labels, note and legend, and return it."""
    ax.xaxis.set_major_locator(_Uncrowded(ax.xaxis.get_major_locator()))
    literal(ax.set_title(title, loc="left", fontsize="medium", pad=16))
    literal(ax.set_xlabel(xlabel))
    literal(ax.set_ylabel(ylabel))
    if note:
        ax.text(0, 1.015, note, transform=ax.transAxes, fontsize="x-small", color="0.35")
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(frameon=False, fontsize="small").get_texts():
            literal(text)
    return ax


def literal(text: Any) -> None:
    """A user's text is not mathematics, and may need another of the system's fonts."""
    text.set_parse_math(False)
    missing = {ord(char) for char in text.get_text() if not char.isascii()}
    default_font = font_manager.findfont(text.get_fontproperties())
    fonts = [
        (default_font, None),
        *((font.fname, font.name) for font in font_manager.fontManager.ttflist),
    ]
    for path, name in fonts if missing else ():
        if name and "Last Resort" in name:  # It draws a box for everything.
            continue
        if covered := {
            code for code in missing if font_manager.get_font(path).get_char_index(code)
        }:
            missing -= covered
            text.set_fontfamily([*text.get_fontfamily(), *([name] if name else [])])


def value_axis(ax: Axes, name: str, values: NDArray) -> None:
    """Fit an axis to some values, on a log scale if they are positive and span a wide range."""
    low = values[np.isfinite(values)].min()
    high = values[np.isfinite(values)].max()
    if 0 < 8 * low < high:
        log_axis(ax, name, low, high)
        ends = low / 1.15, high * 1.4
    else:
        margin = high - low or abs(high) or 1
        ends = low - 0.04 * margin, high + 0.1 * margin
    getattr(ax, f"set_{name}lim")(*ends)
