"""Detects dependence in the order of the values, from a few stretches of them.

The means of blocks of ranks vary more than chance allows if the level is persistent, and
those of the ranks' distances from the middle if the spread is.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qls_backends import sample_with, worded

from ..warnings import DependenceWarning, WanderingWarning
from .diagnostic import Diagnostics, diagnose

SHORTEST = 200
INFLATION = 1.5  # Of a variance. Less leaves a 95% interval covering 89%.
DEVIATIONS = 4.3  # Independent data pass this about once in 30,000 times.
WANDERING = 0.5  # The share of the ranks' variance that lies between eighths of the sample.


def dependence(samples: list[list[NDArray]], n: int) -> Diagnostics:
    """Each of a few samples has its stretches. ``n`` is the smallest size."""
    for stretches in samples:
        *runs, spread = (np.asarray(run[np.isfinite(run)], np.float64) for run in stretches)
        if kind := _dependent_in(runs):
            blocks = int(np.clip(n // 50, 8, 50))
            alike = (
                f"neighbouring values are alike in {kind}, so the intervals and p-values, which "
                f"assume independence, are too confident; use {sample_with('blocks', blocks)}, "
                "with blocks much longer than the dependence"
            )
            ranks = np.searchsorted(np.sort(spread), spread)
            between = np.var([part.mean() for part in np.array_split(ranks, 8)])
            return diagnose(DependenceWarning, True, alike, blocks=blocks) + diagnose(
                WanderingWarning,
                between > WANDERING * ranks.var(),
                "the values wander, and may have no one distribution; if they are prices, "
                + worded("take their log returns", "pass --returns"),
            )
    return ()


def _dependent_in(stretches: list[NDArray]) -> str | None:
    """Return whether the values' "level" or their "spread" is serially dependent, or None."""
    stretches = [run for run in stretches if run.size > 1 and not _is_sorted(run)]
    values = np.concatenate([np.empty(0), *stretches])
    if values.size < SHORTEST:
        return None
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    centred = ((counts.cumsum() - counts / 2) / values.size - 0.5)[inverse]
    for kind, scores in (("level", centred), ("spread", centred**2)):
        spread = scores.var()
        for length in (4, 16, 64):
            blocks = values.size // length
            if blocks < 12 or not spread:
                break
            means = scores[: blocks * length].reshape(blocks, length).mean(axis=1)
            inflation = length * means.var(ddof=1) / spread
            # Wilson and Hilferty: the cube root of a chi-square is nearly normal.
            variance = 2 / (9 * (blocks - 1))
            if inflation > max(INFLATION, (1 - variance + DEVIATIONS * math.sqrt(variance)) ** 3):
                return kind
    return None


def _is_sorted(run: NDArray) -> bool:
    """A few sorted runs one after another are sorted data too, such as a table by year and size."""
    falls = np.count_nonzero(run[1:] < run[:-1])
    climbs = np.count_nonzero(run[1:] > run[:-1])
    return bool(min(falls, climbs) <= 0.03 * max(falls, climbs))
