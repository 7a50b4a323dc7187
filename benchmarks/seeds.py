"""The cost of a fit in reads of the data: its median over seeds, and its worst."""

from functools import partial

import numpy as np

import qls_xp as qls

from .harness import Row, Rows, check_by_counting, draw, power, race, read_once

SAMPLERS = (np.random.Generator.standard_normal, np.random.Generator.random)
# The size, the type, how many seeds, and the most reads.
CASES = ((3 * 10**8, "float64", 10, 1.5), (3 * 10**8, "float32", 10, 2), (10**9, "float64", 3, 1.5))


def run(largest: int) -> Rows:
    for n, dtype, seeds, most in CASES:
        pairs = sorted(
            (_timed(min(n, largest), dtype, seed) for seed in range(seeds)),
            key=lambda t: t[0] / t[1],
        )
        for name, (ours, read) in (("median", pairs[seeds // 2]), ("worst", pairs[-1])):
            case = f"{power(min(n, largest))} {dtype}, normal or uniform, {name} of {seeds} seeds"
            yield Row(case, ours, "one read", read, at_most=most)


def _timed(n: int, dtype: str, seed: int) -> tuple[float, float]:
    x = draw(SAMPLERS[seed % 2], n, dtype, seed)
    times, answers = race({"fit": partial(qls.fit, x), "read": partial(read_once, x)})
    check_by_counting(x, answers["fit"].quantiles)
    return times["fit"], times["read"]
