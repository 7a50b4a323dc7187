"""What ``report`` notices about how a column was recorded."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qls_backends import open_source

from .._sample.dependence import dependence_notes
from .._sample.sample import COMBINATIONS

EXAMINED = 2_000_000
WANDERING = "They wander, and may have no one distribution. If they are prices, pass --returns."
PILE_SHARE, PILE_RATIO = 0.02, 5


class Notice(NamedTuple):
    text: str
    argument: str | None = None  # Of `Sample`, if that is sure to be the cure.
    value: Any = None
    flag: str = ""


def with_notices(values: Any, recording: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the recording with what was noticed, as far as it can be combined, and sentences."""
    if not isinstance(values, np.ndarray) or "counts" in recording:
        return recording, []
    ordered = np.sort(values[:: values.size // EXAMINED + 1].astype(np.float64))
    ordered = ordered[np.isfinite(ordered)]
    if ordered.size < 20 or ordered[0] == ordered[-1]:
        return recording, []
    distinct, counts = np.unique(ordered, return_counts=True)
    notices = [] if {"censored", "point_mass"} & set(recording) else _pile(distinct, counts)
    has_limits = notices or {"censored", "truncated"} & set(recording)
    notices += [*_dependence(values), *_rounding(distinct, counts)]
    notices += [] if has_limits else _floor(ordered)
    recording, sentences = dict(recording), []
    for text, argument, value, flag in notices:
        if argument is None:
            sentences.append(text)
        elif argument not in recording and _can_add(argument, recording):
            recording[argument] = value
            sentences.append(f"{text} That is allowed for, as with {flag}.")
        elif argument not in recording:
            sentences.append(f"{text} That cannot be allowed for together with the rest.")
    return recording, sentences


def _can_add(argument: str, recording: dict[str, Any]) -> bool:
    ends = [*recording.get("censored", ()), *recording.get("truncated", ())]
    is_supported = any({*recording, argument} <= allowed for allowed in COMBINATIONS)
    return is_supported and not any(map(np.ndim, ends))


def _pile(distinct: NDArray, counts: NDArray) -> list[Notice]:
    top, n = int(counts.argmax()), counts.sum()
    neighbours = np.delete(counts[max(0, top - 10) : top + 11], min(top, 10))
    if counts[top] < max(6, PILE_SHARE * n, PILE_RATIO * neighbours.max()):
        return []
    value, share = float(distinct[top]), f"{counts[top] / n:.1%} of the values"
    shown = f"{value:.12g}"
    if top == distinct.size - 1 and value:
        text = f"{share} are at the maximum, {shown}, which looks like a cap."
        return [Notice(text, "censored", (None, value), f"--censored ,{shown}")]
    if top == 0 and value:
        text = f"{share} are at the minimum, {shown}, which looks like a detection limit."
        return [Notice(text, "censored", (value, None), f"--censored {shown},")]
    return [Notice(f"{share} are exactly {shown}.", "point_mass", value, f"--point-mass {shown}")]


def _rounding(distinct: NDArray, counts: NDArray) -> list[Notice]:
    """Rounding matters if a typical value, but for the commonest, shares its place with several."""
    others = np.sort(counts)[:-1]
    typical = others[np.searchsorted(others.cumsum(), others.sum() / 2)]
    if distinct.size < 4 or typical < max(3, 0.05 * np.sqrt(counts.sum())):
        return []
    step = float(f"{np.diff(distinct).min():.4g}")
    multiples = (distinct - distinct[counts.argmax()]) / step
    if np.abs(multiples - multiples.round()).max() > 0.04:
        return [Notice("Many values are tied, but not on one grid, so the tests are too strict.")]
    return [
        Notice(
            f"The values are rounded to steps of {step:g}.", "rounded", step, f"--rounded {step:g}"
        )
    ]


def _dependence(values: NDArray) -> list[Notice]:
    if not dependence_notes(open_source(values)):
        return []
    run = values[np.isfinite(values)][:EXAMINED]
    blocks = int(np.clip(run.size // 50, 8, 50))
    text = "Neighbouring values are alike, so they are not independent."
    notices = [Notice(text, "blocks", blocks, f"--blocks {blocks}")]
    first, third = np.quantile(run, [0.25, 0.75])
    if np.median(np.abs(np.diff(run))) < 0.08 * (third - first):
        notices.append(Notice(WANDERING))
    return notices


def _floor(ordered: NDArray) -> list[Notice]:
    low, step = float(ordered[0]), max(5, ordered.size // 50)
    middle = ordered.size // 2
    is_abrupt = ordered[step] - low < ordered[middle + step] - ordered[middle]
    if ordered.size < 100 or low <= 0 or not is_abrupt or abs(float(f"{low:.2g}") / low - 1) > 1e-3:
        return []
    limit = min(low, float(f"{low:.2g}"))
    cure = f"If smaller ones were never recorded, pass --truncated {limit:g},"
    return [Notice(f"The values start abruptly at {limit:g}. {cure}")]
