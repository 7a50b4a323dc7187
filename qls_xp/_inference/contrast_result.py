"""The result of `contrast`."""

import itertools
import math
import re
from dataclasses import field
from typing import Any, NamedTuple

import numpy as np

from qls_backends import NUMPY, STATIC, Array, library_of, to_device

from .._common.interval import ConfidenceInterval
from .._common.saved import saved_as
from .._distribution.distribution import Distribution
from .._present.batch import Batch, Index, shape_of
from .._present.document import Document, Paragraph, Table, line
from .._present.text import figure, percent, point_name


@saved_as("contrast figures")
class Figures(NamedTuple):
    """Each is (..., levels)."""

    a: Array
    b: Array
    difference: Array
    difference_low: Array
    difference_high: Array
    ratio: Array
    ratio_low: Array
    ratio_high: Array
    pvalue: Array
    difference_band_low: Array
    difference_band_high: Array
    ratio_band_low: Array
    ratio_band_high: Array


@saved_as("contrast")
class Contrast(Batch):
    """The quantiles of b against those of a. With a list of levels, those are on a last axis.

    ``overall_pvalue`` tests whether any of the levels differs.

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=(2, 2000))
    >>> qls.contrast(x[0], x[1] + 1, [0.5, 0.9]).difference.round()
    array([1., 1.])
    """

    _figures: Figures
    overall_pvalue: Array
    _a: Distribution
    _b: Distribution
    _levels: tuple[float, ...] = field(metadata=STATIC)
    _confidence_level: float = field(metadata=STATIC)
    _is_one_level: bool = field(default=False, metadata=STATIC)

    @property
    def difference(self) -> Array:
        """The quantile of b less that of a."""
        return self._figure("difference")

    @property
    def difference_interval(self) -> ConfidenceInterval:
        return self._interval("difference")

    @property
    def difference_band(self) -> ConfidenceInterval:
        """Intervals that hold at all the levels at once."""
        return self._interval("difference_band")

    @property
    def ratio(self) -> Array:
        """The quantile of b over that of a. It is NaN unless the two have one sign."""
        return self._figure("ratio")

    @property
    def ratio_interval(self) -> ConfidenceInterval:
        return self._interval("ratio")

    @property
    def ratio_band(self) -> ConfidenceInterval:
        """Intervals that hold at all the levels at once."""
        return self._interval("ratio_band")

    @property
    def pvalue(self) -> Array:
        """That of the two-sided test that the quantiles are equal, at each level."""
        return self._figure("pvalue")

    def to_pandas(self) -> Any:
        """Return a row for each level; for a batch, a row for each sample."""
        if shape_of(self):
            return super().to_pandas()
        import pandas as pd

        return pd.DataFrame(figures_on_host(self)._asdict(), pd.Index(self._levels, name="level"))

    def _figure(self, name: str) -> Array:
        values = getattr(self._figures, name)
        lib = library_of(values)
        with lib.scope():
            return lib.output(values[..., 0], values.dtype) if self._is_one_level else values

    def _interval(self, name: str) -> ConfidenceInterval:
        return ConfidenceInterval(self._figure(f"{name}_low"), self._figure(f"{name}_high"))

    @property
    def _anchor(self) -> Array:
        return self.overall_pvalue

    def _take(self, index: Index) -> "Contrast":
        a, b = (side._take(index) if shape_of(side) else side for side in (self._a, self._b))
        return Batch._take(self._replace(_a=None, _b=None), index)._replace(_a=a, _b=b)

    def _title(self) -> str:
        return f"b against a, with {percent(self._confidence_level)} intervals"

    def _columns(self) -> dict[str, Array]:
        columns: dict[str, Array] = {}
        for at, level in enumerate(self._levels):
            prefix = f"q{level:g}_" if len(self._levels) > 1 else ""
            columns |= {
                prefix + name: getattr(self._figures, name)[..., at] for name in Figures._fields[:9]
            }
        return columns | ({"overall_pvalue": self.overall_pvalue} if len(self._levels) > 1 else {})

    def _has_unit(self, column: str) -> bool:
        return not re.search("ratio|pvalue", column)

    def _document(self) -> Document:
        """Return a row for each level and one sentence; or for a batch, a row for each sample."""
        if not hasattr(self._anchor, "dtype") or library_of(self._anchor).is_traced(self._anchor):
            return [[line(self._title())]]
        if shape_of(self):
            changed = np.count_nonzero(
                to_device(self.overall_pvalue, NUMPY) < 1 - self._confidence_level
            )
            sentence = (
                f"A change is found in {changed:,} of {math.prod(shape_of(self)):,} samples, "
                "each tested alone."
            )
            return [[*super()._document()[0], Paragraph(sentence)]]
        interval = f"{percent(self._confidence_level)} interval"
        rows = [["point", "a", "b", "difference", interval, "ratio", interval, "p"]]
        for level, row in zip(
            self._levels,
            itertools.starmap(Figures, zip(*figures_on_host(self), strict=True)),
            strict=True,
        ):
            differences = f"{figure(row.difference_low)} to {figure(row.difference_high)}"
            ratios = (
                ["", ""]
                if math.isnan(row.ratio)
                else [f"{row.ratio:.4g}", f"{row.ratio_low:.4g} to {row.ratio_high:.4g}"]
            )
            rows.append(
                [
                    point_name(level),
                    *map(figure, row[:3]),
                    differences,
                    *ratios,
                    f"{row.pvalue:.2g}",
                ]
            )
        return [[Table(rows), Paragraph(verdict_of(self))]]


def figures_on_host(change: Contrast) -> Figures:
    return Figures(*(to_device(part, NUMPY) for part in change._figures))


def verdict_of(change: Contrast) -> str:
    """Speak of the clearest change; or without one, of the largest that could be hidden."""
    figures = figures_on_host(change)
    if np.isnan(figures.difference).any():
        return "The two cannot be compared, as one could not be fitted."
    is_changed = float(change.overall_pvalue) < 1 - change._confidence_level
    widths = figures.difference_band_high - figures.difference_band_low
    at = int(np.argmin(figures.pvalue) if is_changed else np.argmax(widths))
    row = Figures(*(part[at] for part in figures))
    point = (
        "the median" if change._levels[at] == 0.5 else f"the {percent(change._levels[at])} point"
    )
    if row.a > 0 and math.isfinite(row.ratio_band_high):
        size, low, high = (
            format(100 * (ratio - 1), "+.3g" if ratio < 10 else "+,.0f") + "%"
            for ratio in (row.ratio, row.ratio_band_low, row.ratio_band_high)
        )
    else:
        size, low, high = (
            f"{value:+.4g}"
            for value in (row.difference, row.difference_band_low, row.difference_band_high)
        )
    test = f"p = {float(change.overall_pvalue):.2g}" + " for all the levels at once" * (
        len(change._levels) > 1
    )
    if not (is_changed or widths[at]):
        return f"No change is found ({test}): so many values are tied that {point} is the same."
    if not is_changed:
        return (
            f"No change is found ({test}), but one of {low} to {high} in {point} could have "
            "been missed."
        )
    direction = "higher" if row.difference > 0 else "lower"
    return (
        f"{point.capitalize()} of b is {direction} than that of a, by {size[1:]}: the change "
        f"is between {low} and {high} ({test})."
    )


class Question(NamedTuple):
    """What a contrast was asked."""

    a: Distribution
    b: Distribution
    levels: tuple[float, ...]
    confidence_level: float


def question_of(change: Contrast) -> Question:
    return Question(change._a, change._b, change._levels, change._confidence_level)
