"""The result of comparing families."""

import math
from collections.abc import Iterator
from dataclasses import field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qls_backends import (
    NUMPY,
    STATIC,
    Array,
    ArrayLibrary,
    Data,
    Record,
    bind,
    library_of,
    map_arrays,
    to_device,
)

from .._common.interval import ConfidenceInterval, tail_of
from .._common.saved import saved_as
from .._data.covariance.ecdf import INDEPENDENT
from .._data.summary import Summary
from .._distribution.distribution import Distribution, Stage
from .._distribution.law import LOWER, Law
from .._distribution.mixtures import Choice, Mixture
from .._fit.result import Fit
from .._fit.uncertainty import ppf_interval
from .._inference.goodness_result import GoodnessOfFit
from .._present.batch import Index
from .._present.text import paragraph, show, table
from .._qls.model import Model
from .._splice.gaps import Gaps
from .._splice.ladder import Ladder
from .._splice.result import Splice
from .._splice.splice import splice_of
from .averaging import DEVIATIONS, pooled, pooling_weights
from .tail_check import TailCheck
from .verdict import REJECTED_BELOW, batch_verdict, verdict

VISIBLE_MISFIT = 0.1
NEGLIGIBLE = 1e-3  # A family with less weight is left out of the average.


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
    def _best(self) -> Fit:
        return self._trimmed or self.fit

    @property
    def _tails_hold(self) -> NDArray[np.bool_]:
        return to_device(self._tails.holds, NUMPY).all(axis=-1) if self._tails else np.array(True)

    @property
    def _body_fits(self) -> NDArray[np.bool_]:
        figures = self._trimmed_pvalue, self._trimmed_misfit
        if self._trimmed is None:
            figures = self.in_sample.pvalue, self.in_sample.misfit
        pvalue, misfit = (to_device(figure, NUMPY) for figure in figures)
        is_rejected = pvalue < REJECTED_BELOW
        null = self.in_sample._null
        if null and (null.replicates.shape[-1] + 1) * REJECTED_BELOW <= 1:
            # So few replicates give no such p-value. Then W must be far beyond them all.
            largest = np.fmax.reduce(to_device(self.in_sample.null_distribution, NUMPY), axis=-1)
            is_rejected = misfit**2 * to_device(self.fit.n, NUMPY) > largest
        is_off = is_rejected & (misfit > VISIBLE_MISFIT)
        return ~is_off & (to_device(self._best.converged, NUMPY) > 0)

    def _trusted(self, side: int) -> NDArray:
        if self._tails is None:
            return np.array(math.nan)
        share = to_device(self._tails.share, NUMPY)[..., side]
        mass = self._best.point_mass
        if mass:  # The shares are among the other values.
            value, own = (to_device(part, NUMPY) for part in mass)
            is_outside = (2 * side - 1) * (
                value - to_device(self._best.quantiles, NUMPY)[..., -side]
            ) > 0
            share = share * (1 - own) + own * is_outside
        return np.where(self._body_fits, 1 - share if side else share, math.nan)

    def __repr__(self) -> str:
        return repr(self.out_of_sample) if self.fit._shape() else _table((self,))


@saved_as("comparison")
class Comparison(Distribution):
    """The result of `compare`, which prints as a verdict and a table.

    For one sample it is a sequence of ``rows``, best first. For a batch it is a sequence of
    such comparisons, and ``rows`` has each family's results for all the samples. As a
    distribution, it is the families averaged by their weights.

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> qls.compare(x, rng=0).best.family
    'gumbel'
    """

    rows: tuple[ComparisonRow, ...]
    _tried_all: bool = field(default=False, metadata=STATIC)
    _extremes: tuple[Ladder, Gaps] | None = None

    @property
    def best(self) -> Any:
        """The first family's `Fit`, with gross outliers set aside. A batch has an array."""
        if not self._shape():
            return self.rows[0]._best
        found = np.empty(self._shape(), object)
        for index, winner in np.ndenumerate(self._winners()):
            found[index] = self.rows[winner]._best[index]
        return found

    @property
    def adequate(self) -> Any:
        """False if the best family is rejected and visibly off, in its body or in a tail."""
        found = self._of_winners([row._body_fits & row._tails_hold for row in self.rows])
        return found if self._shape() else bool(found)

    @property
    def trusted(self) -> tuple[Any, Any]:
        """The levels between which the data bear the best family out; NaN if its body is off."""
        low, high = (
            self._of_winners([row._trusted(side) for row in self.rows])[()] for side in (0, 1)
        )
        return low, high

    @property
    def verdict(self) -> str:
        """Which family, how clearly, how far out it fits, and how many values were set aside."""
        if not self._shape():
            return verdict(self.rows, self._tried_all)
        return batch_verdict(self._names().ravel().tolist(), int(np.sum(~self.adequate)))

    def ppf_interval(self, p: Data, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return an interval for `ppf` that allows for the choice among the families."""
        tail = tail_of(confidence_level)
        lib, _ = self._operands(p)
        with lib.scope(), np.errstate(all="ignore"):
            fits, weights = self._weighted(lib, True)
        steps = DEVIATIONS * fits[0]._deviations(confidence_level) / INDEPENDENT.deviations(tail)

        def parts(lib: ArrayLibrary) -> tuple[object, ...]:
            return [fit._fitted(lib) for fit in fits], weights, lib.work(steps)

        formula = bind(_pooled_ends, tuple(fit._model for fit in fits), tail)
        return self._ends(formula, p, law_of=parts)

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(index) if self._shape() else self.rows[index]

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __len__(self) -> int:
        return self._shape()[0] if self._shape() else len(self.rows)

    def __repr__(self) -> str:
        if self._shape():
            return self._as_table()
        return f"{paragraph(self.verdict)}\n\n{_table(self.rows)}"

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
        return paragraph(self.verdict)

    @property
    def _core(self) -> Fit:
        return self.rows[0].fit

    @property
    def _splice(self) -> Splice | None:
        """That of the same sample, on the host, which plots show beside the families."""
        if self._extremes is None:
            return None
        fit, extremes = map_arrays(lambda a: library_of(a).to_host(a), (self._core, self._extremes))
        status = 0 * fit._status + np.isnan(extremes[0].y[..., 0, 0])
        sampling = fit._fitted(NUMPY).sampling
        summary = Summary(
            NUMPY, NUMPY, fit.levels, fit.quantiles, fit.n, status, sampling, fit._labels
        )
        return splice_of(summary._replace(recorded=fit._recording), *extremes)

    def _weighted(self, lib: ArrayLibrary, for_intervals: bool) -> tuple[list[Fit], list[Array]]:
        """Return the fits that count, and their weights."""
        xp = lib.xp
        weights = xp.stack([to_device(row.weight, lib) for row in self.rows])
        if for_intervals:
            scores = xp.stack([to_device(row.score, lib) for row in self.rows])
            sizes = np.reshape(
                [len(row.fit.parameters) for row in self.rows], (-1, *[1] * (scores.ndim - 1))
            )
            weights = pooling_weights(lib, scores, lib.work(sizes), to_device(self._core.n, lib))
        weights = xp.where(weights >= NEGLIGIBLE, weights, 0.0)
        weights = xp.concat(
            [weights[:1, ...] + lib.work(xp.all(weights == 0, axis=0)), weights[1:, ...]]
        )
        pairs = zip(
            self.rows, xp.unstack((weights / xp.sum(weights, axis=0))[..., None]), strict=True
        )
        kept = [
            (row._best, w)
            for row, w in pairs
            if lib.is_traced(w) or xp.any(w > 0) or row is self.rows[0]
        ]
        return [fit for fit, _ in kept], [weight for _, weight in kept]

    def _law(self, lib: ArrayLibrary, stage: Stage = Stage.MODELLED, normals: Array = None) -> Law:
        xp = lib.xp
        fits, weights = self._weighted(lib, normals is not None)
        laws = tuple(fit._law(lib, stage, normals) for fit in fits)
        if normals is None:
            return Mixture(laws, tuple(weights))
        ends = xp.cumulative_sum(xp.stack(weights), axis=0, include_initial=True)[..., None]
        is_past = lib.work(lib.special("ndtr", normals[:, :1]) >= ends)
        return Choice(laws, tuple(xp.unstack(is_past[:-1, ...] - is_past[1:, ...])))

    def _best_quantiles(self, p: NDArray, stage: Stage) -> NDArray:
        """Return the quantiles of each sample's best family, on the host."""
        winners = self._winners()
        found = np.array(math.nan)
        for index in np.unique(winners):
            with np.errstate(all="ignore"):
                own = (
                    self.rows[index]
                    ._best._law(NUMPY, stage)
                    .tail_quantile(NUMPY, p[..., None], LOWER)
                )
            found = np.where(winners == index, own[..., 0], found)
        return found

    def _winners(self) -> NDArray[np.intp]:
        return np.argmax([to_device(row.score, NUMPY) for row in self.rows], axis=0)

    def _of_winners(self, each: list[Array]) -> NDArray:
        stacked = np.stack([np.broadcast_to(library_of(v).to_host(v), self._shape()) for v in each])
        return np.take_along_axis(stacked, self._winners()[None], 0)[0]

    def _names(self) -> NDArray:
        fits = [row._best for row in self.rows]
        return self._of_winners(
            [np.where(to_device(fit.converged, NUMPY), fit.family, "") for fit in fits]
        )

    def _columns(self) -> dict[str, Array]:
        each = [
            row._best._columns()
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
            "tails": np.where(
                self._of_winners([row._tails_hold for row in self.rows]), "agree", "differ"
            ),
            "trusted_to": self.trusted[1],
        } | found

    def _take(self, index: Index) -> "Comparison":
        part = super()._take(index)
        return part._replace(rows=ranked(list(part.rows)))


def _pooled_ends(
    models: tuple[Model, ...], tail: float, lib: ArrayLibrary, parts: Any, p: Array
) -> Array:
    fits, weights, steps = parts
    ends = [
        ppf_interval(lib, model, fit, p, steps) for model, fit in zip(models, fits, strict=True)
    ]
    return pooled(lib, ends, weights, tail)


def ranked(rows: list[ComparisonRow]) -> tuple[ComparisonRow, ...]:
    """Order by score; a batch's families by their total weight."""

    def merit(row: ComparisonRow) -> float:
        return float(np.sum(to_device(row.weight if row.fit._shape() else row.score, NUMPY)))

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
