"""Coverage for every pair of `Sample` options: ``python -m benchmarks.pairs [RUNS]``."""

import itertools
import sys
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal, stats

import qls_xp as qls

from .truths import TRUTHS

OPTIONS = (
    "counts",
    "weights",
    "censored",
    "truncated",
    "rounded",
    "point_mass",
    "blocks",
    "own limits",
)
PAIRS = [pair for pair in itertools.combinations(OPTIONS, 2) if pair != ("censored", "own limits")]


def recorded(
    options: tuple[str, ...], law: Any, rng: np.random.Generator, n: int = 2000
) -> qls.Sample:
    """Draw from a law, and record the values in all these ways at once."""
    columns: dict[str, NDArray] = {}
    given: dict[str, Any] = {}
    u = rng.random(n)
    step = law.std() / 4
    if "blocks" in options:  # AR(0.8), in blocks that are twenty times as long as the dependence.
        z = signal.lfilter([0.6], [1, -0.8], rng.standard_normal(2 * n + 100))[100:]
        u = stats.norm.cdf(z)
        given["blocks"] = 40
    if "counts" in options:
        u = (np.floor(u * 800) + 0.5) / 800
    if "weights" in options:  # Importance sampling that favours high values.
        u = (np.sqrt(1 + 8 * u) - 1) / 2
        columns["weights"] = 1 / (0.5 + u)
    if "truncated" in options:
        u = 0.15 + 0.85 * u
        given["truncated"] = (law.ppf(0.15), None)
    x = law.ppf(u)
    if "point_mass" in options:
        given["point_mass"] = step * round(law.median() / step)
        x = np.where(rng.random(x.size) < 0.25, given["point_mass"], x)
    if "own limits" in options:
        columns["limits"] = law.ppf(rng.choice([0.4, 0.7, 0.9, 0.97, 1.0], x.size))
    if "rounded" in options:
        x = step * np.round(x / step)
        given["rounded"] = step
    if "censored" in options:
        given["censored"] = (None, step * round(law.ppf(0.85) / step))
        x = np.minimum(x, given["censored"][1])
    rows = np.column_stack([x, *columns.values()])
    if "counts" in options:
        rows = rows if "blocks" in options else rows[np.lexsort(rows.T)]
        starts = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
        given["counts"] = np.diff(starts, append=len(rows))
        rows = rows[starts]
    given |= zip(columns, rows.T[1:], strict=True)
    if "limits" in given:
        given["censored"] = None, given.pop("limits")
    return qls.Sample(rows[:, 0], **given)


def rates(
    options: tuple[str, ...], family: str, runs: int, resamples: int = 19
) -> tuple[NDArray, float]:
    """Return how often each parameter's 95% interval covers it, and how often a 5% test rejects."""
    law, true = TRUTHS[family]
    rng = np.random.default_rng(0)
    covered = []
    rejected = []
    for _ in range(runs):
        with warnings.catch_warnings(action="ignore"):
            test = qls.goodness_of_fit(
                recorded(options, law, rng), family, n_resamples=resamples, rng=rng
            )
        low, high = test.fit.confidence_interval()
        covered.append((low < true) & (true < high))
        rejected.append(test.pvalue <= 0.05)
    return np.mean(covered, axis=0), float(np.mean(rejected))


if __name__ == "__main__":
    for pair in PAIRS:
        coverage, level = rates(pair, "lognormal", int(sys.argv[1]) if sys.argv[1:] else 1000)
        print(
            f"| {' with '.join(pair)} | {coverage.min():.3f} to {coverage.max():.3f} | {level:.3f} "
            "|"
        )
