"""The result of `report`."""

import math
from collections.abc import Sequence
from dataclasses import field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qls_backends import (
    HOST_ONLY,
    NUMPY,
    Array,
    ArrayLibrary,
    Data,
    as_array,
    labelled_like,
    to_device,
)

from .._common.interval import ConfidenceInterval
from .._common.saved import saved_as
from .._data.sample import cures
from .._diagnostics.diagnostic import Diagnostics
from .._distribution.distribution import (
    Distribution,
    Stage,
    law_in,
    pooling_of,
    recording_of,
    status_of,
)
from .._distribution.law import Law
from .._distribution.mixtures import Continued
from .._distribution.wrappers import Capped, Truncated, prepared, wrapped
from .._fit.describe import Description
from .._present.batch import columns_of, document_of, shape_of, title_of
from .._present.document import Document, Paragraph
from .._splice.building import Splices
from .._splice.result import Splice, sides_omitted
from ..warnings import GapWarning
from .report_text import as_sentence, figures_table, source_of, weights_of_the_best
from .result import Comparison, best_quantiles
from .row import body_fits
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
    _spliced: Splice  # That which the outlier policy chose.
    _kept: Splice  # With all the values beyond a gap,
    _omitted: Splice  # and with none of them.
    _families_from: Array  # The value beyond which the families take over; or infinity.
    _description: Description
    _allowed: Diagnostics = field(default=(), metadata=HOST_ONLY)

    @property
    def model(self) -> Distribution:
        """The splice that the figures come from; or if the families go on from it, the report."""
        start = to_device(self._families_from, NUMPY)
        if np.all(start == math.inf):
            return self._spliced
        return self.comparison if np.all(start == -math.inf) else self

    @property
    def verdict(self) -> str:
        """Which family is best, and how far out it can be trusted."""
        if shape_of(self) or not body_fits(self.comparison.rows[0]):
            return self.comparison.verdict
        return findings(self.comparison.rows)  # The advice to use a splice has been taken.

    @property
    def diagnostics(self) -> Diagnostics:
        """What was noticed, with what was then allowed for first."""
        return self._allowed + self._diagnostics

    @property
    def credibility(self) -> Array:
        """With ``pool=True``, the weight of each group's own data in its upper tail's shape."""
        return self._spliced.credibility

    def ppf_interval(self, p: Data, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return the splice's interval for `ppf`; or in an unobserved tail, the families'."""
        if self.model is self._spliced:
            return self._spliced.ppf_interval(p, confidence_level)
        is_truncated = any(isinstance(part, Truncated) for part in recording_of(self._spliced))
        interval = super().ppf_interval if is_truncated else self.comparison.ppf_interval
        of_families = interval(p, confidence_level)
        if self.model is self.comparison:
            return of_families
        of_splice = self._spliced.ppf_interval(p, confidence_level)
        like = self.ppf(p)
        lib, estimate = as_array(like)
        with lib.scope():
            xp = lib.xp
            start = as_array(self._evaluate(_start_of, p))[1]
            low, high = (
                xp.where(estimate > start, xp.maximum(as_array(far)[1], start), as_array(near)[1])
                for far, near in zip(of_families, of_splice, strict=True)
            )
            ends = xp.minimum(low, estimate), xp.maximum(high, estimate)
        return ConfidenceInterval(*(labelled_like(like, end) for end in ends))

    def to_pandas(self) -> Any:
        """Return a row for each quantile; for a batch, a row for each sample."""
        if shape_of(self):
            return super().to_pandas()
        import pandas as pd

        return pd.DataFrame(self._figures(REPORTED), pd.Index(REPORTED, name="level"))

    def _document(self, levels: Sequence[float] = REPORTED) -> Document:
        """Return the figures, their source, the notes, the verdict and the best family's fit."""
        if shape_of(self):
            return super()._document()
        comparison = self.comparison
        start = float(self._families_from)
        sections: Document = []
        if not int(status_of(self._kept)):
            table = figures_table(levels, self._figures(levels), comparison.best)
            source = source_of(self._spliced, start, levels, self.diagnostics, comparison.adequate)
            sections.append([table, Paragraph(source)])
        sections.append([*map(Paragraph, notes_of(self))])
        sections.append([Paragraph(self.verdict)])
        if comparison.best.converged:
            sections[-1].append(Paragraph(weights_of_the_best(comparison)))
            sections += document_of(comparison.best)
        return sections

    def _heading(self) -> Paragraph:
        return Paragraph(self._title())

    @property
    def _core(self) -> Splice:
        return self._spliced

    def _law(self, lib: ArrayLibrary, stage: Stage = Stage.MODELLED, normals: Array = None) -> Law:
        """Return the splice's law, continued by the families' where the tail was not observed."""
        model = self.model
        if model is not self:
            return law_in(model, lib, max(stage, Stage.TRUNCATED), normals)
        body, tail = (
            law_in(part, lib, Stage.TRUNCATED, normals) for part in (self._spliced, self.comparison)
        )
        start = to_device(self._families_from, lib)[..., None]
        law = Continued(body, tail, start if normals is None else start[..., None])
        caps = [
            part for part in stage.among(recording_of(self._spliced)) if isinstance(part, Capped)
        ]
        return wrapped(law, prepared(lib, caps, normals))

    def _figures(self, levels: Sequence[float]) -> dict[str, NDArray]:
        """Return columns that have the levels first, and then the batch's axes."""
        p = np.reshape(levels, (-1, *[1] * len(shape_of(self))))
        low, high = self.ppf_interval(p)
        figures = {"estimate": self.ppf(p), "low": low, "high": high}
        has_suspects = (
            np.stack([to_device(side, NUMPY) for side in self._kept.n_suspect], axis=-1) > 0
        )
        is_left_out = to_device(sides_omitted(self._spliced), NUMPY) > 0
        if np.any(has_suspects & is_left_out):
            figures["with_suspects"] = self._kept.ppf(p)
        if np.any(has_suspects & ~is_left_out):
            figures["without_suspects"] = self._omitted.ppf(p)
        # A cap that was only noticed is in the splice's figures, so it is in the family's too.
        stage = Stage.RECORDED if "censored" in cures(self._allowed) else Stage.TRUNCATED
        figures["family"] = best_quantiles(self.comparison, p, stage)
        return {name: to_device(values, NUMPY) for name, values in figures.items()}

    def _title(self) -> str:
        return title_of(self.comparison)

    def _columns(self, levels: Sequence[float] = REPORTED) -> dict[str, Array]:
        """Return each sample's figures, and then its best family."""
        figures = self._figures(levels)
        ranking = columns_of(self.comparison)
        suffixes = {
            "estimate": "",
            "low": "_low",
            "high": "_high",
            "with_suspects": "_kept",
            "without_suspects": "_omitted",
        }
        return {
            "n": self._kept.n,
            "source": np.where(
                to_device(self._families_from, NUMPY) == math.inf, "splice", "families"
            ),
            **{
                f"q{level:g}{suffix}": figures[name][at]
                for at, level in enumerate(levels)
                for name, suffix in suffixes.items()
                if name in figures
            },
            **({"credibility": self.credibility} if pooling_of(self._spliced) else {}),
            "suspect": self._kept.n_suspect[0] + self._kept.n_suspect[1],
            **{name: ranking[name] for name in RANKING},
        }


def notes_of(report: Report) -> list[str]:
    """Return a sentence for each diagnostic, but for the gaps, which the table shows."""
    shown = (one for one in report.diagnostics if one.category is not GapWarning)
    return [as_sentence(diagnostic, diagnostic in report._allowed) for diagnostic in shown]


def columns_left_out(report: Report) -> set[str]:
    """Return the comparison's columns that a report's table does without."""
    return set(columns_of(report.comparison)) - {"n", *RANKING}


def _start_of(lib: ArrayLibrary, law: Continued, p: Array) -> Array:
    return lib.xp.broadcast_arrays(law.start, p)[0]


def splices_in(report: Report) -> Splices:
    return Splices(report._spliced, report._kept, report._omitted)


def description_in(report: Report) -> Description:
    return report._description
