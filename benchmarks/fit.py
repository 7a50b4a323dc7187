"""The whole fit of normal data against other ways to get its quantiles, and against one read."""

import numpy as np
import polars as pl

import qls_xp as qls

from .harness import (
    LEVELS,
    Row,
    Rows,
    by_sorting,
    check,
    memory_row,
    normal,
    power,
    race,
    read_once,
)

# For each size and type: times the fastest peer, and most reads.
TARGETS = {
    (10**6, "float64"): (3, None),
    (10**7, "float64"): (6, None),
    (10**8, "float32"): (8, 2.25),
    (10**8, "float64"): (10, 2.25),
    (10**9, "float64"): (10, 1.5),
}


def run(largest: int) -> Rows:
    for (n, dtype), targets in TARGETS.items():
        if n <= largest:
            yield from _one(n, dtype, *targets)


def _one(n: int, dtype: str, speedup: float, reads: float | None) -> Rows:
    x = normal(n, dtype)
    case = f"{power(n)} {dtype}"
    ours, answers = race({"fit": lambda: qls.fit(x), "read": lambda: read_once(x)})
    memory = memory_row(case, lambda: qls.fit(x), x.nbytes)
    peers, theirs = race(
        {
            "np.sort": lambda: by_sorting(x),
            "np.quantile": lambda: np.quantile(x, LEVELS, method="inverted_cdf"),
            "Polars": lambda: pl.Series(x).quantile(list(LEVELS), "lower"),
        }
    )
    check(answers["fit"].quantiles, theirs["np.sort"])
    for name, seconds in peers.items():
        yield Row(case, ours["fit"], name, seconds, at_least=speedup)
    if reads:
        yield Row(case, ours["fit"], "one read", ours["read"], at_most=reads)
        yield memory
