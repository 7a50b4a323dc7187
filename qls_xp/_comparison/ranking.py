"""Several families fitted, tested and scored from one selection."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qls_backends import (
    NUMPY,
    Array,
    ArrayLibrary,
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

from .._common.checks import NanPolicy, OutlierPolicy
from .._data.counts import as_counts, look_like_counts, reader_for
from .._data.reader import Reader
from .._data.summary import Layout, QuantileRequest, Summary
from .._diagnostics.diagnostic import Diagnostics, distinct, emit_warnings
from .._distribution.law import LOWER
from .._fit.design import member
from .._fit.from_summary import (
    as_result,
    fit_summary,
    omits_outliers,
    on_whole_sample,
    refitted,
    with_prior,
    without_outliers,
)
from .._fit.outliers import refit_without
from .._fit.result import Fit
from .._fit.solve import WorkingFit
from .._inference.goodness_of_fit import gof_test, nulls_for, request_for_test
from .._inference.null import levels_to_test
from .._inference.replicates import resample_count
from .._inference.support import beyond_support
from .._qls.levels import Levels, LevelsLike, union
from .._qls.model import Estimate, Model, make_model
from .._qls.statistics import Null
from .._splice.gaps import Gaps, find_gaps
from .._splice.ladder import LADDER, Ladder, ladder_of
from ..families._lookup import AUTO, COUNTS, NAMED, FamilyLike
from ..warnings import FailedWarning, ManyOutliersWarning, SharedRanksWarning
from .averaging import FAR_SHARE, wild_families
from .result import Comparison, ranked
from .row import ComparisonRow
from .score import score, weights_of
from .tail_check import TailCheck, check_tails

DEFAULT_FAMILIES = ("cauchy", "gumbel", "laplace", "logistic", "normal")
RESAMPLES = 9999
AUTO_RESAMPLES = 999
MAXIMA = (("xi", 0.0, 0.2),)  # A prior that suits the shapes of annual maxima.
CONTRADICTED = 4.0  # What a tail that the data contradict costs a score.
CONTENDING = 12.0  # A family further behind the best has no weight, and its tails are not checked.


class Contest(NamedTuple):
    """Which families are compared, and how."""

    models: list[Model]
    tested: tuple[Levels, Levels]  # In sample and out of it.
    request: QuantileRequest
    resamples: int
    is_auto: bool
    omit: bool
    has_prior: bool = False  # Whether the extreme value families get `MAXIMA`.


class Evidence(NamedTuple):
    """What one selection shows, and the reader that can count more."""

    reader: Reader
    summary: Summary
    ladder: Ladder
    gaps: Gaps


class Candidate(NamedTuple):
    """A family's fit to all the values, and to those that it could have produced."""

    evidence: Evidence
    kept: WorkingFit
    trimmed: WorkingFit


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
    nan_policy: NanPolicy = "propagate",
    outlier_policy: OutlierPolicy = "keep",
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
    x, levels, out_levels, rng, axis, dim, by, nan_policy
        As in `goodness_of_fit`.

    Returns
    -------
    Comparison
        Its rows are the families, best first.

    Examples
    --------
    >>> x = np.random.default_rng(0).laplace(size=5000)
    >>> qls.compare(x, rng=0).best.family
    'laplace'
    """
    contest = contest_for(families, levels, out_levels, n_resamples, outlier_policy)
    layout = Layout(axis, dim, by, nan_policy)
    evidence = evidence_from(
        reader_for(x, layout, [model.family for model in contest.models]), contest
    )
    evidence, contest = with_counts(x, layout, evidence, contest)
    result = compared(x, layout, evidence, contest, rng)
    emit_warnings(result.diagnostics)
    return evidence.summary.to_input_device(result)


def contest_for(
    families: Any,
    levels: LevelsLike,
    out_levels: LevelsLike,
    n_resamples: int | None,
    outlier_policy: OutlierPolicy,
) -> Contest:
    """Check a user's arguments, and work out the one selection that serves every family."""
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
    return Contest(models, tested, request, resample_count(count), is_auto, omit)


def evidence_from(reader: Reader, contest: Contest) -> Evidence:
    summary = reader.summary(contest.request)
    if summary.lib.is_traced(summary.y):
        raise TypeError(
            "compare cannot rank while x is traced; use goodness_of_fit for each family"
        )
    ladder = ladder_of(summary)
    return Evidence(reader, summary, ladder, find_gaps(reader, summary, ladder))


def with_counts(
    x: Data, layout: Layout, evidence: Evidence, contest: Contest
) -> tuple[Evidence, Contest]:
    """For "auto", small whole numbers are read as counts, and those families are tried too."""
    if not (contest.is_auto and look_like_counts(x, layout, evidence.summary)):
        return evidence, contest
    contest = contest._replace(
        models=[*(make_model(name, contest.models[0].levels) for name in COUNTS), *contest.models]
    )
    return evidence_from(Reader(as_counts(x, layout), layout), contest), contest


def compared(x: Data, layout: Layout, main: Evidence, contest: Contest, rng: Seed) -> Comparison:
    """Where no value is negative, |x| is x. Otherwise a folded family cannot be that of x."""
    is_signed = to_device(main.summary.y[..., 0], NUMPY) < 0
    models = contest.models
    apart = [model for model in models if model.family.transform.absolute and is_signed.any()]
    models = [model for model in models if model not in apart]
    if contest.is_auto:
        lowest = to_device(main.summary.at(contest.tested[0])[0][..., 0], NUMPY)
        models = [
            m for m in models if not m.family.transform.excludes(lowest).all() or not lowest.size
        ]
        apart = []
    candidates = _candidates(main, models)
    if apart:
        candidates += _candidates(evidence_from(Reader(x, layout, True), contest), apart)
    with np.errstate(all="ignore"):
        scores = [
            _score(candidate, is_signed & (candidate.evidence is not main))
            for candidate in candidates
        ]
        rows = _rows(candidates, scores, contest, rng)
    result = Comparison(tuple(rows), contest.is_auto, (main.ladder, main.gaps))
    return result._replace(rows=ranked(rows), _diagnostics=_diagnostics(candidates, result))


def _candidates(evidence: Evidence, models: Sequence[Model]) -> list[Candidate]:
    kept = [fit_summary(evidence.summary, model) for model in models]
    trimmed = without_outliers(evidence.reader, evidence.summary, kept)
    return [Candidate(evidence, *pair) for pair in zip(kept, trimmed, strict=True)]


def _score(candidate: Candidate, is_barred: Array) -> Array:
    summary = candidate.evidence.summary
    trimmed = candidate.trimmed
    lib = summary.lib
    start, y = on_whole_sample(summary, trimmed)
    value = lib.call(
        bind(score, lib, start.model), y, start.sampling, trimmed.estimate, trimmed.outliers
    )
    return lib.xp.where(lib.asarray(is_barred), -math.inf, value)


def _with_tails(candidate: Candidate) -> tuple[WorkingFit, TailCheck]:
    """Values stay aside beyond a gap, or where the rest follow the family to their own extremes.

    Otherwise it is the family that is wrong, and not the data.
    """
    _, summary, ladder, gaps = candidate.evidence
    lib = summary.lib
    ladder, suspects = map_arrays(lambda a: to_device(a, NUMPY), (ladder, gaps.count))
    fit = as_result(summary, candidate.trimmed)
    check = check_tails(fit, ladder, suspects)
    aside = np.stack([to_device(side, NUMPY) for side in fit.n_outliers], axis=-1)
    is_in_reach = (aside <= suspects[..., 0]) | (check.holds & ~_ends_short(fit, aside))
    if is_in_reach.all():
        return candidate.trimmed, check
    aside = np.where(is_in_reach, aside, suspects[..., 0])
    counts = [lib.work(aside[..., side : side + 1]) for side in (0, 1)]
    refit = lib.call(bind(refit_without, lib), *on_whole_sample(summary, candidate.kept), counts)
    trimmed = refitted(summary, candidate.kept, *refit)
    return trimmed, check_tails(as_result(summary, trimmed), ladder, suspects)


def _ends_short(fit: Fit, aside: Array) -> Array:
    """Whether a shape gave the family a bound, which is then no reason to doubt a value."""
    ends = to_device(fit.ppf(np.reshape([0.0, 1.0], (2, *[1] * len(fit._shape())))), NUMPY)
    return np.moveaxis(np.abs(ends) < 1e300, 0, -1) & (aside > 0) & [False, bool(fit._shapes)]


def _nulls(
    candidates: Sequence[Candidate], fits: Sequence[WorkingFit], contest: Contest, rng: Seed
) -> list[list[Null]]:
    """Families whose nulls do not depend on their fits are simulated from the same draws."""
    teams: dict[tuple[int, int | None], list[int]] = {}
    for index, (candidate, fit) in enumerate(zip(candidates, fits, strict=True)):
        sampling = candidate.evidence.summary.sampling
        is_alone = (
            sampling.truncation
            or sampling.covariance.depends_on_fit
            or contest.omit
            or fit.estimate.coordinates
        )
        teams.setdefault((id(sampling), index if is_alone else None), []).append(index)
    by_candidate: dict[int, list[Null]] = {}
    for team in teams.values():
        summary = candidates[team[0]].evidence.summary
        nulls = nulls_for(
            summary, [fits[at] for at in team], contest.tested, contest.resamples, rng
        )[1]
        by_candidate |= {
            index: nulls[2 * place : 2 * place + 2] for place, index in enumerate(team)
        }
    return [by_candidate[index] for index in range(len(candidates))]


def _rows(
    candidates: Sequence[Candidate], scores: list[Array], contest: Contest, rng: Seed
) -> list[ComparisonRow]:
    """Check the contenders' tails, weigh the families, and test each."""
    first = candidates[0].evidence.summary
    lib = first.lib
    xp = lib.xp
    dtype = lib.dtype_like(first.y)
    top = xp.max(xp.stack(scores), axis=0)
    best_fits = []
    checks: list[TailCheck | None] = []
    for index, candidate in enumerate(candidates):
        is_contender = scores[index] >= top - CONTENDING
        best, check = _with_tails(candidate) if xp.any(is_contender) else (candidate.trimmed, None)
        if check:
            penalty = lib.work(CONTRADICTED * np.sum(~check.holds, axis=-1))
            scores[index] = scores[index] - xp.where(is_contender, penalty, 0.0)
        if (
            contest.has_prior
            and best.model.family.name in ("gev", "glo")
            and best.estimate.coordinates
        ):
            best = with_prior(lib, best, MAXIMA)
        best_fits.append(best)
        checks.append(check)
    weights = weights_of(lib, xp.stack(scores))
    reaches = xp.stack(
        [lib.call(bind(_reaches, lib, fit.model), fit.estimate) for fit in best_fits]
    )
    is_wild = wild_families(lib, reaches, weights)
    shown = [candidate.trimmed if contest.omit else candidate.kept for candidate in candidates]
    rows = []
    for index, (null_in, null_out) in enumerate(_nulls(candidates, shown, contest, rng)):
        summary = candidates[index].evidence.summary
        fit = trimmed = as_result(summary, shown[index])
        inside = body = gof_test(lib, summary, shown[index], fit, "in", contest.tested[0], null_in)
        outside = gof_test(lib, summary, shown[index], fit, "out", contest.tested[1], null_out)
        if best_fits[index] is not shown[index]:  # A few values set aside hardly change the null.
            trimmed = as_result(summary, best_fits[index])
            body = gof_test(
                lib, summary, best_fits[index], trimmed, "in", contest.tested[0], null_in
            )
        rows.append(
            ComparisonRow(
                in_sample=inside,
                out_of_sample=outside,
                score=lib.output(scores[index], dtype),
                weight=lib.output(weights[index, ...], dtype),
                _trimmed=trimmed,
                _trimmed_pvalue=body.pvalue,
                _trimmed_misfit=body.misfit,
                _tails=checks[index],
                _is_wild=is_wild[index, ...],
            )
        )
    return rows


def _reaches(lib: ArrayLibrary, model: Model, estimate: Estimate) -> Array:
    """Return the distances from a fitted law's median to its two far points, on a last axis."""
    points = member(lib, model, estimate).tail_quantile(
        lib, lib.work([FAR_SHARE, 0.5, 1 - FAR_SHARE]), LOWER
    )
    return points[..., 1:] - points[..., :-1]


def _diagnostics(candidates: Sequence[Candidate], result: Comparison) -> Diagnostics:
    """Speak of the families that won, and of those that were asked for and could not be fitted."""
    winners = result._winners()
    common = candidates[0].evidence.summary.diagnostics
    named: dict[str, tuple[Any, list[str]]] = {}
    for index, row in enumerate(result.rows):
        best = row._best
        kinds = (FailedWarning, SharedRanksWarning)
        diagnostics = [
            diagnostic
            for diagnostic in row.fit.diagnostics
            if issubclass(diagnostic.category, kinds)
        ]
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
        for diagnostic in distinct(d for d in diagnostics if issubclass(d.category, kinds)):
            named.setdefault(diagnostic.message, (diagnostic, []))[1].append(row.family)
    for diagnostic, names in named.values():
        if len(names) == len(candidates):
            common += (diagnostic,)
        elif not result._tried_all and diagnostic.category is not SharedRanksWarning:
            common += (diagnostic._replace(_text=f"for {', '.join(names)}, {diagnostic._text}"),)
    return distinct(common)
