"""Several families fitted, tested and scored from one selection."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qls_backends import NUMPY, Axis, bind, dtype_like, moved, on_its_device

from .._common.status import AT_BOUNDARY, CAUSES, report
from .._estimate.fitting import Outcome, fit_reading, omits_outliers, without_outliers
from .._estimate.model import Model, make_model
from .._sample.levels import Levels
from .._sample.reading import Layout, Reading
from .._sample.recorded import read
from ..families._lookup import NAMED
from .assumptions import order_notes, support_notes
from .comparison import Comparison, ComparisonRow, ranked
from .goodness_of_fit import judge, nulls_for, wanted_for_test
from .null import Null, levels_to_test
from .replicates import resample_count
from .score import score, weights_of

DEFAULT_FAMILIES = ("cauchy", "gumbel", "laplace", "logistic", "normal")
RESAMPLES, AUTO_RESAMPLES = 9999, 999


class Candidate(NamedTuple):
    reading: Reading
    tested: Outcome  # The fit that the row shows.
    trimmed: Outcome


@on_its_device
def compare(
    x: Any,
    families: Sequence[Any] | None = None,
    *,
    levels: Any = None,
    out_levels: Any = None,
    n_resamples: int | None = None,
    rng: Any = None,
    axis: Axis = 0,
    dim: Any = None,
    by: Any = None,
    nan_policy: str = "propagate",
    outlier_policy: str = "keep",
) -> Comparison:
    """Fit and test several families, rank them by score, and say whether the best one fits.

    The score is the likelihood of the selected order statistics, with gross outliers set aside,
    less a penalty for each parameter.

    Parameters
    ----------
    families : a sequence of families, or "auto"
        The default is cauchy, gumbel, laplace, logistic and normal. "auto" takes every
        built-in family that suits the signs of the data.
    n_resamples : int; by default 9,999, and 999 for "auto"
    outlier_policy : {"keep", "omit"}
        For the rows' fits and tests. The scores and ``best`` always set outliers aside.

    The other parameters are those of `goodness_of_fit`.

    Examples
    --------
    >>> x = np.random.default_rng(0).laplace(size=5000)
    >>> qls.compare(x, rng=0).best.family
    'laplace'
    """
    is_auto, omit = isinstance(families, str) and families == "auto", omits_outliers(outlier_policy)
    models = [make_model(family, levels) for family in _listed(families, is_auto, levels)]
    if not models:
        raise ValueError("families is empty; name some, or leave it out for the default five")
    count = resample_count(
        (AUTO_RESAMPLES if is_auto else RESAMPLES) if n_resamples is None else n_resamples
    )
    for model in models:
        tested = levels_to_test(model, "in", None), levels_to_test(model, "out", out_levels)
    wanted = wanted_for_test(models[0], tested[1], levels, out_levels)
    layout = Layout(axis, dim, by, nan_policy)
    folded = [model.family.fitted_to == "abs" for model in models]
    reading = read(x, wanted._replace(absolute=all(folded)), layout)
    if reading.lib.is_traced(reading.y):
        raise TypeError(
            "compare cannot rank while x is traced; use goodness_of_fit for each family"
        )
    # Where no value is negative, |x| is x. Otherwise a folded family cannot be that of x.
    is_signed = _lowest(reading) < 0
    if is_auto:
        is_positive = (moved(reading.at(tested[0])[0][..., 0], NUMPY) > 0).any()
        suits = {"x": True, "log": is_positive, "abs": not is_signed.any()}
        models = [model for model in models if suits[model.family.fitted_to]]
    apart = [
        m for m in models if m.family.fitted_to == "abs" and is_signed.any() and not all(folded)
    ]
    candidates = _candidates(reading, [model for model in models if model not in apart], omit)
    if apart:
        candidates += _candidates(read(x, wanted._replace(absolute=True), layout), apart, omit)
    with np.errstate(all="ignore"):
        rows, notes = _rows(candidates, reading, is_signed, tested, count, rng)
    result = Comparison(tuple(rows), is_auto)
    report([*_notes(candidates, notes, result, is_auto), *reading.notes, *order_notes(reading)])
    return reading.at_home(Comparison(ranked(rows), is_auto))


def _listed(families: Any, is_auto: bool, levels: Any) -> Sequence[Any]:
    if is_auto:
        k = len(make_model("normal", levels).levels)
        return [name for name, family in NAMED.items() if 2 + len(family.free_shapes) < max(3, k)]
    if families is None:
        return DEFAULT_FAMILIES
    return (
        [families] if isinstance(families, str) or not hasattr(families, "__iter__") else families
    )


def _lowest(reading: Reading) -> np.ndarray:
    return moved((reading.y if reading.extremes is None else reading.extremes)[..., 0], NUMPY)


def _candidates(reading: Reading, models: Sequence[Model], omit: bool) -> list[Candidate]:
    kept = [fit_reading(reading, model) for model in models]
    trimmed = without_outliers(reading, kept) if omit or reading.count_beyond else kept
    return [
        Candidate(reading, new if omit else old, new)
        for old, new in zip(kept, trimmed, strict=True)
    ]


def _nulls(
    candidates: Sequence[Candidate], tested: tuple[Levels, ...], count: int, rng: Any
) -> list[list[Null]]:
    """Families whose nulls do not depend on their fits are simulated from the same draws."""
    teams: dict[Any, list[int]] = {}
    for index, (reading, outcome, _) in enumerate(candidates):
        depends_on_fit = reading.frame.low is not None or reading.recording.blocks
        is_alone = depends_on_fit or outcome.outliers or outcome.estimate.coordinates
        teams.setdefault((id(reading), index if is_alone else None), []).append(index)
    found: dict[int, list[Null]] = {}
    for team in teams.values():
        outcomes = [candidates[index].tested for index in team]
        nulls = nulls_for(candidates[team[0]].reading, outcomes, tested, count, rng)[1]
        found |= {index: nulls[2 * place : 2 * place + 2] for place, index in enumerate(team)}
    return [found[index] for index in range(len(candidates))]


def _rows(
    candidates: Sequence[Candidate],
    main: Reading,
    is_signed: np.ndarray,
    tested: tuple[Levels, Levels],
    count: int,
    rng: Any,
) -> tuple[list[ComparisonRow], list[list[str]]]:
    lib, xp, scores = main.lib, main.lib.xp, []
    for reading, _, trimmed in candidates:
        y, frame = trimmed._replace(outliers=None).seen(reading, tested[0])
        frame = frame.with_levels(lib, tested[0]).on(lib)
        own = lib.call(
            bind(score, lib, trimmed.fit._model), y, frame, trimmed.estimate, trimmed.outliers
        )
        scores.append(own if reading is main else xp.where(lib.asarray(is_signed), -math.inf, own))
    weights, dtype = weights_of(lib, xp.stack(scores)), dtype_like(main.y, lib)
    rows, notes = [], []
    for index, nulls in enumerate(_nulls(candidates, tested, count, rng)):
        reading, outcome, trimmed = candidates[index]
        inside = judge(lib, reading, outcome, "in", tested[0], nulls[0])[0]
        outside, own_notes = judge(lib, reading, outcome, "out", tested[1], nulls[1])
        # Setting a few values aside hardly changes the null in sample.
        check = inside
        if trimmed is not outcome:
            check = judge(lib, reading, trimmed, "in", tested[0], nulls[0])[0]
        merits = lib.output(scores[index], dtype), lib.output(weights[index, ...], dtype)
        rows.append(
            ComparisonRow(inside, outside, *merits, trimmed.fit, check.pvalue, check.misfit)
        )
        notes.append(own_notes)
    return rows, notes


def _notes(
    candidates: Sequence[Candidate], of_tests: list[list[str]], result: Comparison, is_auto: bool
) -> list[str]:
    """Speak of the families that won, and of those that were asked for and could not be fitted."""
    winners = result._winners()
    families_by_note: dict[str, list[str]] = {}
    for index, (reading, outcome, trimmed) in enumerate(candidates):
        failures = [
            n for n in outcome.notes if CAUSES[AT_BOUNDARY] not in n and "outliers" not in n
        ]
        notes = [] if is_auto and not _is_common(failures, candidates) else failures
        if np.ndim(winners) == 0 and winners == index:
            notes += [note for note in trimmed.notes if result.adequate or "outliers" not in note]
            if outcome is trimmed or not any(map(int, trimmed.fit.n_outliers)):
                notes += of_tests[index]
        if np.any(winners == index):
            notes += support_notes(reading, trimmed, winners == index)
        for note in dict.fromkeys(notes):
            families_by_note.setdefault(note, []).append(outcome.fit.family)
    return [
        note
        if len(names) == len(candidates) or names[0] in note
        else f"for {', '.join(names)}, {note}"
        for note, names in families_by_note.items()
    ]


def _is_common(notes: list[str], candidates: Sequence[Candidate]) -> bool:
    return all(note in candidate.tested.notes for note in notes for candidate in candidates)
