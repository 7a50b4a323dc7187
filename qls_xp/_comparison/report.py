"""One call from data to the figures that can be signed."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import get_args

import numpy as np

from qls_backends import (
    NUMPY,
    Array,
    Axis,
    Data,
    Dims,
    Keys,
    Seed,
    library_of,
    on_its_device,
    to_device,
)

from .._common.checks import NanPolicy, one_of
from .._data.counts import as_counts
from .._data.reader import Reader
from .._data.sample import Sample, as_sample, cures, options_of
from .._data.summary import Layout
from .._diagnostics.diagnostic import Diagnostics, distinct, emit_warnings
from .._diagnostics.patterns import abrupt_start
from .._fit.describe import DESCRIBED, description_of
from .._present.batch import anchor_of
from .._qls.levels import LevelsLike, union
from .._splice.building import SplicePolicy, gap_diagnostics, splices_of
from .._splice.cells import HALF_STEP
from .._splice.outline import read_outline
from .._splice.pooling import pooled_splice
from .._splice.result import Splice, parts_of
from ..families._lookup import FamilyLike
from ..warnings import WanderingWarning
from .candidates import Evidence
from .judging import Contest
from .ranking import compared, contest_for, evidence_from, with_counts
from .report_result import Report
from .result import Comparison
from .table_check import checked_against

RESAMPLES = 299  # The verdict asks only whether p is under 0.01.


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
    nan_policy: NanPolicy = "propagate",
    outlier_policy: SplicePolicy = "auto",
    pool: bool = False,
) -> Report:
    """Give a sample's quantiles with their intervals, and say which family it follows, if any.

    The figures are a `splice`'s. Where the upper tail was not observed, as beyond a cap, they go on
    as the families averaged do. For one sample, any rounding, pile, cap or dependence that is
    noticed is allowed for.

    Parameters
    ----------
    x, families, levels, out_levels, n_resamples, axis, dim, by, nan_policy
        As in `compare`.
    rng : optional
        Only the verdict draws on it. It is 0 unless it is given, so that a report can be repeated.
    outlier_policy : {"auto", "keep", "omit"}
        What to do with values beyond a gap that the tail cannot explain. "auto" leaves them out
        only if they look like errors. The other answer always stands beside the figures.
    pool : bool
        Let the groups of a batch borrow from each other, by as much as the data support.

    Returns
    -------
    Report

    Examples
    --------
    >>> x = np.random.default_rng(0).lognormal(8, 1, 100_000)
    >>> report = qls.report(x)
    >>> print(f"{report.ppf(0.995):.2g} {report.comparison.best.family}")
    3.9e+04 lognormal
    """
    one_of("outlier_policy", outlier_policy, get_args(SplicePolicy))
    count = RESAMPLES if n_resamples is None else n_resamples
    contest = contest_for(
        families, levels, out_levels, count, "omit" if outlier_policy == "omit" else "keep"
    )
    request = contest.request._replace(levels=union(contest.request.levels, DESCRIBED))
    contest = contest._replace(request=request, has_prior=True, defers=True)
    layout = Layout(axis, dim, by, nan_policy)

    # The families need to be told how the values were recorded. A splice follows ties by itself.
    as_given = described = evidence_from(Reader(x, layout), contest)
    if any(model.family.is_discrete for model in contest.models):
        described = evidence_from(Reader(as_counts(x, layout), layout), contest)
    described, contest = with_counts(x, layout, described, contest)
    cured = x if described is as_given else described.reader.sample
    allowed: Diagnostics = ()
    if not as_given.summary.batch:
        cured, described, allowed = _allowing_for(cured, layout, described, contest)
    comparison = compared(cured, layout, described, contest, 0 if rng is None else rng)

    if blocks := cures(allowed).get("blocks"):
        reader = Reader(Sample(x, blocks=blocks), layout)
        outline = read_outline(reader)
    else:
        reader = as_given.reader
        outline = read_outline(reader, as_given.summary._replace(diagnostics=()))
    splices = splices_of(reader, outline, outlier_policy)
    comparison = checked_against(comparison, splices.chosen, described.reader.sample.rounded or 0.0)

    chosen = pooled_splice(splices.chosen) if pool else splices.chosen
    diagnostics = comparison.diagnostics + chosen.diagnostics + _remarks(described, allowed)
    if outlier_policy != "omit":
        diagnostics += gap_diagnostics(splices)
    result = Report(
        comparison=comparison,
        _spliced=chosen,
        _kept=splices.kept,
        _omitted=splices.omitted,
        _families_from=_unobserved_from(splices.chosen, comparison),
        _description=description_of(described.summary),
        _allowed=tuple(diagnostic for diagnostic in allowed if diagnostic.cure),
        _diagnostics=distinct(diagnostics),
    )
    emit_warnings(distinct(diagnostics))
    return outline.summary.to_input_device(result)


def _unobserved_from(splice: Splice, comparison: Comparison) -> Array:
    """Return the value beyond which too much is hidden for a splice's tail; or infinity."""
    ladder, _, knots, *_ = parts_of(splice, NUMPY)
    hidden = np.exp(-ladder.asked[..., 1, -1])
    is_hidden = (hidden * np.sqrt(to_device(splice.n, NUMPY)) > 3) & (hidden > 1e-8)
    start = knots.x[..., 1, -1] + knots.is_whole[..., 1, 0] * (0.5 - HALF_STEP)
    if is_hidden.any():
        is_hidden &= to_device(comparison.sf(start), NUMPY) > 0
    return to_device(np.where(is_hidden, start, math.inf), library_of(anchor_of(splice)))


def _allowing_for(
    x: Data, layout: Layout, evidence: Evidence, contest: Contest
) -> tuple[Data, Evidence, Diagnostics]:
    """Apply the cures that are sure. One may uncover the need for another."""
    allowed: Diagnostics = ()
    for _ in range(3):
        given = options_of(as_sample(x))
        diagnostics = evidence.summary.diagnostics
        new = {name: value for name, value in cures(diagnostics).items() if name not in given}
        if not new:
            break
        with suppress(ValueError):  # Such as a step that only the pilot sample keeps to.
            cured = Sample(x, **new)
            evidence = evidence_from(Reader(cured, layout), contest)
            x = cured
            allowed += tuple(
                d for d in diagnostics if d.cure.keys() & new or d.category is WanderingWarning
            )
    return x, evidence, allowed


def _remarks(evidence: Evidence, allowed: Diagnostics) -> Diagnostics:
    """Return what a report adds to its comparison: that the values wander, or start abruptly."""
    reader = evidence.reader
    summary = evidence.summary
    wandering = tuple(
        diagnostic for diagnostic in allowed if diagnostic.category is WanderingWarning
    )
    if (
        summary.batch
        or summary.recorded
        or reader.sample.counts is not None
        or summary.extremes is None
    ):
        return wandering
    values = reader.pilot(reader.observed.source.stretches())
    return wandering + abrupt_start(values, float(summary.extremes[0]))
