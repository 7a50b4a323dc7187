"""Files and Dask. Each reader of a file has a fresh process, so that its peak memory is its own."""

import functools
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import qls_xp as qls

from .harness import (
    LEVELS,
    Row,
    Rows,
    by_sorting,
    check,
    normal,
    power,
    race,
    ranks,
    reset_peak,
    resident_mb,
)

CHUNK = 4_000_000
SLICE = 8000


def run(largest: int) -> Rows:
    n = min(largest, 10**8)
    with tempfile.TemporaryDirectory() as folder:
        yield from _parquet(Path(folder) / "x.parquet", n)
        yield from _scaling("`.npy` file", partial(_file, Path(folder) / "x.npy"), largest)
    yield from _persisted(n)
    yield from _scaling("Dask, generated on 2 worker processes", _generated, 10 * largest)


def _parquet(path: Path, n: int) -> Rows:
    import pyarrow as pa
    import pyarrow.parquet as pq

    x = normal(n)
    pq.write_table(pa.table({"x": x}), path)
    found = {
        name: _apart(read, path)
        for name, read in (("ours", _ours), ("DuckDB", _duckdb), ("Polars", _polars))
    }
    check(found["ours"][2], by_sorting(x))
    seconds, peak, _ = found.pop("ours")
    fastest = min(found, key=lambda name: found[name][0])
    for name, (their_seconds, _, _) in found.items():
        yield Row(f"Parquet, {power(n)}", seconds, name, their_seconds, at_least=1.5)
    yield Row("its process's peak", peak, fastest, found[fastest][1], at_most=0.25, unit="MB")


def _apart(read: Callable[[Path], Any], path: Path) -> tuple[float, float, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, read, path).result()


def _measured(read: Callable[[Path], Any], path: Path) -> tuple[float, float, Any]:
    times, answers = race({"read": partial(read, path)})
    return times["read"], resident_mb(), answers["read"]


def _ours(path: Path) -> NDArray:
    return qls.fit(qls.scan(path)).quantiles


def _duckdb(path: Path) -> Any:
    import duckdb

    duckdb.execute("set enable_progress_bar = false")
    return duckdb.execute(
        f"select quantile_disc(x, {list(LEVELS)}) from read_parquet(?)", [str(path)]
    ).fetchone()


def _polars(path: Path) -> Any:
    import polars as pl

    return pl.read_parquet(path)["x"].quantile(list(LEVELS), "lower")


def _scaling(case: str, measure: Callable[[int], tuple[float, float, float]], n: int) -> Rows:
    tenth, _, _ = measure(n // 10)
    seconds, peak, passes = measure(n)
    yield Row(f"{case}, {power(n)}", seconds, f"at {power(n // 10)}", tenth, at_most=11)
    yield Row("its largest process's peak", peak, "the limit", 1000, at_most=1, unit="MB")
    yield Row("its reading, the sample included", passes, "the limit", 3, at_most=1, unit="passes")


def _scores(order: NDArray, n: int) -> NDArray:
    """Quantiles of Student's t with 2 df, so that the answers are known without sorting."""
    centred = order - (n - 1) / 2
    return centred / np.sqrt(n * n / 8 - centred * centred / 2)


@functools.cache
def _steps(n: int) -> tuple[int, NDArray]:
    step = int(0.6180339887 * n) // 10 * 10 + 7  # Coprime to n, which is a power of ten.
    return step, (np.arange(CHUNK) * step % n).astype(float)


def _values(start: int, n: int) -> NDArray:
    """A chunk of a permutation of all n scores."""
    step, offsets = _steps(n)
    values = offsets[: n - start] + start * step % n
    # Dask's workers unmap larger temporaries, and faulting them in would be all that is timed.
    for at in range(0, values.size, SLICE):
        order = values[at : at + SLICE]
        order -= float(n) * (order >= n)
        order[:] = _scores(order, n)
    return values


def _file(path: Path, n: int) -> tuple[float, float, float]:
    array = np.lib.format.open_memmap(path, "w+", np.float64, (n,))
    for start in range(0, n, CHUNK):
        array[start : start + CHUNK] = _values(start, n)
    array.flush()
    del array
    seconds, peak, found = _apart(_ours, path)
    check(found, _scores(ranks(n), n))
    read: dict[str, int] = {}
    with qls.progress(lambda task, done, total: read.update({task: done})):
        _ours(path)
    return seconds, peak, sum(read.values()) / n


def _generated(n: int) -> tuple[float, float, float]:
    import dask.array as da
    from distributed import Client, LocalCluster

    starts = range(0, n, CHUNK)
    sizes = tuple(min(CHUNK, n - start) for start in starts)
    with tempfile.NamedTemporaryFile() as log:
        x = da.map_blocks(partial(_logged, log.name, n), chunks=(sizes,), meta=np.empty(0))
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")
        with cluster, Client(cluster) as client:
            client.run(partial(_values, 0, 10))  # So that imports are not timed.
            reset_peak()
            start = time.perf_counter()
            found = qls.fit(x, qls.families.student_t(2)).quantiles
            seconds = time.perf_counter() - start
            peak = max(resident_mb(), *client.run(resident_mb).values())
        check(found, _scores(ranks(n), n))
        return seconds, peak, len(log.read()) / len(sizes)


def _logged(log: str, n: int, block_id: tuple[int, ...] = (0,)) -> NDArray:
    with open(log, "a") as file:
        file.write(".")
    return _values(block_id[0] * CHUNK, n)


def _persisted(n: int) -> Rows:
    import dask.array as da

    x = normal(n)
    array = (da.from_array(x, chunks=CHUNK, name=False) + 0).persist()
    times, answers = race(
        {
            "ours": lambda: qls.fit(array),
            "memory": lambda: qls.fit(x),
            "dask": lambda: da.percentile(array, 100 * np.array(LEVELS)).compute(),
        }
    )
    check(answers["ours"].quantiles, by_sorting(x))
    yield Row(
        f"Dask, persisted, {power(n)}", times["ours"], "`da.percentile`", times["dask"], at_least=1
    )
    yield Row(
        f"Dask, persisted, {power(n)}",
        times["ours"],
        "our fit in memory",
        times["memory"],
        at_most=1.5,
    )
