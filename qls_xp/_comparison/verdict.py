"""A comparison's conclusion, in plain sentences."""

import math
from collections import Counter
from collections.abc import Sequence

from qls_backends import NUMPY, Cure, plain, to_device, worded

from .._present.text import figure
from .row import (
    REJECTED_BELOW,
    ComparisonRow,
    best_fit,
    body_fits,
    body_misfit,
    body_pvalue,
    tail_check_of,
    tails_hold,
    trimmed_fit,
    trusted_level,
)

# Odds against the next family.
CLEAR = 20.0
LIKELY = 3.0
TESTABLE = 25
FULL_NAMES = {
    "gh": "Tukey's g-and-h",
    "gev": "generalised extreme value",
    "glo": "generalised logistic",
    "genpareto": "generalised Pareto",
    "nbinom": "negative binomial",
    "t": "Student's t",
}


def verdict(rows: Sequence[ComparisonRow], tried_all: bool) -> str:
    """Return the findings, and what to try next. ``rows`` are those of one sample, best first."""
    first = rows[0]
    advice = ""
    if (fit := trimmed_fit(first)) and fit.converged and not body_fits(first):
        recording = worded("qls.Sample", "--censored, --truncated, --rounded or --point-mass")
        advice = "" if tried_all else f" Try {Cure('families', 'auto')}."
        advice += (
            f" If the data mix several populations, split them with {Cure('by')}; if they are "
            f"capped, truncated, rounded or piled at one value, say so with {recording}."
        )
    elif not tails_hold(first):
        advice = f" For the tails, use {worded('qls.splice', 'report')}."
    return findings(rows) + advice


def spelled_out(family: str) -> str:
    """Return a family's name, with its full name if the short one does not explain itself."""
    return f"{family} ({FULL_NAMES[family]})" if family in FULL_NAMES else plain(family)


def findings(rows: Sequence[ComparisonRow]) -> str:
    """Say which family is best, how well it fits, and what was set aside for it."""
    first = rows[0]
    fit = trimmed_fit(rows[0])
    if fit is None:
        return "This comparison has no scores, and is in the order of its p-values."
    if not fit.converged:
        return "No family could be fitted."
    name = spelled_out(first.family)
    sentences = []
    if not body_fits(first):
        sentences.append(
            f"None of these families fits. The closest is {name}, which is rejected and visibly "
            f"off (misfit {float(body_misfit(first)):.2f})."
        )
    else:
        sentences += [_against_next(rows), _how_well(first), *_tails(first)]
    low, high = map(int, fit.n_outliers)
    if low or high:
        sides = [f"{count:,} {side}" for count, side in ((low, "low"), (high, "high")) if count]
        noun = "value was" if low + high == 1 else "values were"
        sentences.append(f"{' and '.join(sides)} {noun} set aside as too far out for it.")
    else:
        sentences.append("No value was set aside.")
    return " ".join(sentences)


def batch_verdict(names: Sequence[str], inadequate: int) -> str:
    """Say how often each family is the best, and for how many samples none fits."""
    counts = Counter(names)
    failed = counts.pop("", 0)
    parts = [f"{plain(name)} for {count:,}" for name, count in counts.most_common()]
    sentences = (
        [f"Of {len(names):,} samples, the best family is {', '.join(parts)}."] if parts else []
    )
    if inadequate > failed:
        sentences.append(f"None of the families fits {inadequate - failed:,} of them.")
    if failed:
        sentences.append(f"{failed:,} could not be fitted.")
    return " ".join(sentences)


def _against_next(rows: Sequence[ComparisonRow]) -> str:
    """Say how clearly the best family beats the next."""
    name = spelled_out(rows[0].family)
    if len(rows) == 1 or not best_fit(rows[1]).converged:
        return f"Only {name} could be considered."
    gap = float(rows[0].score) - float(rows[1].score)
    runner_up = spelled_out(rows[1].family)
    odds = math.exp(min(gap, 20))
    if odds >= CLEAR:
        return f"The best family is {name}, clearly ahead of {runner_up}."
    if odds >= LIKELY:
        return f"The best family is {name}, with odds of {odds:.0f} to 1 over {runner_up}."
    return f"The best family is {name}, but these data cannot tell it from {runner_up}."


def _how_well(row: ComparisonRow) -> str:
    pvalue = float(body_pvalue(row))
    if not tails_hold(row):
        return "It describes the body of the data, but not all of it."
    if pvalue >= REJECTED_BELOW:
        return "It fits." if int(row.fit.n) >= TESTABLE else "So few values can hardly test it."
    if pvalue < REJECTED_BELOW:
        misfit = float(body_misfit(row))
        return f"A test can tell that it is not exact, but it is close (misfit {misfit:.2g})."
    return "Its fit could not be tested."


def _tails(row: ComparisonRow) -> list[str]:
    """Say which tail is off, and between which points the family can be trusted."""
    if (check := tail_check_of(row)) is None:
        return []
    holds, _, ratios, bounds = (to_device(part, NUMPY) for part in check)
    sentences = []
    low, high = (_point(float(trusted_level(row, side))) for side in (0, 1))
    for side, name in enumerate(("lower", "upper")):
        if not math.isnan(bounds[side]):
            sentences.append(f"The data reach beyond its {name} bound, {figure(bounds[side])}.")
        elif not holds[side]:
            sentences.append(f"Its {name} tail is too {'heavy' if ratios[side] > 1 else 'light'}.")
    span = f"from the {low} point to the {high} point"
    if sentences:
        return [*sentences, f"It can be trusted only {span}."]
    return [
        f"Its tails agree with the data, to within 10% or their sampling error, {span}; beyond "
        "that it is extrapolated."
    ]


def _point(level: float) -> str:
    """Two digits of the tail's share are enough."""
    share = float(f"{min(level, 1 - level):.2g}")
    return f"{100 * (share if level < 0.5 else 1 - share):.10g}%"
