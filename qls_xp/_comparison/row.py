"""One family's place in a comparison."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, Array, Deferred, Record, to_device

from .._common.saved import saved_as
from .._fit.result import Fit
from .._inference.goodness_result import GoodnessOfFit, null_of
from .._present.batch import shape_of
from .._present.document import Table, as_text
from .._present.text import show
from .tail_check import TailCheck

REJECTED_BELOW = 0.01
VISIBLE_MISFIT = 0.1


@saved_as("comparison row")
class ComparisonRow(Record):
    """One family's score and tests. ``statistic``, ``pvalue`` and ``misfit`` are out of sample.

    ``weight`` is the softmax of the scores: the family's probability, if one of them is right.
    """

    in_sample: GoodnessOfFit
    out_of_sample: GoodnessOfFit
    score: Array = math.nan
    weight: Array = math.nan
    # The fit with gross outliers set aside, and its test in sample.
    _trimmed: Fit | None = None
    _trimmed_pvalue: Array = math.nan
    _trimmed_misfit: Array = math.nan
    _tails: TailCheck | None = None  # Of a family that has some weight.
    _is_wild: Array = False  # Whether its far quantiles keep it out of the average.

    def __getattribute__(self, name: str) -> Any:
        """In a report, the fits and tests of a family that did not win are deferred."""
        value = super().__getattribute__(name)
        return value.value if type(value) is Deferred else value

    @property
    def fit(self) -> Fit:
        return self.out_of_sample.fit

    @property
    def family(self) -> str:
        return best_fit(self).family

    @property
    def statistic(self) -> Array:
        return self.out_of_sample.statistic

    @property
    def pvalue(self) -> Array:
        return self.out_of_sample.pvalue

    @property
    def misfit(self) -> Array:
        return self.out_of_sample.misfit

    def __repr__(self) -> str:
        return repr(self.out_of_sample) if shape_of(self.fit) else as_text([[table_of((self,))]])


def best_fit(row: ComparisonRow) -> Fit:
    """Return the family's fit with gross outliers set aside."""
    return row._trimmed or row.fit


def tails_hold(row: ComparisonRow) -> NDArray[np.bool_]:
    """Whether neither tail is known to contradict the data."""
    return to_device(row._tails.holds, NUMPY).all(axis=-1) if row._tails else np.array(True)


def body_fits(row: ComparisonRow) -> NDArray[np.bool_]:
    """Whether the family fits between its levels, once the outliers are aside."""
    figures = row._trimmed_pvalue, row._trimmed_misfit
    if row._trimmed is None:
        figures = row.in_sample.pvalue, row.in_sample.misfit
    pvalue, misfit = (to_device(figure, NUMPY) for figure in figures)
    is_rejected = pvalue < REJECTED_BELOW
    null = null_of(row.in_sample)
    if null and (null.replicates.shape[-1] + 1) * REJECTED_BELOW <= 1:
        # So few replicates give no such p-value. Then W must be far beyond them all.
        largest = np.fmax.reduce(to_device(row.in_sample.null_distribution, NUMPY), axis=-1)
        is_rejected = misfit**2 * to_device(row.fit.n, NUMPY) > largest
    is_off = is_rejected & (misfit > VISIBLE_MISFIT)
    return ~is_off & (to_device(best_fit(row).converged, NUMPY) > 0)


def trusted_level(row: ComparisonRow, side: int) -> NDArray:
    """Return the outermost level on one side at which the data bear the family out."""
    if row._tails is None:
        return np.array(math.nan)
    share = to_device(row._tails.share, NUMPY)[..., side]
    mass = best_fit(row).point_mass
    if mass:  # The shares are among the other values.
        value, mass_share = (to_device(part, NUMPY) for part in mass)
        is_outside = (2 * side - 1) * (
            value - to_device(best_fit(row).quantiles, NUMPY)[..., -side]
        ) > 0
        share = share * (1 - mass_share) + mass_share * is_outside
    return np.where(body_fits(row), 1 - share if side else share, math.nan)


def table_of(rows: tuple[ComparisonRow, ...]) -> Table:
    records = [_cells(row) for row in rows]
    names = [name for name in records[0] if any(record[name] for record in records)]
    return Table([names, *([record[name] for name in names] for record in records)])


def _cells(row: ComparisonRow) -> dict[str, str]:
    """Return a family's row of the printed table."""
    return {
        "family": row.family,
        "weight": f"{float(row.weight):.3f}",
        "score": f"{float(row.score):.1f}",
        "loc": show(row.fit.loc),
        "scale": show(row.fit.scale),
        "shapes": " ".join(f"{name}={show(value, 4)}" for name, value in row.fit.shapes.items()),
        "W": show(row.in_sample.statistic, 4),
        "p": show(row.in_sample.pvalue, 3),
        "W_out": show(row.statistic, 4),
        "p_out": show(row.pvalue, 3),
        "misfit": show(row.misfit, 3),
    }


def tail_check_of(row: ComparisonRow) -> TailCheck | None:
    return row._tails


def trimmed_fit(row: ComparisonRow) -> Fit | None:
    """It is None only in a comparison that version 0.1.0 stored."""
    return row._trimmed


def body_pvalue(row: ComparisonRow) -> Array:
    return row._trimmed_pvalue


def body_misfit(row: ComparisonRow) -> Array:
    return row._trimmed_misfit


def is_wild(row: ComparisonRow) -> Array:
    return row._is_wild
