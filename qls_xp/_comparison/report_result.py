"""The result of `report`."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qls_backends import HOST_ONLY, NUMPY, Array, ArrayLibrary, Data, as_array, to_device

from .._common.interval import ConfidenceInterval
from .._common.saved import saved_as
from .._diagnostics.diagnostic import Diagnostics
from .._distribution.distribution import Distribution, Stage
from .._distribution.law import Law
from .._distribution.mixtures import Choice
from .._distribution.wrappers import Truncated
from .._fit.describe import Description
from .._splice.result import Splice
from .report_text import report_text
from .result import Comparison
from .verdict import findings

REPORTED = (0.5, 0.95, 0.99, 0.995)
RANKING = ("family", "adequate", "tails", "trusted_to")


@saved_as("report")
class Report(Distribution):
    """The result of `report`. As a distribution it gives the figures that it leads with.

    They describe the values that get recorded: after any truncation, but before any cap.

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> type(qls.report(x, ["gumbel"]).model).__name__
    'Splice'
    """

    comparison: Comparison
    _spliced: Splice  # Without the values beyond a gap.
    _kept: Splice
    _is_spliced: Array
    _description: Description
    _allowed: Diagnostics = field(default=(), metadata=HOST_ONLY)

    @property
    def model(self) -> Distribution:
        """The splice or the comparison that the figures come from.

        For a mixed batch, the report.
        """
        is_spliced = to_device(self._is_spliced, NUMPY)
        return self._spliced if is_spliced.all() else self if is_spliced.any() else self.comparison

    @property
    def verdict(self) -> str:
        """Which family is best, and how far out it can be trusted."""
        if self._shape() or not self.comparison.rows[0]._body_fits:
            return self.comparison.verdict
        return findings(self.comparison.rows)  # The advice to use a splice has been taken.

    @property
    def diagnostics(self) -> Diagnostics:
        """What was noticed, with what was then allowed for first."""
        return self._allowed + self._diagnostics

    def ppf_interval(self, p: Data, confidence_level: float = 0.95) -> ConfidenceInterval:
        if self.model is self._spliced:
            return self._spliced.ppf_interval(p, confidence_level)
        is_truncated = any(isinstance(part, Truncated) for part in self._spliced._recording)
        pooled = (super().ppf_interval if is_truncated else self.comparison.ppf_interval)(
            p, confidence_level
        )
        if self.model is self.comparison:
            return pooled
        chosen = self._evaluate(
            _spread, p, law_of=lambda lib: to_device(self._is_spliced, lib)[..., None]
        )
        pairs = zip(self._spliced.ppf_interval(p, confidence_level), pooled, strict=True)
        lib, is_spliced = as_array(chosen)
        ends = (lib.xp.where(is_spliced > 0, as_array(a)[1], as_array(b)[1]) for a, b in pairs)
        return ConfidenceInterval(*(chosen * 0 + end for end in ends))  # With the labels of p.

    def to_pandas(self) -> Any:
        """Return a row for each quantile; for a batch, a row for each sample."""
        if self._shape():
            return super().to_pandas()
        import pandas as pd

        return pd.DataFrame(self._figures(REPORTED), pd.Index(REPORTED, name="level"))

    def __repr__(self) -> str:
        return self._as_table() if self._shape() else report_text(self, REPORTED)

    @property
    def _core(self) -> Splice:
        return self._spliced

    def _law(self, lib: ArrayLibrary, stage: Stage = Stage.MODELLED, normals: Array = None) -> Law:
        stage = max(stage, Stage.TRUNCATED)
        model = self.model
        if model is not self:
            return model._law(lib, stage, normals)
        chosen = to_device(self._is_spliced, lib)[
            (..., None) if normals is None else (..., None, None)
        ]
        laws = tuple(own._law(lib, stage, normals) for own in (self._spliced, self.comparison))
        return Choice(laws, (chosen, 1 - chosen))

    def _figures(self, levels: Sequence[float]) -> dict[str, NDArray]:
        """Return columns that have the levels first, and then the batch's axes."""
        p = np.reshape(levels, (-1, *[1] * len(self._shape())))
        figures = dict(
            zip(("estimate", "low", "high"), (self.ppf(p), *self.ppf_interval(p)), strict=True)
        )
        if any(to_device(side, NUMPY).any() for side in self._kept.n_suspect):
            figures["with_suspects"] = self._kept.ppf(p)
        figures["family"] = self.comparison._best_quantiles(p, Stage.TRUNCATED)
        return {name: to_device(values, NUMPY) for name, values in figures.items()}

    def _title(self) -> str:
        return self.comparison._title()

    def _columns(self, levels: Sequence[float] = REPORTED) -> dict[str, Array]:
        figures = self._figures(levels)
        ranking = self.comparison._columns()
        suffixes = {"estimate": "", "low": "_low", "high": "_high", "with_suspects": "_kept"}
        return {
            "n": self._kept.n,
            "source": np.where(to_device(self._is_spliced, NUMPY), "splice", "families"),
            **{
                f"q{level:g}{suffix}": figures[name][at]
                for at, level in enumerate(levels)
                for name, suffix in suffixes.items()
                if name in figures
            },
            "suspect": self._kept.n_suspect[0] + self._kept.n_suspect[1],
            **{name: ranking[name] for name in RANKING},
        }

    def _left_out(self) -> set[str]:
        """Return the comparison's columns that a report's table does without."""
        return set(self.comparison._columns()) - {"n", *RANKING}


def _spread(lib: ArrayLibrary, values: Array, p: Array) -> Array:
    return lib.xp.broadcast_arrays(values, p)[0]
