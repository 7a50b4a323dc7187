"""The result of comparing families."""

import math
from collections.abc import Callable, Iterator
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
    bind,
    library_of,
    map_arrays,
    to_device,
)

from .._common.interval import ConfidenceInterval, tail_of
from .._common.saved import saved_as
from .._data.covariance.ecdf import INDEPENDENT
from .._data.summary import Summary
from .._distribution.distribution import Distribution, Stage, law_in, recording_of, status_of
from .._distribution.law import LOWER, Law
from .._distribution.mixtures import Choice, Mixture
from .._fit.result import Fit, deviations_for, working_fit
from .._fit.uncertainty import ppf_interval
from .._present.batch import Index, columns_of, core_of, host_columns, labels_in, shape_of
from .._present.document import Document, Paragraph
from .._splice.building import splice_of
from .._splice.gaps import Gaps
from .._splice.ladder import Ladder
from .._splice.outline import Outline
from .._splice.result import Splice
from .averaging import DEVIATIONS, pooled, pooling_weights
from .row import (
    ComparisonRow,
    best_fit,
    body_fits,
    body_misfit,
    body_pvalue,
    is_wild,
    table_of,
    tails_hold,
    trusted_level,
)
from .verdict import batch_verdict, verdict

NEGLIGIBLE = 1e-3  # A family with less weight is left out of the average.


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
        if not shape_of(self):
            return best_fit(self.rows[0])
        fits = np.empty(shape_of(self), object)
        for index, winner in np.ndenumerate(winners_of(self)):
            fits[index] = best_fit(self.rows[winner])[index]
        return fits

    @property
    def adequate(self) -> Any:
        """False if the best family is rejected and visibly off, in its body or in a tail."""
        verdicts = self._of_winners(lambda row: body_fits(row) & tails_hold(row))
        return verdicts if shape_of(self) else bool(verdicts)

    @property
    def trusted(self) -> tuple[Any, Any]:
        """The levels between which the data bear the best family out; NaN if its body is off."""
        low = self._of_winners(lambda row: trusted_level(row, 0))
        high = self._of_winners(lambda row: trusted_level(row, 1))
        return low[()], high[()]

    @property
    def verdict(self) -> str:
        """Which family, how clearly, how far out it fits, and how many values were set aside."""
        if not shape_of(self):
            return verdict(self.rows, self._tried_all)
        return batch_verdict(self._names().ravel().tolist(), int(np.sum(~self.adequate)))

    def ppf_interval(self, p: Data, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return an interval for `ppf` that allows for the choice among the families."""
        tail = tail_of(confidence_level)
        lib, _ = self._operands(p)
        with lib.scope(), np.errstate(all="ignore"):
            fits, weights = self._weighted(lib, True)
        steps = (
            DEVIATIONS * deviations_for(fits[0], confidence_level) / INDEPENDENT.deviations(tail)
        )

        def parts(lib: ArrayLibrary) -> tuple[object, ...]:
            return [working_fit(fit, lib) for fit in fits], weights, lib.work(steps)

        formula = bind(_pooled_ends, tail)
        return self._ends(formula, p, law_of=parts)

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(index) if shape_of(self) else self.rows[index]

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __len__(self) -> int:
        return shape_of(self)[0] if shape_of(self) else len(self.rows)

    def _document(self) -> Document:
        if shape_of(self):
            return super()._document()
        return [[self._heading()], [table_of(self.rows)]]

    def _heading(self) -> Paragraph:
        return Paragraph(self.verdict)

    def to_pandas(self) -> Any:
        """Return a row for each sample, with its best family; for one sample, for each family."""
        if shape_of(self):
            return super().to_pandas()
        import pandas as pd

        records = [
            {"score": float(row.score), "weight": float(row.weight)}
            | {name: values[()] for name, values in host_columns(row.out_of_sample).items()}
            for row in self.rows
        ]
        return pd.DataFrame(records, pd.Index([row.family for row in self.rows], name="family"))

    def _title(self) -> str:
        return self.verdict

    @property
    def _core(self) -> Fit:
        return self.rows[0].fit

    def _weighted(self, lib: ArrayLibrary, for_intervals: bool) -> tuple[list[Fit], list[Array]]:
        """Return the fits that count, and their weights."""
        xp = lib.xp
        weights = xp.stack([to_device(row.weight, lib) for row in self.rows])
        if for_intervals:
            scores = xp.stack([to_device(row.score, lib) for row in self.rows])
            sizes = np.reshape(
                [len(best_fit(row).parameters) for row in self.rows], (-1, *[1] * (scores.ndim - 1))
            )
            weights = pooling_weights(lib, scores, lib.work(sizes), to_device(self._core.n, lib))
        wild = xp.stack([to_device(is_wild(row), lib) + 0 * weights[0, ...] for row in self.rows])
        weights = xp.where((weights >= NEGLIGIBLE) & (wild == 0), weights, 0.0)
        weights = xp.concat(
            [weights[:1, ...] + lib.work(xp.all(weights == 0, axis=0)), weights[1:, ...]]
        )
        pairs = zip(
            self.rows, xp.unstack((weights / xp.sum(weights, axis=0))[..., None]), strict=True
        )
        kept = [
            (best_fit(row), w)
            for row, w in pairs
            if lib.is_traced(w) or xp.any(w > 0) or row is self.rows[0]
        ]
        return [fit for fit, _ in kept], [weight for _, weight in kept]

    def _law(self, lib: ArrayLibrary, stage: Stage = Stage.MODELLED, normals: Array = None) -> Law:
        xp = lib.xp
        fits, weights = self._weighted(lib, normals is not None)
        laws = tuple(law_in(fit, lib, stage, normals) for fit in fits)
        if normals is None:
            return Mixture(laws, tuple(weights))
        ends = xp.cumulative_sum(xp.stack(weights), axis=0, include_initial=True)[..., None]
        is_past = lib.work(lib.special("ndtr", normals[..., :1]) >= ends)
        return Choice(laws, tuple(xp.unstack(is_past[:-1, ...] - is_past[1:, ...])))

    def _winning_rows(self) -> list[ComparisonRow]:
        return [self.rows[index] for index in np.unique(winners_of(self)).tolist() or [0]]

    def _of_winners(self, of_row: Callable[[ComparisonRow], Array]) -> NDArray:
        """Return a figure of each sample's best family. No other family is looked at."""
        figures = map(of_row, self._winning_rows())
        each = [np.broadcast_to(library_of(one).to_host(one), shape_of(self)) for one in figures]
        places = np.unique(winners_of(self), return_inverse=True)[1].reshape(1, *shape_of(self))
        return np.take_along_axis(np.stack(each), places, 0)[0]

    def _names(self) -> NDArray:
        return self._of_winners(
            lambda row: np.where(to_device(best_fit(row).converged, NUMPY), row.family, "")
        )

    def _columns(self) -> dict[str, Array]:
        """Return each sample's best family, with its estimates and its verdict."""
        each = {
            row: columns_of(best_fit(row))
            | {"pvalue": body_pvalue(row), "misfit": body_misfit(row)}
            for row in self._winning_rows()
        }

        def column(name: str) -> NDArray:
            return self._of_winners(lambda row: each[row].get(name, math.nan))

        return {
            "family": self._names(),
            "weight": self._of_winners(lambda row: row.weight),
            "adequate": self.adequate,
            "tails": np.where(self._of_winners(lambda row: tails_hold(row)), "agree", "differ"),
            "trusted_to": self.trusted[1],
        } | {name: column(name) for columns in each.values() for name in columns}

    def _take(self, index: Index) -> "Comparison":
        part = super()._take(index)
        return part._replace(rows=ranked(list(part.rows)))


def winners_of(comparison: Comparison) -> NDArray[np.intp]:
    """Return the place of each sample's best row."""
    return np.argmax([to_device(row.score, NUMPY) for row in comparison.rows], axis=0)


def best_quantiles(comparison: Comparison, p: NDArray, stage: Stage) -> NDArray:
    """Return the quantiles of each sample's best family, on the host."""
    winners = winners_of(comparison)
    quantiles = np.array(math.nan)
    for index in np.unique(winners):
        with np.errstate(all="ignore"):
            quantile = law_in(best_fit(comparison.rows[index]), NUMPY, stage).tail_quantile(
                NUMPY, p[..., None], LOWER
            )
        quantiles = np.where(winners == index, quantile[..., 0], quantiles)
    return quantiles


def splice_beside(comparison: Comparison) -> Splice | None:
    """That of the same sample, on the host, which plots show beside the families."""
    if comparison._extremes is None:
        return None
    fit, extremes = map_arrays(
        lambda a: library_of(a).to_host(a), (core_of(comparison), comparison._extremes)
    )
    status = 0 * status_of(fit) + np.isnan(extremes[0].y[..., 0, 0])
    sampling = working_fit(fit, NUMPY).sampling
    summary = Summary(
        NUMPY, NUMPY, fit.levels, fit.quantiles, fit.n, status, sampling, labels_in(fit)
    )
    ladder, gaps = extremes
    is_whole = np.zeros_like(gaps.rung, bool)
    return splice_of(
        Outline(summary._replace(recorded=recording_of(fit)), ladder, ladder, is_whole), gaps
    )


def _pooled_ends(tail: float, lib: ArrayLibrary, parts: Any, p: Array) -> Array:
    fits, weights, steps = parts
    ends = [ppf_interval(lib, fit, p, steps) for fit in fits]
    return pooled(lib, ends, weights, tail)


def ranked(rows: list[ComparisonRow]) -> tuple[ComparisonRow, ...]:
    """Order by score; a batch's families by their total weight."""

    def merit(row: ComparisonRow) -> float:
        return float(
            np.sum(to_device(row.weight if getattr(row.score, "ndim", 0) else row.score, NUMPY))
        )

    return tuple(sorted(rows, key=merit, reverse=True))
