"""Whole fits by group, against the grouped median of Polars and the grouped quantiles of pandas."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl

import qls_xp as qls

from .harness import LEVELS, Row, Rows, by_sorting, check, extra_mb, normal, power, race


def run(largest: int) -> Rows:
    warnings.simplefilter("ignore", qls.QLSWarning)
    rng = np.random.default_rng(0)
    n = min(largest, 10**7)
    for rows, groups in ((n, 100), (n, 10**4), (n, 10**5), (10 * n, 10**5), (10 * n, 10**6)):
        if rows <= largest and rows >= 10 * groups:
            yield from _one(normal(rows), rng.integers(0, groups, rows), groups, rows == n)
    for sizes in (np.full(1000, 1000), rng.integers(30, 3000, 1000)):
        yield _compared(sizes, rng)


def _compared(sizes: np.ndarray, rng: np.random.Generator) -> Row:
    keys = np.repeat(np.arange(sizes.size), sizes)
    times, answers = race(
        {"ours": partial(qls.compare, rng.laplace(size=keys.size), by=keys, rng=0)}
    )
    check(np.mean(answers["ours"].to_pandas().family == "laplace"), 1, rtol=0.1)
    case = f"`compare`, 1,000 groups of {sizes.min():,} to {sizes.max():,}"
    return Row(case, times["ours"], "the limit", 0.84, at_most=1)


def _one(x: np.ndarray, keys: np.ndarray, groups: int, with_pandas: bool) -> Rows:
    case = f"{power(x.size)} rows, {power(groups)} groups"
    ours = partial(qls.fit, x, by=keys)
    memory = extra_mb(ours)
    frame = pl.DataFrame({"x": x, "k": keys})
    times, answers = race({"ours": ours, "polars": frame.group_by("k").median})
    check(answers["ours"].quantiles[7], by_sorting(x[keys == 7]))
    yield Row(case, times["ours"], "Polars' median", times["polars"], at_least=1)
    if with_pandas:
        slow = race({"pandas": lambda: pd.Series(x).groupby(keys).quantile(np.array(LEVELS))})[0]
        yield Row(case, times["ours"], "pandas' quantiles", slow["pandas"], at_least=10)
    yield Row(f"{case}: extra memory", memory, "the values", x.nbytes / 1e6, at_most=1.5, unit="MB")
