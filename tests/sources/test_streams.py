"""Files, stores and chunk sources give the in-memory result, or a clear error."""

import io
import os
import sys

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

import qls_xp as qls
from qls_backends.runtime import progress
from qls_backends.sources import chunked
from support import dense
from support.samples import HARD, sorted_valid


def write_parquet(path, x, **options):
    pq.write_table(pa.table({"label": ["a"] * len(x), "x": x}), path, **options)


def as_npy(x, folder):
    np.save(folder / "x.npy", x)
    return qls.scan(folder / "x.npy")


def as_raw(x, folder):
    x.astype(x.dtype.newbyteorder(">")).tofile(folder / "x.bin")
    return qls.scan(str(folder / "x.bin"), dtype=x.dtype.newbyteorder(">"))


def as_memmap(x, folder):
    x.tofile(folder / "x.bin")
    return qls.scan(np.memmap(folder / "x.bin", x.dtype, "r"))


def as_parquet(x, folder):
    write_parquet(folder / "x.parquet", x, row_group_size=7000)
    return qls.scan(folder / "x.parquet")


def as_folder(x, folder):
    (folder / "year=1").mkdir()
    (folder / "_SUCCESS").touch()
    for name, part in zip(("a", "b", "year=1/c"), np.split(x, [0, 1234]), strict=True):
        write_parquet(folder / f"{name}.parquet", part)
    return qls.scan(folder, "x")


def as_zarr(x, folder):
    zarr.create_array(folder / "x.zarr", data=x, chunks=(30_000,))
    return qls.scan(folder / "x.zarr")


def as_hdf5(x, folder):
    with h5py.File(folder / "x.h5", "w") as file:
        file.create_dataset("x", data=np.column_stack([x[::-1] * 0, x]), chunks=(9000, 1))
    return qls.scan(h5py.File(folder / "x.h5")["x"], 1)


def as_function(x, folder):
    return qls.scan(lambda: iter(np.split(x, [0, 1, 1, 5000])))


def as_list(x, folder):
    return qls.scan([pa.array(x[:100]), x[100:]])


FORMS = [as_npy, as_raw, as_memmap, as_parquet, as_folder, as_zarr, as_hdf5, as_function, as_list]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "kind", ["sorted", "few values", "half zeros", "specials32", "int32", "many clusters"]
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_every_source_equals_memory(form, kind, rng, tmp_path, monkeypatch):
    monkeypatch.setattr(chunked, "PART", 1 << 12)
    x = HARD[kind](rng, 200_001)
    found, expected = (
        qls.quantiles(data, dense.P, nan_policy="omit") for data in (form(x, tmp_path), x)
    )
    assert np.array_equal(found, dense.quantiles(sorted_valid(x)))
    assert found.dtype == expected.dtype


@pytest.mark.parametrize("form", [as_npy, as_parquet, as_function])
def test_everything_works_on_a_scan(form, rng, tmp_path):
    x = rng.logistic(size=50_000)
    scan = form(x, tmp_path)
    for function in (qls.goodness_of_fit, qls.compare, qls.bootstrap):
        assert repr(function(scan, n_resamples=99, rng=0)) == repr(
            function(x, n_resamples=99, rng=0)
        )
    assert qls.fit(scan, "halfnormal").scale == qls.fit(x, "halfnormal").scale
    assert repr(qls.screen_outliers(scan)) == repr(qls.screen_outliers(x))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("axis", [0, 1, None])
def test_a_matrix_on_disk(order, axis, rng, tmp_path):
    x = np.asarray(rng.standard_normal((70, 40)), order=order)
    assert np.array_equal(
        qls.quantiles(as_npy(x, tmp_path), dense.P, axis=axis), qls.quantiles(x, dense.P, axis=axis)
    )


def test_parquet_nulls_follow_the_policy(tmp_path):
    write_parquet(tmp_path / "x.parquet", [*range(100), None], row_group_size=50)
    scan = qls.scan(tmp_path / "x.parquet", "x")
    with pytest.warns(qls.QLSWarning, match="omit"):
        assert np.isnan(qls.fit(scan).loc)
    assert qls.fit(scan, nan_policy="omit").loc == qls.fit(range(100)).loc


@pytest.mark.parametrize("kind", ["normal", "sorted", "few values"])
@pytest.mark.filterwarnings("ignore:.*rounded or tied")
def test_a_chunk_source_is_read_three_times_at_most(kind, rng):
    x = HARD[kind](rng, 10**6)
    calls = []
    qls.fit(qls.scan(lambda: calls.append(1) or np.split(x, 10)))
    assert len(calls) <= 3


@pytest.mark.parametrize("changed_pass", [1, 2])
@pytest.mark.parametrize(
    "change", [lambda x: x[:-1], lambda x: np.nextafter(x, 9), lambda x: x[:0]]
)
def test_a_source_that_changes_is_an_error(changed_pass, change, rng):
    x = rng.standard_normal(1000)
    calls = iter(range(9))
    with pytest.raises(ValueError, match="changed between passes"):
        qls.fit(qls.scan(lambda: [change(x) if next(calls) >= changed_pass else x]))


@pytest.mark.parametrize(
    ("form", "name"), [(as_npy, "x.npy"), (as_raw, "x.bin"), (as_parquet, "x.parquet")]
)
def test_a_truncated_file_is_named(form, name, rng, tmp_path):
    scan = form(rng.standard_normal(20_000), tmp_path)
    path = tmp_path / name
    os.truncate(path, path.stat().st_size - 1001)
    with pytest.raises(ValueError, match=f"{name} (has changed|is truncated)"):
        qls.fit(scan)
    with pytest.raises(ValueError, match=f"{name} is truncated"):
        qls.scan(path, dtype="f8" if form is as_raw else None)


def test_parquet_faults_are_named(tmp_path):
    write_parquet(tmp_path / "a.parquet", [1.0, 2.0])
    with pytest.raises(ValueError, match=r"there is no column 'y'.*'x'"):
        qls.scan(tmp_path, "y")
    with pytest.raises(TypeError, match="holds string"):
        qls.scan(tmp_path, "label")
    write_parquet(tmp_path / "b.parquet", [3, 4])
    assert qls.quantiles(qls.scan(tmp_path, "x"), [0.25, 0.99]).tolist() == [1, 4]
    write_parquet(tmp_path / "b.parquet", ["1", "2"])
    with pytest.raises(ValueError, match=r"schemas differ.*b\.parquet"):
        qls.scan(tmp_path, "x")
    pq.write_table(pa.table({"z": [1.0]}), tmp_path / "b.parquet")
    with pytest.raises(ValueError, match=r"b\.parquet has no column 'x'"):
        qls.scan(tmp_path, "x")


def test_refusals(tmp_path):
    with pytest.raises(TypeError, match="only once"):
        qls.scan(np.ones(3) for _ in range(3))
    with pytest.raises(ValueError, match="empty"):
        qls.fit(qls.scan(lambda: []))
    with pytest.raises(TypeError, match="real numbers"):
        qls.fit(qls.scan(lambda: [["a"]]))
    np.arange(99.0).tofile(tmp_path / "x.bin")
    with pytest.raises(ValueError, match="dtype="):
        qls.scan(tmp_path / "x.bin")


def test_progress_reaches_a_callback(rng, tmp_path):
    reports = []
    with qls.progress(lambda *report: reports.append(report)):
        qls.fit(as_parquet(rng.standard_normal(50_000), tmp_path))
    assert ("pass 1", 50_000, 50_000) in reports


@pytest.mark.parametrize("terminal", [True, False])
def test_a_bar_shows_only_on_a_terminal(terminal, monkeypatch, rng, tmp_path):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    qls.fit(as_npy(rng.standard_normal(1000), tmp_path))
    assert ("pass 1 [####" in screen.getvalue()) == terminal
