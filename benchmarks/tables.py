"""The tables of Adjieteh and Brazauskas (2025), worked out again."""

import csv
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import qls_xp as qls

Record = dict[str, str]

PUBLISHED = Path(__file__).parent / "published"
SAMPLERS: dict[str, Callable[[np.random.Generator, tuple[int, int]], NDArray]] = {
    "cauchy": lambda rng, size: rng.standard_cauchy(size),
    "gumbel": lambda rng, size: rng.gumbel(size=size),
    "laplace": lambda rng, size: rng.laplace(size=size),
    "logistic": lambda rng, size: rng.logistic(size=size),
    "normal": lambda rng, size: rng.standard_normal(size),
    "contaminated": lambda rng, size: contaminated(rng, size, 0.05),
}
TESTS: dict[str, Any] = {
    "w_chi2": ("in", "chi2"),
    "w_simulated": ("in", "simulated"),
    "w_out": ("out", "simulated"),
}
GOOG_TOLERANCES = {
    "loc": 0.007,
    "scale": 0.007,
    "w": 0.02,
    "w_pvalue": 0.04,
    "w_out": 0.02,
    "w_out_pvalue": 0.04,
}
EFFICIENCY_TOLERANCE = 0.0006
MEAN_RATE_TOLERANCE = 0.01


def published(name: str) -> list[Record]:
    with (PUBLISHED / f"{name}.csv").open() as file:
        return list(csv.DictReader(file))


def contaminated(rng: np.random.Generator, size: tuple[int, int], share: float) -> NDArray:
    z = rng.standard_normal(size)
    return np.where(rng.random(size) < share, 1 + 3 * z, z)


def _levels(row: Record) -> tuple[float, ...]:
    return qls.levels(float(row["a"]), float(row["b"]), int(row.get("k", 25)))


def efficiency(row: Record) -> float:
    return qls.efficiency(row["family"], levels=_levels(row), target=row["target"])


@functools.lru_cache(maxsize=12)
def _samples(name: str, runs: int, n: int) -> NDArray:
    return SAMPLERS[name](np.random.default_rng([n, list(SAMPLERS).index(name)]), (runs, n))


def rejection_rate(row: Record, runs: int) -> float:
    test, null = TESTS[row["test"]]
    x = _samples(row["data"], runs, int(row["n"]))
    result = qls.goodness_of_fit(
        x, row["null"], levels=_levels(row), test=test, null=null, axis=1, n_resamples=49_999, rng=0
    )
    return float((result.pvalue <= 0.05).mean())


def rate_tolerance(row: Record) -> float:
    """These printed rows match ranks worked out in floating point, one too high at some levels."""
    return 0.09 if (row["test"], row["n"]) == ("w_chi2", "100") else 0.06


def goog_fit(row: Record, prices: Path) -> dict[str, float]:
    table = np.genfromtxt(prices, delimiter=",", names=True)
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "neighbouring values"
        )  # The paper takes them as they are.
        (result,) = qls.compare(
            table["Close"] - table["Open"], [row["family"]], levels=_levels(row), rng=0
        )
    inside = result.in_sample
    outside = result.out_of_sample
    values = (
        result.fit.loc,
        result.fit.scale,
        inside.statistic,
        inside.pvalue,
        outside.statistic,
        outside.pvalue,
    )
    return dict(zip(GOOG_TOLERANCES, map(float, values), strict=True))
