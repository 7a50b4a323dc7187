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
    moved,
    on_its_device,
)

from .._common.levels import Levels, LevelsLike, union
from .._diagnostics.diagnostic import Diagnostics, announce, distinct
from .._estimation.gaps import Gaps, find_gaps
from .._estimation.model import Model, make_model
from .._estimation.outcome import (
    Outcome,
    fit_summary,
    omits_outliers,
    outcome_of,
    steadied,
    without_outliers,
)
from .._estimation.outliers import refit_without
from .._inference.goodness_of_fit import judge, nulls_for, wanted_for_test
from .._inference.null import Null, levels_to_test
from .._inference.replicates import resample_count
from .._inference.support import beyond_support
from .._observation.counts import as_counts, look_like_counts, reader_for
from .._observation.reader import Reader
from .._summary.ladder import LADDER, Ladder, ladder_of
from .._summary.summary import Layout, Summary, Wanted
from ..families._lookup import AUTO, COUNTS, NAMED, FamilyLike
from ..warnings import FailedWarning, ManyOutliersWarning, SharedRanksWarning
from .result import Comparison, ComparisonRow, ranked
from .score import score, weights_of
from .tail_check import TailCheck, check_tails

DEFAULT_FAMILIES = ("cauchy", "gumbel", "laplace", "logistic", "normal")
RESAMPLES, AUTO_RESAMPLES = 9999, 999
MAXIMA = {"xi": (0.0, 0.2)}  # The shapes of annual maxima.
CONTRADICTED = 4.0  # What a tail that the data contradict costs a score.
CONTENDING = 12.0  # A family further behind the best has no weight, and its tails are not checked.


class Plan(NamedTuple):
    models: list[Model]
    tested: tuple[Levels, Levels]  # In sample and out of it.
    wanted: Wanted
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
    announce(result.diagnostics)
    return evidence.summary.at_home(result)


def plan_for(
    families: Any,
    levels: LevelsLike,
    out_levels: LevelsLike,
    n_resamples: int | None,
    outlier_policy: str,
) -> Plan:
    is_auto, omit = isinstance(families, str) and families == "auto", omits_outliers(outlier_policy)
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
    wanted = wanted_for_test(models[0], tested[1], levels, out_levels)
    wanted = wanted._replace(
        levels=union(wanted.levels, LADDER), probed=wanted.levels, counts_next=True
    )
    return Plan(models, tested, wanted, resample_count(count), is_auto, omit)


def evidence_from(reader: Reader, plan: Plan) -> Evidence:
    summary = reader.summary(plan.wanted)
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
    is_signed, models = moved(main.summary.y[..., 0], NUMPY) < 0, plan.models
    apart = [model for model in models if model.family.transform.absolute and is_signed.any()]
    models = [model for model in models if model not in apart]
    if plan.is_auto:
        lowest = moved(main.summary.at(plan.tested[0])[0][..., 0], NUMPY)
        models, apart = (
            [m for m in models if not m.family.transform.excludes(lowest).all() or not lowest.size],
            [],
        )
    candidates = _candidates(main, models)
    if apart:
        candidates += _candidates(evidence_from(Reader(x, layout, True), plan), apart)
    with np.errstate(all="ignore"):
        scores = [_score(own, is_signed & (own.evidence is not main)) for own in candidates]
        rows = _rows(candidates, scores, plan, rng)
    result = Comparison(tuple(rows), plan.is_auto, (main.ladder, main.gaps))
    return result._replace(rows=ranked(rows), _noticed=_noticed(candidates, result))


def _candidates(evidence: Evidence, models: Sequence[Model]) -> list[Candidate]:
    kept = [fit_summary(evidence.summary, model) for model in models]
    trimmed = without_outliers(evidence.reader, evidence.summary, kept)
    return [Candidate(evidence, *pair) for pair in zip(kept, trimmed, strict=True)]


def _score(candidate: Candidate, is_barred: Array) -> Array:
    summary, trimmed = candidate.evidence.summary, candidate.trimmed
    lib, start = summary.lib, trimmed.start(summary)
    own = lib.call(
        bind(score, lib, start.model), start.y, start.frame, trimmed.estimate, trimmed.outliers
    )
    return lib.xp.where(lib.asarray(is_barred), -math.inf, own)


def _with_tails(candidate: Candidate) -> tuple[Outcome, TailCheck]:
    """Values stay aside beyond a gap, or where the rest follow the family to their own extremes.

    Otherwise it is the family that is wrong, and not the data.
    """
    (_, summary, ladder, gaps), trimmed = candidate.evidence, candidate.trimmed
    lib, (ladder, suspects) = (
        summary.lib,
        map_arrays(lambda a: moved(a, NUMPY), (ladder, gaps.count)),
    )
    check, counts = check_tails(trimmed.fit, ladder, suspects), trimmed.fit.n_outliers
    aside = np.stack([moved(side, NUMPY) for side in counts], axis=-1)
    is_in_reach = (aside <= suspects[..., 0]) | (check.holds & ~_ends_short(trimmed, aside))
    if is_in_reach.all():
        return trimmed, check
    aside, start = np.where(is_in_reach, aside, suspects[..., 0]), candidate.kept.start(summary)
    refit = bind(refit_without, lib, start.model)
    estimate, outliers = lib.call(
        refit, *start[1:], [lib.work(aside[..., at : at + 1]) for at in (0, 1)]
    )
    trimmed = outcome_of(summary, start.model, start.known, estimate, outliers)
    return trimmed, check_tails(trimmed.fit, ladder, suspects)


def _ends_short(trimmed: Outcome, aside: Array) -> Array:
    """Whether a shape gave the family a bound, which is then no reason to doubt a value."""
    fit = trimmed.fit
    ends = moved(fit.ppf(np.reshape([0.0, 1.0], (2, *[1] * len(fit._shape())))), NUMPY)
    return np.moveaxis(np.abs(ends) < 1e300, 0, -1) & (aside > 0) & [False, bool(fit._shapes)]


def _nulls(
    candidates: Sequence[Candidate], outcomes: Sequence[Outcome], plan: Plan, rng: Seed
) -> list[list[Null]]:
    """Families whose nulls do not depend on their fits are simulated from the same draws."""
    teams: dict[tuple[int, int | None], list[int]] = {}
    for index, (candidate, outcome) in enumerate(zip(candidates, outcomes, strict=True)):
        frame = candidate.evidence.summary.frame
        is_alone = (
            frame.unseen or frame.noise.depends_on_fit or plan.omit or outcome.estimate.coordinates
        )
        teams.setdefault((id(frame), index if is_alone else None), []).append(index)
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
    lib, xp, dtype, rows = first.lib, first.lib.xp, first.lib.dtype_like(first.y), []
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
        summary, weight = candidates[index].evidence.summary, weights[index, ...]
        trimmed, tails = checked[index]
        inside = body = judge(lib, summary, shown[index], "in", plan.tested[0], nulls[0])
        outside = judge(lib, summary, shown[index], "out", plan.tested[1], nulls[1])
        if trimmed is not shown[index]:  # Setting a few values aside hardly changes this null.
            body = judge(lib, summary, trimmed, "in", plan.tested[0], nulls[0])
        merits = lib.output(scores[index], dtype), lib.output(weight, dtype)
        rows.append(
            ComparisonRow(inside, outside, *merits, trimmed.fit, body.pvalue, body.misfit, tails)
        )
    return rows


def _noticed(candidates: Sequence[Candidate], result: Comparison) -> Diagnostics:
    """Speak of the families that won, and of those that were asked for and could not be fitted."""
    winners, common = result._winners(), candidates[0].evidence.summary.diagnostics
    named: dict[str, tuple[Any, list[str]]] = {}
    for index, row in enumerate(result.rows):
        best, kinds = row._best, (FailedWarning, SharedRanksWarning)
        noticed = [own for own in row.fit.diagnostics if issubclass(own.category, kinds)]
        if np.ndim(winners) == 0 and winners == index:
            noticed += [
                d
                for d in best.diagnostics
                if result.adequate or d.category is not ManyOutliersWarning
            ]
            noticed += row.out_of_sample.diagnostics if not any(map(int, best.n_outliers)) else ()
            common = tuple(d for d in noticed if not issubclass(d.category, kinds[0])) + common
        if np.any(winners == index):
            common += beyond_support(candidates[index].evidence.summary, best, winners == index)
        for own in distinct(d for d in noticed if issubclass(d.category, kinds)):
            named.setdefault(own.message, (own, []))[1].append(row.family)
    for own, names in named.values():
        if len(names) == len(candidates):
            common += (own,)
        elif not result._tried_all and own.category is not SharedRanksWarning:
            common += (own._replace(_text=f"for {', '.join(names)}, {own._text}"),)
    return distinct(common)
