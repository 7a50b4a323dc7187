"""Sizes, batches, strides, more levels and other instruction sets."""

import os
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from numpy.typing import NDArray

import qls_xp as qls
from qls_backends.kernels.cpu.compiled import instruction_sets

from .harness import (
    LEVELS,
    NO_LIMIT,
    Row,
    Rows,
    by_sorting,
    check,
    memory_row,
    normal,
    power,
    race,
)


def run(largest: int) -> Rows:
    yield from _small()
    yield from _sizes()
    n = min(largest, 10**8)
    x = normal(n)
    size = power(n)

    def against_normal(case: str, y: NDArray, limit: float, **options: Any) -> Rows:
        times, answers = race(
            {"ours": partial(qls.fit, y, **options), "normal": partial(qls.fit, x)}
        )
        check(answers["ours"].quantiles, by_sorting(y[y == y], options.get("levels", LEVELS)))
        yield Row(
            f"{size}, {case}", times["ours"], "the normal case", times["normal"], at_most=limit
        )
        memory.append(memory_row(f"{size}, {case}", partial(qls.fit, y, **options), y.nbytes))

    memory: list[Row] = []
    yield from against_normal("99 levels", x, NO_LIMIT, levels=qls.levels(0.01, 0.99, 99))
    yield from against_normal(
        "1% NaN omitted", np.where(np.roll(x, 1) > 2.326, np.nan, x), 1.2, nan_policy="omit"
    )
    yield max(memory, key=lambda row: row.ours)
    yield from _instruction_sets(x)

    table = x.reshape(-1, 10)
    times, answers = race(
        {"ours": lambda: qls.fit(table), "sort": lambda: np.sort(table, axis=0)[::1000]}
    )
    check(answers["ours"].quantiles, by_sorting(table.T))
    case = f"{power(n // 10)} rows by 10 columns"
    yield Row(case, times["ours"], "np.sort", times["sort"], at_least=6)
    yield memory_row(case, lambda: qls.fit(table), x.nbytes)
    for view in (normal(2 * n)[::2], normal(2 * n).reshape(-1, 2000)[:, :1000]):
        check(qls.quantiles(view, LEVELS, axis=None), by_sorting(view.ravel()))
        yield memory_row(
            f"{size}, strided in {view.ndim}-D", partial(qls.fit, view, axis=None), view.nbytes
        )
    if largest >= 10**9:
        view = normal(2 * 10**9, np.float32)[::2]
        yield memory_row("10^9 float32, strided", partial(qls.fit, view), view.nbytes)


def _small() -> Rows:
    rows = normal(10**7).reshape(10_000, 1000)
    times, answers = race({"ours": lambda: qls.fit(rows, axis=1), "sort": lambda: by_sorting(rows)})
    check(answers["ours"].quantiles, answers["sort"])
    yield Row("10,000 samples of 1,000", times["ours"], "np.sort", times["sort"], at_least=1.5)
    x = rows[0]
    p = np.array(LEVELS)
    times, answers = race(
        {"ours": lambda: qls.fit(x), "peer": lambda: np.quantile(x, p)}, repeat=200
    )
    check(answers["ours"].quantiles, by_sorting(x))
    yield Row("one sample of 1,000", times["ours"], "np.quantile", times["peer"], at_most=1)


def _sizes() -> Rows:
    for n, target in ((10**4, 1), (10**5, 4), (10**6, 12), (10**7, 20)):
        x = normal(n)
        times, answers = race(
            {"ours": partial(qls.fit, x), "sort": partial(by_sorting, x)}, 10**6 // n or 1
        )
        check(answers["ours"].quantiles, answers["sort"])
        yield Row(
            f"one sample of {power(n)}", times["ours"], "np.sort", times["sort"], at_least=target
        )
    for count, n, target in ((3000, 10**4, 3), (300, 10**5, 7), (100, 300_000, 8)):
        rows = normal(count * n).reshape(count, n)
        calls = {"ours": partial(qls.fit, rows, axis=1), "columns": partial(qls.fit, rows.T.copy())}
        times, answers = race({**calls, "sort": partial(by_sorting, rows)})
        check([answers[name].quantiles for name in calls], [answers["sort"]] * 2)
        case = f"{count:,} samples of {power(n)}"
        yield Row(case, times["ours"], "np.sort", times["sort"], at_least=target)
        yield Row(f"{case}, along axis 0", times["columns"], "axis 1", times["ours"], at_most=2)


def _instruction_sets(x: NDArray) -> Rows:
    def forced(name: str) -> NDArray:
        with mock.patch.dict(os.environ, QLS_ISA=name):
            return qls.fit(x).quantiles

    best, *others = instruction_sets()
    times, answers = race({name: partial(forced, name) for name in (best, *others)})
    for name in others:
        check(answers[name], answers[best])
        limit = 1.5 if name == "avx2" else NO_LIMIT
        yield Row(f"{power(x.size)}, {name} forced", times[name], best, times[best], at_most=limit)
