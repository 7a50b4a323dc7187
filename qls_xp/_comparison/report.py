"""One call from data to the figures that can be signed."""

from collections.abc import Sequence
from contextlib import suppress
from typing import cast

import numpy as np

from qls_backends import NUMPY, Axis, Data, Dims, Keys, Seed, on_its_device, to_device

from .._data.counts import as_counts
from .._data.reader import Reader
from .._data.sample import Sample, as_sample, cures
from .._data.summary import Layout
from .._diagnostics.diagnostic import Diagnostics, distinct, emit_warnings
from .._diagnostics.patterns import abrupt_start
from .._fit.describe import DESCRIBED, description_of
from .._qls.levels import LevelsLike, union
from .._splice.splice import both_ways, splice_of, without_suspects
from ..families._lookup import FamilyLike
from ..warnings import WanderingWarning
from .ranking import Evidence, Plan, compared, evidence_from, plan_for, with_counts
from .report_result import Report

RESAMPLES = 299  # The verdict asks only whether p is under 0.01.
SPLICED_FROM = 100


@on_its_device
def report(
    x: Data,
    families: Sequence[FamilyLike] | None = "auto",
    *,
    levels: LevelsLike = None,
    out_levels: LevelsLike = None,
    n_resamples: int | None = None,
    rng: Seed = None,
    axis: Axis = 0,
    dim: Dims = None,
    by: Keys = None,
    nan_policy: str = "propagate",
    outlier_policy: str = "keep",
) -> Report:
    """Give a sample's quantiles with their intervals, and say which family it follows, if any.

    From 100 values the figures are a `splice`'s; with fewer, or if no upper tail was observed,
    they are those of the families averaged. Values beyond a gap are left out of them, and the
    answer with those values stands beside. For one sample, any rounding, pile, cap or
    dependence that is noticed is allowed for.

    The parameters are those of `compare`. Only the verdict draws on ``rng``, which here is 0
    unless it is given, so that a report can be repeated.

    Examples
    --------
    >>> x = np.random.default_rng(0).lognormal(8, 1, 100_000)
    >>> report = qls.report(x)
    >>> print(f"{report.ppf(0.995):.2g} {report.comparison.best.family}")
    3.9e+04 lognormal
    """
    plan = plan_for(
        families,
        levels,
        out_levels,
        RESAMPLES if n_resamples is None else n_resamples,
        outlier_policy,
    )
    plan = plan._replace(
        request=plan.request._replace(levels=union(plan.request.levels, DESCRIBED))
    )
    layout = Layout(axis, dim, by, nan_policy)
    own = described = evidence_from(Reader(x, layout), plan)
    if any(model.family.is_discrete for model in plan.models):
        described = evidence_from(Reader(as_counts(x, layout), layout), plan)
    described, plan = with_counts(x, layout, described, plan)
    if np.any(to_device(own.summary.n, NUMPY) <= SPLICED_FROM):
        plan = plan._replace(steadies=SPLICED_FROM)
    cured = x if described is own else described.reader.sample
    allowed = cast(Diagnostics, ())
    if not own.summary.batch:
        cured, described, allowed = _allowing_for(cured, layout, described, plan)
    comparison = compared(cured, layout, described, plan, 0 if rng is None else rng)
    if blocks := cures(allowed).get("blocks"):  # A splice follows ties and piles by itself.
        own = evidence_from(Reader(Sample(x, blocks=blocks), layout), plan)
    kept = splice_of(own.summary._replace(diagnostics=()), own.ladder, own.gaps)
    spliced = without_suspects(own.reader, kept, own.gaps)
    n = to_device(own.summary.sampling.n, NUMPY)
    truncation = np.exp(-to_device(own.ladder.asked, NUMPY)[..., 1, -1])
    is_spliced = (n >= SPLICED_FROM) & (truncation * np.sqrt(n) <= 3)
    diagnostics = comparison.diagnostics + kept.diagnostics + _remarks(described, allowed)
    diagnostics = distinct(diagnostics + (() if plan.omit else both_ways(kept, spliced)))
    emit_warnings(diagnostics)
    parts = (
        comparison,
        spliced,
        kept,
        own.summary.lib.asarray(is_spliced),
        description_of(described.summary),
    )
    allowed = tuple(own for own in allowed if own.cure)
    return own.summary.to_input_device(Report(*parts, _allowed=allowed, _diagnostics=diagnostics))


def _allowing_for(
    x: Data, layout: Layout, evidence: Evidence, plan: Plan
) -> tuple[Data, Evidence, Diagnostics]:
    """Apply the cures that are sure. One may uncover the need for another."""
    allowed: Diagnostics = ()
    for _ in range(3):
        given = as_sample(x)._given()
        diagnostics = evidence.summary.diagnostics
        new = {name: value for name, value in cures(diagnostics).items() if name not in given}
        if not new:
            break
        with suppress(ValueError):  # Such as a step that only a glimpse of the values keeps to.
            cured = Sample(x, **new)
            evidence = evidence_from(Reader(cured, layout), plan)
            x = cured
            allowed += tuple(
                d for d in diagnostics if d.cure.keys() & new or d.category is WanderingWarning
            )
    return x, evidence, allowed


def _remarks(evidence: Evidence, allowed: Diagnostics) -> Diagnostics:
    reader = evidence.reader
    summary = evidence.summary
    wandering = tuple(own for own in allowed if own.category is WanderingWarning)
    if (
        summary.batch
        or summary.recorded
        or reader.sample.counts is not None
        or summary.extremes is None
    ):
        return wandering
    values = reader.pilot(reader.observed.source.stretches())
    return wandering + abrupt_start(values, float(summary.extremes[0]))
