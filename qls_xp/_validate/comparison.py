"""The result of comparing families."""

import dataclasses
import math
import textwrap
from collections.abc import Iterator
from dataclasses import field
from typing import Any

import numpy as np

from qls_backends import NUMPY, STATIC, Array, Labels, Record, library_of, moved

from .._common.text import show, table
from .._estimate.result import Fit
from .._export.batch import Batch, taken
from .goodness_result import GoodnessOfFit
from .verdict import REJECTED_BELOW, batch_verdict, verdict

VISIBLE_MISFIT = 0.1
LINE = 88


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

    @property
    def fit(self) -> Fit:
        return self.out_of_sample.fit

    @property
    def family(self) -> str:
        return self.fit.family

    @property
    def statistic(self) -> Array:
        return self.out_of_sample.statistic

    @property
    def pvalue(self) -> Array:
        return self.out_of_sample.pvalue

    @property
    def misfit(self) -> Array:
        return self.out_of_sample.misfit

    @property
    def _adequate(self) -> Any:
        figures = self._trimmed_pvalue, self._trimmed_misfit
        if self._trimmed is None:
            figures = self.in_sample.pvalue, self.in_sample.misfit
        pvalue, misfit = (moved(figure, NUMPY) for figure in figures)
        is_rejected, null = pvalue < REJECTED_BELOW, self.in_sample._null
        if null and (null.replicates.shape[-1] + 1) * REJECTED_BELOW <= 1:
            # So few replicates give no such p-value. Then W must be far beyond them all.
            largest = np.fmax.reduce(moved(self.in_sample.null_distribution, NUMPY), axis=-1)
            is_rejected = misfit**2 * moved(self.fit.n, NUMPY) > largest
        is_off = is_rejected & (misfit > VISIBLE_MISFIT)
        return ~is_off & (moved((self._trimmed or self.fit).converged, NUMPY) > 0)

    def _take(self, index: tuple[Any, ...]) -> "ComparisonRow":
        figures = ("score", "weight", "_trimmed_pvalue", "_trimmed_misfit")
        return ComparisonRow(
            self.in_sample._take(index),
            self.out_of_sample._take(index),
            _trimmed=self._trimmed and self._trimmed._take(index),
            **{name: taken(getattr(self, name), index) for name in figures},
        )

    def __repr__(self) -> str:
        return repr(self.out_of_sample) if self.fit._shape() else _table((self,))


class Comparison(Batch):
    """The result of `compare`, which prints as a verdict and a table.

    For one sample it is a sequence of ``rows``, best first. For a batch it is a sequence of
    such comparisons, and ``rows`` has each family's results for all the samples.
    """

    rows: tuple[ComparisonRow, ...]
    _tried_all: bool = field(default=False, metadata=STATIC)

    @property
    def best(self) -> Any:
        """The first family's `Fit`, with gross outliers set aside. A batch has an array."""
        if not self._shape():
            return self.rows[0]._trimmed or self.rows[0].fit
        found = np.empty(self._shape(), object)
        for index, winner in np.ndenumerate(self._winners()):
            found[index] = self.rows[winner]._trimmed[index]  # type: ignore[index]
        return found

    @property
    def adequate(self) -> Any:
        """False if even the best family, with outliers set aside, is rejected and visibly off."""
        found = self._of_winners([row._adequate for row in self.rows])
        return found if self._shape() else bool(found)

    @property
    def verdict(self) -> str:
        """Which family, how clearly, whether it fits, and how many values were set aside."""
        if not self._shape():
            return verdict(self.rows, self._tried_all)
        return batch_verdict(self._names().ravel().tolist(), int(np.sum(~self.adequate)))

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(index) if self._shape() else self.rows[index]

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __len__(self) -> int:
        return self._shape()[0] if self._shape() else len(self.rows)

    def __repr__(self) -> str:
        if self._shape():
            return self._as_table()
        return f"{textwrap.fill(self.verdict, LINE)}\n\n{_table(self.rows)}"

    def to_pandas(self) -> Any:
        """Return a row for each sample, with its best family; for one sample, for each family."""
        if self._shape():
            return super().to_pandas()
        import pandas as pd

        records = [
            {"score": float(row.score), "weight": float(row.weight)}
            | {name: values[()] for name, values in row.out_of_sample._host_columns().items()}
            for row in self.rows
        ]
        return pd.DataFrame(records, pd.Index([row.family for row in self.rows], name="family"))

    def _title(self) -> str:
        return textwrap.fill(self.verdict, LINE)

    def _shape(self) -> tuple[int, ...]:
        return self.rows[0].fit._shape()

    def _given_labels(self) -> Labels | None:
        return self.rows[0].fit._labels

    def _winners(self) -> Any:
        return np.argmax([moved(row.score, NUMPY) for row in self.rows], axis=0)

    def _of_winners(self, each: list[Any]) -> Any:
        stacked = np.stack([np.broadcast_to(library_of(v).to_host(v), self._shape()) for v in each])
        return np.take_along_axis(stacked, self._winners()[None], 0)[0]

    def _names(self) -> Any:
        fits = [row._trimmed or row.fit for row in self.rows]
        return self._of_winners(
            [np.where(moved(fit.converged, NUMPY), fit.family, "") for fit in fits]
        )

    def _columns(self) -> dict[str, Any]:
        each = [
            (row._trimmed or row.fit)._columns()
            | {"weight": row.weight, "pvalue": row._trimmed_pvalue, "misfit": row._trimmed_misfit}
            for row in self.rows
        ]
        winners = np.unique(self._winners()).tolist() or [0]
        names = dict.fromkeys(name for index in winners for name in each[index])
        found = {
            name: self._of_winners([own.get(name, math.nan) for own in each]) for name in names
        }
        return {
            "family": self._names(),
            "weight": found.pop("weight"),
            "adequate": self.adequate,
        } | found

    def _take(self, index: tuple[Any, ...]) -> "Comparison":
        return dataclasses.replace(self, rows=ranked([row._take(index) for row in self.rows]))


def ranked(rows: list[ComparisonRow]) -> tuple[ComparisonRow, ...]:
    """Order by score; a batch's families by their total weight."""

    def merit(row: ComparisonRow) -> float:
        return float(np.sum(moved(row.weight if row.fit._shape() else row.score, NUMPY)))

    return tuple(sorted(rows, key=merit, reverse=True))


def _table(rows: tuple[ComparisonRow, ...]) -> str:
    records = [_cells(row) for row in rows]
    names = [name for name in records[0] if any(record[name] for record in records)]
    return table([names, *([record[name] for name in names] for record in records)])


def _cells(row: ComparisonRow) -> dict[str, str]:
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
