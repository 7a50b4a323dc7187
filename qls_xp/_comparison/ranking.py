"""Several families fitted, tested and scored from one selection."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qls_backends import (
    NUMPY,
    Axis,
    Data,
    Dims,
    Keys,
    Seed,
    on_its_device,
    to_device,
)

from .._common.checks import NanPolicy, OutlierPolicy
from .._data.counts import as_counts, look_like_counts
from .._data.reader import Reader, reader_for
from .._data.summary import Layout
from .._diagnostics.diagnostic import Diagnostic, Diagnostics, distinct, emit_warnings, prefixed
from .._diagnostics.status import causes
from .._fit.from_summary import (
    omits_outliers,
    shared_ranks,
)
from .._inference.goodness_of_fit import request_for_test
from .._inference.null import levels_to_test
from .._inference.replicates import resample_count
from .._inference.support import beyond_support
from .._qls.levels import LevelsLike, union
from .._qls.model import make_model
from .._splice.gaps import find_gaps
from .._splice.ladder import LADDER, ladder_of
from ..families._lookup import AUTO, COUNTS, NAMED, FamilyLike
from ..warnings import FailedWarning, ManyOutliersWarning, SharedRanksWarning
from .candidates import Candidate, Evidence, candidates_from
from .judging import Contest, rows_for
from .result import Comparison, ranked, winners_of
from .row import ComparisonRow, best_fit

DEFAULT_FAMILIES = ("cauchy", "gumbel", "laplace", "logistic", "normal")
RESAMPLES = 9999
AUTO_RESAMPLES = 999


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


@np.errstate(all="ignore")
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
    candidates = candidates_from(main, models)
    scores = [candidate.figures.score for candidate in candidates]
    if apart:
        lib = main.summary.lib
        folded = candidates_from(evidence_from(Reader(x, layout, True), contest), apart)
        candidates += folded
        scores += [lib.xp.where(lib.asarray(is_signed), -math.inf, c.figures.score) for c in folded]
    rows = rows_for(candidates, scores, contest, rng)
    result = Comparison(ranked(rows), contest.is_auto, (main.ladder, main.gaps))
    by_row = dict(zip(rows, candidates, strict=True))
    return result._replace(_diagnostics=_diagnostics(by_row, result, contest.is_auto))


def _diagnostics(
    candidates: dict[ComparisonRow, Candidate], result: Comparison, is_auto: bool
) -> Diagnostics:
    """Speak of the families that won, and of those that were asked for and could not be fitted."""
    winners = winners_of(result)
    of_fitting = FailedWarning, SharedRanksWarning
    common = next(iter(candidates.values())).summary.diagnostics
    named: dict[str, tuple[Diagnostic, list[str]]] = {}
    for row, candidate in candidates.items():
        has_won = winners == result.rows.index(row)
        diagnostics = _of_fitting(candidate)
        if np.ndim(has_won) == 0 and has_won:
            diagnostics += _of_the_winner(row, result.adequate)
            common = (
                *(d for d in diagnostics if not issubclass(d.category, FailedWarning)),
                *common,
            )
        if np.any(has_won):
            common += beyond_support(candidate.summary, best_fit(row), has_won)
        for diagnostic in distinct(d for d in diagnostics if issubclass(d.category, of_fitting)):
            names = named.setdefault(diagnostic.message, (diagnostic, []))[1]
            names.append(candidate.model.family.name)
    for diagnostic, names in named.values():
        if len(names) == len(candidates):
            common += (diagnostic,)
        elif not is_auto and diagnostic.category is not SharedRanksWarning:
            common += (prefixed(diagnostic, f"for {', '.join(names)}, "),)
    return distinct(common)


def _of_fitting(candidate: Candidate) -> Diagnostics:
    """Return why a family could not be fitted, and whether its levels share ranks."""
    summary = candidate.summary
    found = causes(summary.lib, candidate.figures.kept.status)
    failures = tuple(one for one in found if issubclass(one.category, FailedWarning))
    return failures + shared_ranks(candidate.model.levels, summary.sampling)


def _of_the_winner(row: ComparisonRow, is_adequate: bool) -> Diagnostics:
    best = best_fit(row)
    own = (
        one for one in best.diagnostics if is_adequate or one.category is not ManyOutliersWarning
    )
    return (*own, *(() if any(map(int, best.n_outliers)) else row.out_of_sample.diagnostics))
