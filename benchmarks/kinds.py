"""What people measure, and what is hard to select from, against normal data and against a sort."""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

import qls_xp as qls

from .harness import Row, Rows, by_sorting, check, memory_row, normal, race

# Each takes standard normal values and a generator.
KINDS: dict[str, Callable[[NDArray, np.random.Generator], NDArray]] = {
    "float32": lambda z, r: z.astype(np.float32),
    "float16": lambda z, r: z.astype(np.float16),
    "uint8 pixels": lambda z, r: (128 + 40 * z).clip(0, 255).astype(np.uint8),
    "uint16 counts": lambda z, r: (30_000 + 5000 * z).astype(np.uint16),
    "Poisson counts": lambda z, r: r.poisson(4, z.size),
    "int64 latencies": lambda z, r: (2e4 * np.exp(z)).astype(np.int64),
    "int32 identifiers": lambda z, r: r.integers(0, 2**31, z.size, np.int32),
    "timestamps": lambda z, r: 1.7e9 + np.exp(z).cumsum() / 10,
    "prices in cents": lambda z, r: (20 * np.exp(z)).round(2),
    "rounded to 0.1": lambda z, r: z.round(1),
    "word counts": lambda z, r: np.exp(3 * np.abs(z)).astype(np.int64),
    "p-values": lambda z, r: r.random(z.size) ** np.where(z > 1, 40, 1),
    "rain": lambda z, r: np.maximum(z - 0.5, 0) ** 2,
    "capped claims": lambda z, r: np.minimum(np.exp(z), 2),
    "ratings": lambda z, r: (3 + z).round().clip(1, 5),
    "constant": lambda z, r: np.ones_like(z),
    "Cauchy": lambda z, r: z / np.roll(z, 1),
    "Lévy": lambda z, r: z**-2,
    "gamma, shape 0.05": lambda z, r: r.gamma(0.05, size=z.size),
    "exp(100 z)": lambda z, r: np.exp(100 * z),
    "600 decades": lambda z, r: np.sign(z) * 10 ** r.uniform(-300, 300, z.size),
    "subnormals": lambda z, r: z * 1e-315,
    "near the float maximum": lambda z, r: z * 1e307,
    "1e9 + noise": lambda z, r: z + 1e9,
    "two clusters of width 1e-9": lambda z, r: z * 1e-9 + 1e6 * (np.roll(z, 1) > 0),
    "five clusters": lambda z, r: z + 1e7 * r.integers(0, 5, z.size),
    "forty clusters": lambda z, r: z + 1e7 * r.integers(0, 40, z.size),
    "3% outliers": lambda z, r: np.where(np.roll(z, 1) > 1.88, 1e12 * z, z),
    "10% NaN": lambda z, r: np.where(np.roll(z, 1) > 1.28, np.nan, z),
    "sorted": lambda z, r: np.sort(z),
    "a reversed view": lambda z, r: z[::-1],
    "every other value": lambda z, r: z.repeat(2)[::2],
    "a sine": lambda z, r: np.sin(np.arange(z.size) * (np.pi / 512)),
    "a sawtooth": lambda z, r: np.arange(z.size, dtype=float) % 1000,
    "a drift": lambda z, r: z + np.linspace(0, 3, z.size),
    "regimes": lambda z, r: z * np.exp(r.normal(size=50)).repeat(-(-z.size // 50))[: z.size],
    "a random walk": lambda z, r: z.cumsum(),
}


def run(largest: int) -> Rows:
    warnings.simplefilter("ignore", qls.QLSWarning)
    z = normal(min(largest, 3 * 10**7))
    rng = np.random.default_rng(0)
    against_sort = []
    memory = []
    for kind, make in KINDS.items():
        x = make(z, rng)
        ours = partial(qls.fit, x, nan_policy="omit")
        times, answers = race({"ours": ours, "normal": partial(qls.fit, z)})
        valid = x[x == x]
        start = time.perf_counter()
        expected = by_sorting(valid)
        if x.itemsize >= 4:
            against_sort.append(
                Row(kind, times["ours"], "np.sort", time.perf_counter() - start, at_least=4)
            )
        check(answers["ours"].quantiles, expected)
        memory.append(memory_row(kind, ours, x.nbytes))
        yield Row(kind, times["ours"], "the normal case", times["normal"], at_most=2.5)
    yield from against_sort
    yield max(memory, key=lambda row: row.ratio or 0)
