"""The figures that are asked for beside a result: quantiles, return levels, and risk."""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import qls_xp as qls
from qls_backends import NUMPY, Array, to_device, warn

from .._comparison.result import winners_of
from .._comparison.row import best_fit
from .._distribution.distribution import Recorded
from .._present.batch import shape_of
from .._present.document import Block, Paragraph, Table
from .._present.text import figure, point_name
from .data import Data

RISK_LEVELS = (0.95, 0.99, 0.995)


class Measure(NamedTuple):
    key: str  # In JSON.
    prefix: str  # Of its columns.
    argument: str
    at: Sequence[float]
    values: NDArray  # The estimate and its interval's ends, with shape (3, arguments, samples).

    def table(self, title: str, heading: str, names: Sequence[str]) -> Table:
        rows = zip(names, *(map(figure, part[:, 0]) for part in self.values), strict=True)
        cells = [(name, value, f"{low} to {high}") for name, value, low, high in rows]
        return Table([(heading, title, "95% interval"), *cells])


def quantiles(result: qls.Distribution, levels: Sequence[float]) -> Measure:
    return Measure("quantiles", "q", "level", levels, _at_levels(result, _down(result, levels)))


def others(
    result: qls.Distribution, data: Data, options: argparse.Namespace, periods: Sequence[float]
) -> list[Measure]:
    """Return the value at risk and the shortfall of returns, and any return levels."""
    asked = []
    if options.returns and options.command == "report":
        p = 1 - _down(result, RISK_LEVELS)
        shortfall = (
            result.expected_shortfall(p, "lower"),
            *result.interval_of(lambda d: d.expected_shortfall(p, "lower")),
        )
        asked += [
            Measure(
                "value_at_risk", "var", "level", RISK_LEVELS, -_at_levels(result, p)[[0, 2, 1]]
            ),
            Measure(
                "expected_shortfall", "es", "level", RISK_LEVELS, -_stacked(shortfall)[[0, 2, 1]]
            ),
        ]
    if periods:
        count = _down(result, periods) * _per_period(data, options, result)
        if np.any(count <= 1):
            raise ValueError("--return-period must be longer than the time between two values")
        # The rate is that of the recorded values, so it goes with their law.
        levels = _at_levels(result, 1 - 1 / count, options.truncated is not None)
        asked.append(Measure("return_levels", "rl", "period", periods, levels))
        is_guess = data.per_year is None and options.per_period is None
        if is_guess and (data.is_batch or options.json or options.csv):  # Else the table says so.
            warn(
                "no dates were found, so each value is taken as one year; if not, pass --per-period"
            )
    return asked


def as_section(
    measure: Measure, data: Data, options: argparse.Namespace, is_clustered: bool = False
) -> list[Block]:
    """Return a measure's table, and for return levels what they count."""
    if measure.argument == "level":
        names = [point_name(level) for level in measure.at]
        title = "fitted" if measure.key == "quantiles" else measure.key.replace("_", " ")
        return [measure.table(title, "point" if measure.key == "quantiles" else "loss", names)]
    rate = options.per_period if data.per_year is None else data.per_year[0]
    counted = "storm" if options.storms else "value"
    if rate is None:
        note = (
            f"No dates were found, so each {counted} is taken as one year; if not, pass "
            "--per-period."
        )
    else:
        note = (
            f"With {figure(round(rate) if rate > 100 else rate)} {counted}s a year, a level is "
            f"exceeded by one {counted} in that "
            "period."
        )
    if is_clustered and not options.storms:
        note += (
            " High values come together, so storms pass it more seldom; to count those, pass "
            "--storms ROWS."
        )
    names = [f"{period:g}" for period in measure.at]
    return [measure.table("return level", "years", names), Paragraph(note)]


def _per_period(data: Data, options: argparse.Namespace, result: qls.Distribution) -> Array:
    if data.per_year is None:
        return 1.0 if options.per_period is None else options.per_period
    return data.per_year.repeat(len(data.titles)).reshape(shape_of(result))


def _down(result: qls.Distribution, values: Sequence[float]) -> NDArray:
    """Put arguments on an axis before the batch's."""
    return np.reshape(values, (-1, *[1] * len(shape_of(result))))


def _at_levels(result: qls.Distribution, p: NDArray, is_truncated: bool = False) -> NDArray:
    """Return quantiles with their intervals. Of a comparison they are those of the best fit."""
    if not isinstance(result, qls.Comparison):
        law = Recorded(result, False) if is_truncated and isinstance(result, qls.Fit) else result
        return _stacked((law.ppf(p), *law.ppf_interval(p)))
    winners = np.ravel(winners_of(result))
    figures = np.array(np.nan)
    for index in np.unique(winners):
        figures = np.where(
            winners == index, _at_levels(best_fit(result.rows[index]), p, is_truncated), figures
        )
    return figures


def _stacked(parts: Sequence[Array]) -> NDArray:
    return np.stack([to_device(part, NUMPY).reshape(part.shape[0], -1) for part in parts])
