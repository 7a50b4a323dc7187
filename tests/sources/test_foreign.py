"""Masks, packing, units, and the tables and stores of other libraries."""

import datetime
import decimal
import threading

import astropy.units
import dask.dataframe as dd
import duckdb
import fsspec
import h5py
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
import xarray as xr
from astropy.utils.masked import Masked
from scipy import sparse

import qls_xp as qls
from qls_backends.sources import chunked

X = np.random.default_rng(0).normal(50, 3, 400).round(2)
HIDDEN = np.arange(400) % 3 == 0
TABLE = pa.table({"w": X * 0 + 1, "x": X})
pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed", "ignore:.*onsolidated")


def same(x, expected=X, **options):
    return np.allclose(
        qls.fit(x, nan_policy="omit", **options).quantiles, qls.fit(expected).quantiles, rtol=1e-6
    )


def test_masks():
    spoiled = np.where(HIDDEN, -999, X)
    masked = np.ma.array(spoiled, mask=HIDDEN)
    assert same(Masked(spoiled, HIDDEN), X[~HIDDEN])
    assert same([masked[:200], masked[200:]], X[~HIDDEN], axis=None)
    assert same(list(masked), X[~HIDDEN])
    assert np.array_equal(qls.fit(X).cdf(masked).mask, HIDDEN)


@pytest.mark.parametrize("dtype", ["i2", "f8"])
def test_packed_stores(dtype, tmp_path):
    import netCDF4

    data = xr.Dataset({"x": ("t", np.where(HIDDEN, np.nan, X))})
    encoding = {
        "x": {"dtype": dtype, "scale_factor": 0.01, "add_offset": 40.0, "_FillValue": -9999}
    }
    data.to_netcdf(tmp_path / "x.nc", encoding=encoding)
    for version in (2, 3):
        data.to_zarr(tmp_path / f"{version}.zarr", encoding=encoding, zarr_format=version)
        assert same(qls.scan(tmp_path / f"{version}.zarr", "x"), X[~HIDDEN])
    with netCDF4.Dataset(tmp_path / "x.nc") as file:
        assert same(file["x"], X[~HIDDEN])
        file.set_auto_maskandscale(False)
        assert same(qls.scan(file["x"]), X[~HIDDEN])
    with h5py.File(tmp_path / "x.nc") as file:
        assert same(qls.scan(file["x"]), X[~HIDDEN])
    with xr.open_dataset(tmp_path / "x.nc") as lazy:
        assert same(qls.scan(lazy.x), X[~HIDDEN], dim="t")
    assert same(qls.scan(tmp_path / "x.nc", "x"), X[~HIDDEN])
    with pytest.raises(ValueError, match="states its own type"):
        qls.scan(tmp_path / "x.nc", dtype="f8")


def test_an_unknown_store_is_read_by_the_calling_thread_alone(monkeypatch):
    class Store:
        shape = X.shape
        dtype = X.dtype

        def __getitem__(self, index):
            assert threading.current_thread() is threading.main_thread()
            return X[index]

    monkeypatch.setattr(chunked, "PART", 16)
    assert same(qls.scan(Store()))


def test_chunks_that_are_tables_and_mappings(tmp_path):
    for chunks in (TABLE.to_batches(99), [TABLE.to_pandas()], [{"w": X * 0, "x": X}]):
        assert same(qls.scan(chunks, "x"))
        with pytest.raises(ValueError, match="column="):
            qls.fit(qls.scan(chunks))
    np.savez_compressed(tmp_path / "x.npz", w=X * 0, x=X)
    assert same(qls.scan({"w": X * 0, "x": X}, "x"))
    assert same(qls.scan(tmp_path / "x.npz", "x"))


def test_parquet_folders(tmp_path):
    for name in ("table/k=1", "elsewhere"):
        (tmp_path / name).mkdir(parents=True)
    pd.DataFrame({"x": X[:150]}, np.arange(150) ** 2).to_parquet(tmp_path / "table/k=1/a.parquet")
    pd.DataFrame({"x": X[150:]}, np.arange(250) ** 2).to_parquet(tmp_path / "elsewhere/a.parquet")
    (tmp_path / "table/k=2").symlink_to(tmp_path / "elsewhere")
    assert same(qls.scan(tmp_path / "table"))
    assert qls.fit(qls.scan(tmp_path / "table"), by="k").n.tolist() == [150, 250]
    (tmp_path / "table/_delta_log").mkdir()
    with pytest.raises(ValueError, match="Delta"):
        qls.scan(tmp_path / "table")


def test_patterns_lists_urls_and_lazy_tables(tmp_path):
    pq.write_table(TABLE, tmp_path / "x.parquet")
    for name, part in (("a", TABLE[:100]), ("b", TABLE[100:].select(["x", "w"]))):
        part.to_pandas().to_csv(tmp_path / f"{name}.csv", index=False)
    for name in ("x.parquet", "a.csv", "b.csv"):
        fsspec.filesystem("memory").pipe(f"/qls/{name}", (tmp_path / name).read_bytes())

    class Stream:
        def __arrow_c_stream__(self, requested_schema=None):
            return TABLE.__arrow_c_stream__(requested_schema)

    sources = [
        tmp_path / "*.csv",
        [tmp_path / "a.csv", tmp_path / "b.csv"],
        "memory://qls/x.parquet",
        "memory://qls/*.csv",
    ]
    sources += [
        f"file://{tmp_path}/x.parquet",
        ds.dataset(tmp_path / "x.parquet"),
        pl.scan_parquet(tmp_path / "x.parquet"),
    ]
    for source in (*sources, duckdb.from_arrow(TABLE), Stream()):
        assert same(qls.scan(source, "x")), source


def test_nulls_dates_and_dask_columns():
    cells = pa.array(X, mask=HIDDEN).dictionary_encode()
    assert same(pa.chunked_array([cells[:9], cells[9:]]), X[~HIDDEN])
    dates = pl.Series("d", [datetime.date(2020, 1, 1)] * 400)
    for x in (dates, pl.DataFrame([dates, pl.Series("x", X)])):
        with pytest.raises(TypeError, match="Date"):
            qls.fit(x)
    decimals = pd.Series(
        [decimal.Decimal(str(v)) for v in X], dtype=pd.ArrowDtype(pa.decimal128(6, 2))
    )
    for column in (decimals, pd.Series(X, dtype="category")):
        assert same(dd.from_pandas(column, npartitions=3))


def test_units():
    durations = (X * 1000).round().astype("m8[ms]")
    quantities = [(X * astropy.units.km, "km"), (pint.Quantity(X, "mile"), "mile")]
    for x, unit in [
        *quantities,
        *((form(durations), "s") for form in (np.asarray, pd.Series, pl.Series, pa.array)),
    ]:
        assert same(x)
        assert f", in {unit}," in repr(qls.fit(x))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (xr.Dataset({"x": ("t", X)}), "Dataset.*one variable"),
        (sparse.csr_array(X[None]), "sparse.*toarray"),
    ],
)
def test_what_is_not_supported_names_the_cure(x, message):
    with pytest.raises(TypeError, match=message):
        qls.fit(x)
