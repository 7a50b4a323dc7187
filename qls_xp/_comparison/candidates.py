"""Every family fitted and scored, with and without its outliers, from one selection.

Families that differ only in their standard quantiles are stacked, and go through as one array.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from qls_backends import HOST_BATCH, Array, ArrayLibrary, bind, map_arrays

from .._data.reader import Reader
from .._data.summary import Summary
from .._distribution.law import LOWER
from .._fit.design import member
from .._fit.from_summary import as_fitted, fit_summary, on_whole_sample, outliers_aside, refitted
from .._fit.solve import FREE, Outliers, WorkingFit
from .._qls.estimator import constant_design
from .._qls.model import Estimate, Model
from .._splice.gaps import Gaps
from .._splice.ladder import Ladder
from ..families._stacked import Stacked
from .averaging import FAR_SHARE
from .score import score


class Evidence(NamedTuple):
    """What one selection shows, and the reader that can count more."""

    reader: Reader
    summary: Summary
    ladder: Ladder
    gaps: Gaps


class Figures(NamedTuple):
    """What is worked out for every family, however poor."""

    kept: Estimate
    trimmed: Estimate
    outliers: Outliers
    score: Array
    reaches: Array


@dataclasses.dataclass
class Candidate:
    """A family's fit to all the values, and to those that it could have produced."""

    summary: Summary
    ladder: Ladder
    gaps: Gaps
    model: Model
    figures: Figures

    @cached_property
    def kept(self) -> WorkingFit:
        sampling = as_fitted(self.summary, self.model, self.model.levels, None)[1]
        return WorkingFit(self.model, self.figures.kept, sampling, known=FREE)

    @cached_property
    def trimmed(self) -> WorkingFit:
        return refitted(self.summary, self.kept, self.figures.trimmed, self.figures.outliers)


def candidates_from(evidence: Evidence, models: Sequence[Model]) -> list[Candidate]:
    """Fit and score each model. The data are read at most once more, to count the outliers."""
    reader, summary, ladder, gaps = evidence
    lib = summary.lib
    teams = _teams(summary, models)
    fits = [_fitted(summary, team) for team in teams]
    refits = outliers_aside(reader, summary, fits)
    by_model = {}
    for team, fit, (trimmed, outliers) in zip(teams, fits, refits, strict=True):
        start, y = on_whole_sample(summary, fit)
        scores = lib.call(bind(score, lib, fit.model), y, start.sampling, trimmed, outliers)
        reaches = lib.call(bind(reaches_of, lib, fit.model), trimmed)
        figures = Figures(fit.estimate, trimmed, outliers, scores, reaches)
        for index, model in enumerate(team):
            by_model[model] = _of_member(figures, index) if len(team) > 1 else figures
    return [Candidate(summary, ladder, gaps, model, by_model[model]) for model in models]


def reaches_of(lib: ArrayLibrary, model: Model, estimate: Estimate) -> Array:
    """Return the distances from a fitted law's median to its two far points, on a last axis."""
    shares = lib.work([FAR_SHARE, 0.5, 1 - FAR_SHARE])
    points = member(lib, model, estimate).tail_quantile(lib, shares, LOWER)
    return points[..., 1:] - points[..., :-1]


def _teams(summary: Summary, models: Sequence[Model]) -> list[list[Model]]:
    """Return the models that can be stacked together. A large batch would gain nothing by it."""
    can_stack = not summary.sampling.truncation and math.prod(summary.batch) <= HOST_BATCH
    teams: dict[object, list[Model]] = {}
    for model in dict.fromkeys(models):
        family = model.family
        is_alone = not can_stack or family.free_shapes or family.is_discrete
        teams.setdefault(model if is_alone else (family.transform, family.linear), []).append(model)
    return list(teams.values())


def _fitted(summary: Summary, team: list[Model]) -> WorkingFit:
    """Fit one family, or several without shapes at once, along a new first axis."""
    if len(team) == 1:
        return fit_summary(summary, team[0])
    if summary.sampling.is_plain:
        for model in team:
            constant_design(model)  # It refuses a faulty family under its own name.
    family = Stacked(tuple(model.family for model in team), len(summary.batch))
    status = summary.lib.xp.broadcast_to(summary.status, (len(team), *summary.batch))
    stacked = dataclasses.replace(team[0], family=family, shapes=())
    fit = fit_summary(summary._replace(status=status), stacked)
    loc = summary.lib.xp.broadcast_to(fit.estimate.loc, fit.estimate.scale.shape)  # If it is fixed.
    return fit._replace(estimate=fit.estimate._replace(loc=loc))


def _of_member(figures: Figures, index: int) -> Figures:
    return map_arrays(lambda array: array[index, ...], figures)
