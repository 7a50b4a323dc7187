"""Several families fitted, tested and scored from one selection."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qls_backends import (
    NUMPY,
    Array,
    Axis,
    Data,
    Dims,
    Keys,
    Seed,
    bind,
    map_arrays,
    on_its_device,
    to_device,
)

from .._data.counts import as_counts, look_like_counts, reader_for
from .._data.reader import Reader
from .._data.summary import Layout, QuantileRequest, Summary
from .._diagnostics.diagnostic import Diagnostics, distinct, emit_warnings
from .._fit.outcome import (
    Outcome,
    fit_summary,
    omits_outliers,
    outcome_of,
    steadied,
    without_outliers,
)
from .._fit.outliers import refit_without
from .._inference.goodness_of_fit import gof_test, nulls_for, request_for_test
from .._inference.null import Null, levels_to_test
from .._inference.replicates import resample_count
from .._inference.support import beyond_support
from .._qls.levels import Levels, LevelsLike, union
from .._qls.model import Model, make_model
from .._splice.gaps import Gaps, find_gaps
from .._splice.ladder import LADDER, Ladder, ladder_of
from ..families._lookup import AUTO, COUNTS, NAMED, FamilyLike
from ..warnings import FailedWarning, ManyOutliersWarning, SharedRanksWarning
from .result import Comparison, ComparisonRow, ranked
from .score import score, weights_of
from .tail_check import TailCheck, check_tails

DEFAULT_FAMILIES = ("cauchy", "gumbel", "laplace", "logistic", "normal")
RESAMPLES = 9999
AUTO_RESAMPLES = 999
MAXIMA = {"xi": (0.0, 0.2)}  # The shapes of annual maxima.
CONTRADICTED = 4.0  # What a tail that the data contradict costs a score.
CONTENDING = 12.0  # A family further behind the best has no weight, and its tails are not checked.


class Plan(NamedTuple):
    models: list[Model]
    tested: tuple[Levels, Levels]  # In sample and out of it.
    request: QuantileRequest
    resamples: int
    is_auto: bool
    omit: bool
    steadies: int = 0  # Up to so many values, a GEV gets a prior.


class Evidence(NamedTuple):
    """What one selection shows, and the reader that can count more."""

    reader: Reader
    summary: Summary
    ladder: Ladder
    gaps: Gaps


class Candidate(NamedTuple):
    evidence: Evidence
    kept: Outcome
    trimmed: Outcome


@on_its_device
def compare(
    x: Data,
    families: Sequence[FamilyLike] | None = None,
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
) -> Comparison:
    """Fit and test several families, rank them by score, and say whether the best one fits.

    The score is the likelihood of the selected order statistics, with gross outliers set aside,
    less a penalty for each parameter and for each tail that the data contradict.
    The result is a distribution too: the families averaged
    by their weights, with intervals that allow for the choice among them.

    Parameters
    ----------
    families : a sequence of families, or "auto"
        The default is cauchy, gumbel, laplace, logistic and normal. "auto" takes every
        built-in family that suits the signs of the data.
    n_resamples : int; by default 9,999, and 999 for "auto"
    outlier_policy : {"keep", "omit"}
        For the rows' fits and tests. ``best`` sets values aside in any case, if they lie beyond
        a gap or the rest then follow the family.

    The other parameters are those of `goodness_of_fit`.

    Examples
    --------
    >>> x = np.random.default_rng(0).laplace(size=5000)
    >>> qls.compare(x, rng=0).best.family
    'laplace'
    """
    plan = plan_for(families, levels, out_levels, n_resamples, outlier_policy)
    layout = Layout(axis, dim, by, nan_policy)
    evidence = evidence_from(reader_for(x, layout, [model.family for model in plan.models]), plan)
    evidence, plan = with_counts(x, layout, evidence, plan)
    result = compared(x, layout, evidence, plan, rng)
    emit_warnings(result.diagnostics)
    return evidence.summary.to_input_device(result)


def plan_for(
    families: Any,
    levels: LevelsLike,
    out_levels: LevelsLike,
    n_resamples: int | None,
    outlier_policy: str,
) -> Plan:
    is_auto = isinstance(families, str) and families == "auto"
    omit = omits_outliers(outlier_policy)
    if is_auto:
        k = len(make_model("normal", levels).levels)
        families = [name for name in AUTO if 2 + len(NAMED[name].free_shapes) < max(3, k)]
    elif isinstance(families, str) or not hasattr(families, "__iter__"):
        families = DEFAULT_FAMILIES if families is None else [families]
    models = [make_model(family, levels) for family in families]
    if not models:
        raise ValueError("families is empty; name some, or leave it out for the default five")
    count = (AUTO_RESAMPLES if is_auto else RESAMPLES) if n_resamples is None else n_resamples
    for model in models:
        tested = levels_to_test(model, "in", None), levels_to_test(model, "out", out_levels)
    request = request_for_test(models[0], tested[1], levels, out_levels)
    request = request._replace(
        levels=union(request.levels, LADDER), probed=request.levels, counts_next=True
    )
    return Plan(models, tested, request, resample_count(count), is_auto, omit)


def evidence_from(reader: Reader, plan: Plan) -> Evidence:
    summary = reader.summary(plan.request)
    if summary.lib.is_traced(summary.y):
        raise TypeError(
            "compare cannot rank while x is traced; use goodness_of_fit for each family"
        )
    ladder = ladder_of(summary)
    return Evidence(reader, summary, ladder, find_gaps(reader, summary, ladder))


def with_counts(x: Data, layout: Layout, evidence: Evidence, plan: Plan) -> tuple[Evidence, Plan]:
    """For "auto", small whole numbers are read as counts, and those families are tried too."""
    if not (plan.is_auto and look_like_counts(x, layout, evidence.summary)):
        return evidence, plan
    plan = plan._replace(
        models=[*(make_model(name, plan.models[0].levels) for name in COUNTS), *plan.models]
    )
    return evidence_from(Reader(as_counts(x, layout), layout), plan), plan


def compared(x: Data, layout: Layout, main: Evidence, plan: Plan, rng: Seed) -> Comparison:
    """Where no value is negative, |x| is x. Otherwise a folded family cannot be that of x."""
    is_signed = to_device(main.summary.y[..., 0], NUMPY) < 0
    models = plan.models
    apart = [model for model in models if model.family.transform.absolute and is_signed.any()]
    models = [model for model in models if model not in apart]
    if plan.is_auto:
        lowest = to_device(main.summary.at(plan.tested[0])[0][..., 0], NUMPY)
        models = [
            m for m in models if not m.family.transform.excludes(lowest).all() or not lowest.size
        ]
        apart = []
    candidates = _candidates(main, models)
    if apart:
        candidates += _candidates(evidence_from(Reader(x, layout, True), plan), apart)
    with np.errstate(all="ignore"):
        scores = [_score(own, is_signed & (own.evidence is not main)) for own in candidates]
        rows = _rows(candidates, scores, plan, rng)
    result = Comparison(tuple(rows), plan.is_auto, (main.ladder, main.gaps))
    return result._replace(rows=ranked(rows), _diagnostics=_diagnostics(candidates, result))


def _candidates(evidence: Evidence, models: Sequence[Model]) -> list[Candidate]:
    kept = [fit_summary(evidence.summary, model) for model in models]
    trimmed = without_outliers(evidence.reader, evidence.summary, kept)
    return [Candidate(evidence, *pair) for pair in zip(kept, trimmed, strict=True)]


def _score(candidate: Candidate, is_barred: Array) -> Array:
    summary = candidate.evidence.summary
    trimmed = candidate.trimmed
    lib = summary.lib
    start = trimmed.start(summary)
    own = lib.call(
        bind(score, lib, start.model), start.y, start.sampling, trimmed.estimate, trimmed.outliers
    )
    return lib.xp.where(lib.asarray(is_barred), -math.inf, own)


def _with_tails(candidate: Candidate) -> tuple[Outcome, TailCheck]:
    """Values stay aside beyond a gap, or where the rest follow the family to their own extremes.

    Otherwise it is the family that is wrong, and not the data.
    """
    _, summary, ladder, gaps = candidate.evidence
    trimmed = candidate.trimmed
    lib = summary.lib
    ladder, suspects = map_arrays(lambda a: to_device(a, NUMPY), (ladder, gaps.count))
    check = check_tails(trimmed.fit, ladder, suspects)
    counts = trimmed.fit.n_outliers
    aside = np.stack([to_device(side, NUMPY) for side in counts], axis=-1)
    is_in_reach = (aside <= suspects[..., 0]) | (check.holds & ~_ends_short(trimmed, aside))
    if is_in_reach.all():
        return trimmed, check
    aside = np.where(is_in_reach, aside, suspects[..., 0])
    start = candidate.kept.start(summary)
    refit = bind(refit_without, lib, start.model)
    estimate, outliers = lib.call(
        refit, *start[1:], [lib.work(aside[..., at : at + 1]) for at in (0, 1)]
    )
    trimmed = outcome_of(summary, start.model, start.known, estimate, outliers)
    return trimmed, check_tails(trimmed.fit, ladder, suspects)


def _ends_short(trimmed: Outcome, aside: Array) -> Array:
    """Whether a shape gave the family a bound, which is then no reason to doubt a value."""
    fit = trimmed.fit
    ends = to_device(fit.ppf(np.reshape([0.0, 1.0], (2, *[1] * len(fit._shape())))), NUMPY)
    return np.moveaxis(np.abs(ends) < 1e300, 0, -1) & (aside > 0) & [False, bool(fit._shapes)]


def _nulls(
    candidates: Sequence[Candidate], outcomes: Sequence[Outcome], plan: Plan, rng: Seed
) -> list[list[Null]]:
    """Families whose nulls do not depend on their fits are simulated from the same draws."""
    teams: dict[tuple[int, int | None], list[int]] = {}
    for index, (candidate, outcome) in enumerate(zip(candidates, outcomes, strict=True)):
        sampling = candidate.evidence.summary.sampling
        is_alone = (
            sampling.truncation
            or sampling.covariance.depends_on_fit
            or plan.omit
            or outcome.estimate.coordinates
        )
        teams.setdefault((id(sampling), index if is_alone else None), []).append(index)
    found: dict[int, list[Null]] = {}
    for team in teams.values():
        summary = candidates[team[0]].evidence.summary
        nulls = nulls_for(summary, [outcomes[at] for at in team], plan.tested, plan.resamples, rng)[
            1
        ]
        found |= {index: nulls[2 * place : 2 * place + 2] for place, index in enumerate(team)}
    return [found[index] for index in range(len(candidates))]


def _rows(
    candidates: Sequence[Candidate], scores: list[Array], plan: Plan, rng: Seed
) -> list[ComparisonRow]:
    first = candidates[0].evidence.summary
    lib = first.lib
    xp = first.lib.xp
    dtype = first.lib.dtype_like(first.y)
    rows = []
    top = xp.max(xp.stack(scores), axis=0)
    checked: list[tuple[Outcome, TailCheck | None]] = [
        _with_tails(own) if xp.any(mine >= top - CONTENDING) else (own.trimmed, None)
        for own, mine in zip(candidates, scores, strict=True)
    ]
    for index, (trimmed, tails) in enumerate(checked):
        if plan.steadies and trimmed.fit.family in ("gev", "glo") and trimmed.estimate.coordinates:
            checked[index] = (
                steadied(candidates[index].evidence.summary, trimmed, MAXIMA, plan.steadies),
                tails,
            )
        if tails:
            penalty = lib.work(CONTRADICTED * np.sum(~tails.holds, axis=-1))
            scores[index] = scores[index] - xp.where(
                scores[index] >= top - CONTENDING, penalty, 0.0
            )
    weights = weights_of(lib, xp.stack(scores))
    shown = [own.trimmed if plan.omit else own.kept for own in candidates]
    for index, nulls in enumerate(_nulls(candidates, shown, plan, rng)):
        summary = candidates[index].evidence.summary
        weight = weights[index, ...]
        trimmed, tails = checked[index]
        inside = body = gof_test(lib, summary, shown[index], "in", plan.tested[0], nulls[0])
        outside = gof_test(lib, summary, shown[index], "out", plan.tested[1], nulls[1])
        if trimmed is not shown[index]:  # Setting a few values aside hardly changes this null.
            body = gof_test(lib, summary, trimmed, "in", plan.tested[0], nulls[0])
        merits = lib.output(scores[index], dtype), lib.output(weight, dtype)
        rows.append(
            ComparisonRow(inside, outside, *merits, trimmed.fit, body.pvalue, body.misfit, tails)
        )
    return rows


def _diagnostics(candidates: Sequence[Candidate], result: Comparison) -> Diagnostics:
    """Speak of the families that won, and of those that were asked for and could not be fitted."""
    winners = result._winners()
    common = candidates[0].evidence.summary.diagnostics
    named: dict[str, tuple[Any, list[str]]] = {}
    for index, row in enumerate(result.rows):
        best = row._best
        kinds = (FailedWarning, SharedRanksWarning)
        diagnostics = [own for own in row.fit.diagnostics if issubclass(own.category, kinds)]
        if np.ndim(winners) == 0 and winners == index:
            diagnostics += [
                d
                for d in best.diagnostics
                if result.adequate or d.category is not ManyOutliersWarning
            ]
            diagnostics += (
                row.out_of_sample.diagnostics if not any(map(int, best.n_outliers)) else ()
            )
            common = tuple(d for d in diagnostics if not issubclass(d.category, kinds[0])) + common
        if np.any(winners == index):
            common += beyond_support(candidates[index].evidence.summary, best, winners == index)
        for own in distinct(d for d in diagnostics if issubclass(d.category, kinds)):
            named.setdefault(own.message, (own, []))[1].append(row.family)
    for own, names in named.values():
        if len(names) == len(candidates):
            common += (own,)
        elif not result._tried_all and own.category is not SharedRanksWarning:
            common += (own._replace(_text=f"for {', '.join(names)}, {own._text}"),)
    return distinct(common)
