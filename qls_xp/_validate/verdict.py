"""A comparison's conclusion, in plain sentences."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from qls_backends import plain

CLEAR, LIKELY = 20.0, 3.0  # Odds against the next family.
REJECTED_BELOW, TESTABLE = 0.01, 25


def verdict(rows: Sequence[Any], tried_all: bool) -> str:
    """``rows`` are those of one sample, best first."""
    first, fit = rows[0], rows[0]._trimmed
    if fit is None:
        return "This comparison has no scores, and is in the order of its p-values."
    if not fit.converged:
        return "No family could be fitted."
    name, sentences = plain(first.family), []
    if not first._adequate:
        sentences.append(
            f"None of these families fits. The closest is {name}, which is rejected and visibly "
            f"off (misfit {float(first._trimmed_misfit):.2f})."
        )
    else:
        sentences += [_against_next(rows), _how_well(first)]
    low, high = map(int, fit.n_outliers)
    if low or high:
        sides = [f"{count:,} {side}" for count, side in ((low, "low"), (high, "high")) if count]
        noun = "value was" if low + high == 1 else "values were"
        sentences.append(f"{' and '.join(sides)} {noun} set aside as too far out for it.")
    else:
        sentences.append("No value was set aside.")
    if not first._adequate:
        wider = "" if tried_all else 'Try families="auto". '
        sentences.append(
            f"{wider}If the data mix several populations, split them with by=; if they are capped, "
            "truncated, rounded or piled at one value, say so with qls.Sample."
        )
    return " ".join(sentences)


def batch_verdict(names: Sequence[str], inadequate: int) -> str:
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


def _against_next(rows: Sequence[Any]) -> str:
    name = plain(rows[0].family)
    if len(rows) == 1 or not rows[1]._trimmed.converged:
        return f"Only {name} could be considered."
    gap, runner_up = float(rows[0].score) - float(rows[1].score), plain(rows[1].family)
    odds = math.exp(min(gap, 20))
    if odds >= CLEAR:
        return f"The best family is {name}, clearly ahead of {runner_up}."
    if odds >= LIKELY:
        return f"The best family is {name}, with odds of {odds:.0f} to 1 over {runner_up}."
    return f"The best family is {name}, but these data cannot tell it from {runner_up}."


def _how_well(row: Any) -> str:
    pvalue = float(row._trimmed_pvalue)
    if pvalue >= REJECTED_BELOW:
        return "It fits." if int(row.fit.n) >= TESTABLE else "So few values can hardly test it."
    if pvalue < REJECTED_BELOW:
        misfit = float(row._trimmed_misfit)
        return f"A test can tell that it is not exact, but it is close (misfit {misfit:.2g})."
    return "Its fit could not be tested."
