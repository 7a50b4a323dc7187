import os
import signal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import qls_xp as qls
from qls_backends.kernels.cpu.compiled import CompiledKernel
from qls_backends.sources import streamed
from support import dense
from support.samples import HARD, sorted_valid


def test_the_median_that_dask_gets_wrong():
    assert qls.quantiles(da.arange(12, chunks=2), [0.5]).tolist() == [5]


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.filterwarnings("ignore:.*round integers")
def test_any_chunking_equals_memory(kind, rng):
    x = HARD[kind](rng, 100_000)
    sizes = np.diff([0, 0, *np.sort(rng.integers(0, x.size, 20)), x.size, x.size])
    array = da.from_array(x, chunks=(tuple(sizes.tolist()),))
    for form in (array, array[array == array].persist()):
        found = qls.quantiles(form, dense.P, nan_policy="omit")
        assert np.array_equal(found, dense.quantiles(sorted_valid(x)).astype(found.dtype))


def test_a_small_budget_takes_more_passes(monkeypatch, rng):
    monkeypatch.setattr(streamed, "MAX_KEPT", 100)
    x = np.sort(HARD["half zeros"](rng, 400_000))
    assert np.array_equal(qls.quantiles(da.from_array(x, chunks=9000), dense.P), dense.quantiles(x))


def test_a_persisted_array_is_read_once(rng):
    x = rng.standard_normal(12_000_000)
    reports = []
    with qls.progress(lambda *report: reports.append(report)):
        found = qls.quantiles((da.from_array(x, chunks=100_000) + 0).persist(), dense.P)
    assert np.array_equal(found, dense.quantiles(x))
    assert reports[-1] == ("pass 1", x.size, x.size)


@pytest.mark.parametrize(
    ("shape", "chunks", "axis"),
    [
        ((140_000, 3), (50_000, 2), 0),
        ((9, 500), (4, 90), 1),
        ((3, 200, 4), 3, 1),
        ((30, 40), 7, None),
    ],
)
def test_batches(shape, chunks, axis, rng):
    x = rng.standard_normal(shape)
    x.flat[::101] = np.nan
    found, expected = (
        qls.fit(data, "halfnormal", axis=axis, nan_policy="omit")
        for data in (da.from_array(x, chunks), x)
    )
    assert np.array_equal(found.quantiles, expected.quantiles)
    assert np.array_equal(found.n, expected.n)


def test_dataframe_columns_and_masks(rng):
    frame = pd.DataFrame(
        {"a": rng.logistic(size=9000), "b": pd.array([None, *range(8999)], "Int64"), "c": "text"}
    )
    lazy = dd.from_pandas(frame, npartitions=7)
    for function in (qls.goodness_of_fit, qls.compare, qls.bootstrap):
        assert repr(function(lazy.a[lazy.b > 4000], n_resamples=99, rng=0)) == repr(
            function(frame.a[4002:], n_resamples=99, rng=0)
        )
    assert repr(qls.fit(lazy[["a", "b"]], nan_policy="omit")) == repr(
        qls.fit(frame[["a", "b"]], nan_policy="omit")
    )
    assert repr(qls.screen_outliers(lazy.a)) == repr(qls.screen_outliers(frame.a))
    masked = np.ma.masked_greater(frame.a.to_numpy(), 1)
    assert repr(qls.fit(da.from_array(masked, 1000))) == repr(qls.fit(masked))
    with pytest.raises(TypeError, match="real numbers"):
        qls.fit(lazy.c)
    with pytest.raises(ValueError, match="empty"):
        qls.fit(lazy.a[lazy.a > 1e9])


def test_tasks_use_one_thread_each(monkeypatch, rng):
    counts = set()
    sweep = CompiledKernel.sweep

    def watched(kernel, rows, plans, tiles, threads):
        counts.update([threads] if rows.lengths[0] > 50_000 else [])
        return sweep(kernel, rows, plans, tiles, threads)

    monkeypatch.setattr(CompiledKernel, "sweep", watched)
    qls.fit(da.from_array(rng.standard_normal(200_000), 70_000))
    assert counts == {1}


def test_a_graph_that_does_not_repeat_is_an_error():
    x = da.zeros(5000, chunks=1000).map_blocks(
        lambda block: np.random.default_rng().random(block.size)
    )
    with pytest.raises(ValueError, match="changed between passes"):
        qls.fit(x)


def test_a_worker_killed_in_mid_pass_does_not_change_the_answer(tmp_path):
    def values(index):
        return np.random.default_rng(index).standard_normal(20_000)

    def chunk(index):
        with (tmp_path / "reads").open("a") as reads:
            reads.write(".")
        # Once during the count, and once during the collection.
        for moment in (25, 75):
            if (tmp_path / "reads").stat().st_size >= moment:
                try:
                    (tmp_path / f"killed{moment}").touch(exist_ok=False)
                except FileExistsError:
                    continue
                os.kill(os.getpid(), signal.SIGKILL)
        return values(index)

    x = da.concatenate(
        [da.from_delayed(dask.delayed(chunk)(i), (np.nan,), float) for i in range(40)]
    )
    whole = np.concatenate([values(i) for i in range(40)])
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        assert np.array_equal(qls.fit(x).quantiles, dense.quantiles(whole))
        assert len(list(tmp_path.glob("killed*"))) == 2
        assert repr(qls.bootstrap(x.persist(), rng=0)) == repr(qls.bootstrap(whole, rng=0))
        assert qls.sketch(x).to_bytes() == qls.sketch(whole).to_bytes()
        with pytest.raises(ZeroDivisionError):
            qls.fit(
                da.ones(40, chunks=1).map_blocks(
                    lambda b, block_id=None: b * (1 // (block_id[0] - 7)), dtype=float
                )
            )
