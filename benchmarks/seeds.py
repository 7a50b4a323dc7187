"""The cost of a fit in reads of the data: its median over seeds, and its worst."""

from functools import partial

import numpy as np

import qls_xp as qls

from .harness import NO_LIMIT, Row, Rows, check_by_counting, draw, power, race, read_once

SAMPLERS = (np.random.Generator.standard_normal, np.random.Generator.random)


def run(largest: int) -> Rows:
    for n, seeds, median, worst in ((3 * 10**8, 10, None, 1.5), (10**9, 3, 1.5, None)):
        pairs = sorted(
            (_timed(min(n, largest), seed) for seed in range(seeds)), key=lambda t: t[0] / t[1]
        )
        for name, (ours, read), limit in (
            ("median", pairs[seeds // 2], median),
            ("worst", pairs[-1], worst),
        ):
            case = f"{power(min(n, largest))} normal or uniform, {name} of {seeds} seeds"
            yield Row(case, ours, "one read", read, at_most=limit or NO_LIMIT)


def _timed(n: int, seed: int) -> tuple[float, float]:
    x = draw(SAMPLERS[seed % 2], n, seed=seed)
    times, answers = race({"fit": partial(qls.fit, x), "read": partial(read_once, x)})
    check_by_counting(x, answers["fit"].quantiles)
    return times["fit"], times["read"]
