"""From fitted candidates to the rows of a comparison: their tails, weights and tests."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qls_backends import NUMPY, Array, Deferred, Seed, bind, map_arrays, to_device

from .._data.summary import QuantileRequest
from .._fit.from_summary import as_result, on_whole_sample, refitted, with_prior
from .._fit.outliers import refit_without
from .._fit.result import Fit, model_of
from .._fit.solve import WorkingFit
from .._inference.goodness_of_fit import gof_test, nulls_for
from .._inference.goodness_result import GoodnessOfFit
from .._present.batch import shape_of
from .._qls.levels import Levels
from .._qls.model import Model
from .._qls.statistics import Null
from .averaging import wild_families
from .candidates import Candidate, reaches_of
from .row import ComparisonRow
from .score import weights_of
from .tail_check import TailCheck, check_tails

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
    defers: bool = False  # Whether a family that did not win is tested only when that is asked for.


class Entry:
    """One family's part of a comparison. Each piece is worked out when it is first needed."""

    def __init__(self, candidate: Candidate, contest: Contest, is_contender: bool) -> None:
        self.candidate = candidate
        self.contest = contest
        self.nulls: Deferred[list[Null]]  # In sample and out of it.
        self.tails: TailCheck | None = None
        self._checked: WorkingFit | None = None
        if is_contender:
            self._checked, self.tails = _with_tails(candidate)

    @property
    def shown(self) -> WorkingFit:
        return self.candidate.trimmed if self.contest.omit else self.candidate.kept

    @functools.cached_property
    def best(self) -> WorkingFit:
        fit = self._checked or self.candidate.trimmed
        is_of_maxima = fit.model.family.name in ("gev", "glo") and fit.estimate.coordinates
        if self.contest.has_prior and is_of_maxima:
            return with_prior(self.candidate.summary.lib, fit, MAXIMA)
        return fit

    @functools.cached_property
    def best_fit(self) -> Fit:
        return as_result(self.candidate.summary, self.best)

    @functools.cached_property
    def tests(self) -> tuple[GoodnessOfFit, GoodnessOfFit, GoodnessOfFit]:
        """The row's two tests, and that of the best fit in sample."""
        summary = self.candidate.summary
        test = functools.partial(gof_test, summary.lib, summary)
        inner, outer = self.contest.tested
        null_in, null_out = self.nulls.value
        fit = as_result(summary, self.shown)
        inside = test(self.shown, fit, "in", inner, null_in)
        outside = test(self.shown, fit, "out", outer, null_out)
        # A few values set aside hardly change the null.
        return inside, outside, test(self.best, self.best_fit, "in", inner, null_in)

    def reaches(self) -> Array:
        if self._checked is None:
            return self.candidate.figures.reaches
        lib = self.candidate.summary.lib
        return lib.call(bind(reaches_of, lib, self.best.model), self.best.estimate)


def rows_for(
    candidates: Sequence[Candidate], scores: Sequence[Array], contest: Contest, rng: Seed
) -> list[ComparisonRow]:
    """Check the contenders' tails, weigh the families, and test each."""
    first = candidates[0].summary
    lib = first.lib
    xp = lib.xp
    stacked = xp.stack(list(scores))
    contending = lib.to_host(stacked >= xp.max(stacked, axis=0) - CONTENDING)
    entries = [
        Entry(candidate, contest, bool(is_contender.any()))
        for candidate, is_contender in zip(candidates, contending, strict=True)
    ]
    contradicted = np.zeros(contending.shape)
    for index, entry in enumerate(entries):
        if entry.tails:
            contradicted[index] = contending[index] * np.sum(~entry.tails.holds, axis=-1)
    stacked = stacked - lib.work(CONTRADICTED * contradicted)
    weights = weights_of(lib, stacked)
    is_wild = wild_families(lib, xp.stack([entry.reaches() for entry in entries]), weights)

    # A generator's draws depend on when they are taken, and a seed's do not.
    defers = contest.defers and (rng is None or isinstance(rng, int))
    winners = set(np.ravel(lib.to_host(stacked).argmax(axis=0)).tolist())
    waits = [defers and index not in winners for index in range(len(entries))]
    _share_nulls(entries, waits, rng)
    dtype = lib.dtype_like(first.y)
    return [
        ComparisonRow(
            score=lib.output(stacked[index, ...], dtype),
            weight=lib.output(weights[index, ...], dtype),
            _tails=entry.tails,
            _is_wild=is_wild[index, ...],
            **_tested(entry, waits[index]),
        )
        for index, entry in enumerate(entries)
    ]


def _tested(entry: Entry, waits: bool) -> dict[str, Any]:
    """Return a row's fits and tests. Those that wait must find the data's device by themselves."""
    summary = entry.candidate.summary
    parts: dict[str, Callable[[], Any]] = {
        "in_sample": lambda: entry.tests[0],
        "out_of_sample": lambda: entry.tests[1],
        "_trimmed": lambda: entry.best_fit,
        "_trimmed_pvalue": lambda: entry.tests[2].pvalue,
        "_trimmed_misfit": lambda: entry.tests[2].misfit,
    }

    def later(part: Callable[[], Any]) -> Any:
        with summary.home.scope(), np.errstate(all="ignore"):
            return summary.to_input_device(part())

    return {
        name: Deferred(functools.partial(later, part)) if waits else part()
        for name, part in parts.items()
    }


def _share_nulls(entries: Sequence[Entry], waits: Sequence[bool], rng: Seed) -> None:
    """Families whose nulls do not depend on their fits are simulated from the same draws."""
    teams: dict[object, list[Entry]] = {}
    for entry, is_waiting in zip(entries, waits, strict=True):
        sampling = entry.candidate.summary.sampling
        is_alone = (
            sampling.truncation
            or sampling.covariance.depends_on_fit
            or entry.contest.omit
            or entry.candidate.model.family.free_shapes
        )
        teams.setdefault(entry if is_alone else (id(sampling), is_waiting), []).append(entry)
    for team in teams.values():
        nulls = Deferred(functools.partial(_simulated, team, rng))
        for place, entry in enumerate(team):
            entry.nulls = Deferred(functools.partial(_pair_at, nulls, place))


def _simulated(team: Sequence[Entry], rng: Seed) -> list[Null]:
    contest = team[0].contest
    fits = [entry.shown for entry in team]
    return nulls_for(team[0].candidate.summary, fits, contest.tested, contest.resamples, rng)[1]


def _pair_at(nulls: Deferred[list[Null]], place: int) -> list[Null]:
    return nulls.value[2 * place : 2 * place + 2]


def _with_tails(candidate: Candidate) -> tuple[WorkingFit, TailCheck]:
    """Values stay aside beyond a gap, or where the rest follow the family to their own extremes.

    Otherwise it is the family that is wrong, and not the data.
    """
    summary = candidate.summary
    lib = summary.lib
    ladder, suspects = map_arrays(
        lambda a: to_device(a, NUMPY), (candidate.ladder, candidate.gaps.count)
    )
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
    ends = to_device(fit.ppf(np.reshape([0.0, 1.0], (2, *[1] * len(shape_of(fit))))), NUMPY)
    return (
        np.moveaxis(np.abs(ends) < 1e300, 0, -1)
        & (aside > 0)
        & [False, bool(model_of(fit).family.free_shapes)]
    )
