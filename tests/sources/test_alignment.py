"""Arguments are matched by label and unit, or refused; and ordinary input gets the right value."""

import contextlib
import warnings

import h5py
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pint
import polars as pl
import pytest
import xarray as xr
import zarr
from astropy import units
from numpy.testing import assert_allclose
from scipy import stats

import qls_xp as qls
from qls_xp import Sample

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RNG.weibull(2, 900),
        "limit": RNG.uniform(0.5, 3, 900),
        "w": RNG.uniform(1, 2, 900),
        "g": RNG.integers(0, 3, 900),
    }
)
GRID = xr.DataArray(
    RNG.normal(100 * np.arange(9).reshape(3, 3), size=(400, 3, 3)),
    {"lat": [10, 20, 30], "lon": [1, 2, 3]},
    ("time", "lat", "lon"),
)


def fitted(x, beside):
    return qls.fit(
        Sample(x, weights=beside.w, censored=(None, beside.limit)), by=beside.g
    ).to_pandas()


def test_series_are_matched_by_index():
    expected = fitted(FRAME.x, FRAME)
    assert_allclose(fitted(FRAME.x, FRAME.sample(frac=1, random_state=0)), expected)
    assert_allclose(fitted(FRAME.x[:600], FRAME), fitted(FRAME.x[:600], FRAME[:600]))
    assert_allclose(qls.fit(FRAME.x, by=FRAME.g[::-1]).loc, qls.fit(FRAME.x, by=FRAME.g).loc)
    for call in (lambda x, w: Sample(x, weights=w), lambda x, by: qls.fit(x, by=by)):
        with pytest.raises(ValueError, match=r"lacks .*0.*to_numpy"):
            call(FRAME.x[:600], FRAME.g[300:])
    assert qls.fit(FRAME.x[:600], by=FRAME.g[300:].to_numpy()).converged.all()


def test_a_batch_is_matched_by_its_keys():
    fit = qls.fit(FRAME[["x", "limit"]])
    points = pd.Series({"limit": 2.0, "x": 1.0})
    assert fit.cdf(points).to_dict() == {"x": fit[0].cdf(1), "limit": fit[1].cdf(2)}
    assert qls.fit(FRAME[["x", "limit"]], loc=points).loc.tolist() == [1, 2]


def test_xarray_is_matched_by_dimension_and_coordinate():
    fit = qls.fit(GRID, dim="time")
    shuffled = GRID.transpose("lon", "time", "lat").sel(lat=[30, 10, 20])
    found = fit.cdf(shuffled)
    assert found.dims == shuffled.dims
    assert_allclose(found.transpose(*GRID.dims).sortby("lat"), fit.cdf(GRID.values))
    p = xr.DataArray([0.5, 0.9], dims="p")
    for result in (fit.ppf(p), fit.ppf_interval(p).low, fit.interval_of(lambda d: d.ppf(p)).high):
        assert result.sel(lat=20, lon=1)[0] == pytest.approx(300, abs=0.4)
    assert_allclose(qls.fit(GRID, dim="time", loc=shuffled.mean("time")).loc, GRID.mean("time"))
    with pytest.raises(ValueError, match="coordinate 'lat'"):
        fit.cdf(GRID.assign_coords(lat=[10, 20, 40]))


def test_keys_are_matched_to_their_dimension():
    series = xr.DataArray(FRAME.x.to_numpy(), {"time": np.arange(900)})
    keys = series.copy(data=FRAME.g)[::-1]
    assert_allclose(qls.fit(series, by=keys).loc, qls.fit(FRAME.x, by=FRAME.g).loc)
    with pytest.raises(ValueError, match="dim="):
        qls.fit(GRID[:3], by=GRID.lon % 2)


@pytest.mark.parametrize("package", [pint.UnitRegistry(), units], ids=["pint", "astropy"])
def test_quantities_are_converted(package):
    x = 2000 * FRAME.x.to_numpy()
    metres = package.m
    km = package.km
    fit = qls.fit(Sample(x * metres, censored=(None, 3 * km)), loc=2 * km)
    plain = qls.fit(Sample(x, censored=(None, 3000)), loc=2000)
    assert_allclose(
        [fit.scale, fit.cdf(2.5 * km), fit.layer(1 * km, 500 * metres)],
        [plain.scale, plain.cdf(2500), plain.layer(1000, 500)],
    )
    with pytest.raises(ValueError, match="but the data are in m"):
        fit.cdf(2 * package.s)
    with pytest.raises(ValueError, match="no unit"):
        plain.cdf(2 * km)


def test_unusual_frames(tmp_path):
    frame = FRAME[["x", "w"]].set_axis(pd.MultiIndex.from_tuples([("a", 1), ("a", 2)]), axis=1)
    assert qls.fit(frame).to_pandas().loc[("a", 2), "loc"] == qls.fit(FRAME.w).loc
    keys = pl.Series(np.array(["a", "b", "c"])[FRAME.g], dtype=pl.Categorical)
    pl.DataFrame({"x": FRAME.x.to_numpy(), "g": keys}).write_ipc(tmp_path / "x.arrow")
    expected = qls.fit(FRAME.x, by=FRAME.g).loc
    assert_allclose(qls.fit(pl.read_ipc(tmp_path / "x.arrow"), by="g").loc, expected)
    assert_allclose(qls.fit(qls.scan(pl.scan_ipc(tmp_path / "x.arrow"), "x"), by="g").loc, expected)
    with pytest.warns(qls.QLSWarning, match="'NORTH' and 'north'"):
        qls.fit(FRAME.x, by=np.array(["north", "NORTH", "south"])[FRAME.g])


def test_flags_of_censoring():
    times = 900 * np.minimum(FRAME.x, FRAME.limit)
    status = (FRAME.x < FRAME.limit).astype(int)
    with pytest.warns(qls.warnings.FlagsWarning, match="event="):
        Sample(times, censored=(status, None))
    frame = pd.DataFrame({"time": times, "status": status})
    for sample in (Sample(times, event=status[::-1]), Sample(frame, event="status")):
        assert np.exp(qls.fit(sample, "weibull").loc) == pytest.approx(900, rel=0.04)


def test_few_failures_among_many_units():
    law = stats.weibull_min(1.5, scale=5000)
    times = np.minimum(law.ppf((np.arange(800) + 0.5) / 800), end := law.ppf(0.015))
    for sample in (Sample(times, censored=(None, end)), Sample(times, event=times < end)):
        assert qls.fit(sample, "weibull").cdf(end) == pytest.approx(0.015, rel=0.15)


def test_histograms_as_monitoring_gives_them():
    law = stats.lognorm(1.5, scale=0.006)
    bounds = np.array([0.1, 0.25, 0.5, 1, 2.5, np.inf])
    cumulative = np.round(1e6 * law.cdf(bounds))
    assert 0.96 < cumulative[0] / 1e6 < 0.98
    whole = qls.fit(Sample.from_histogram(cumulative, bounds, cumulative=True), "lognormal")
    assert_allclose([whole.loc, whole.scale], [np.log(0.006), 1.5], rtol=1e-3)
    rates = Sample.from_histogram(cumulative / 1e5, bounds, cumulative=True, n=10**6)
    assert_allclose(qls.fit(rates, "lognormal").cov, whole.cov, rtol=1e-6)
    with pytest.warns(qls.warnings.PrecisionWarning, match="pass n="):
        Sample.from_histogram(cumulative / 1e5, bounds, cumulative=True)


def test_fewer_distinct_quantiles_than_parameters():
    with warnings.catch_warnings(record=True, action="always"):
        fit = qls.fit([1.0, 2.0], "gev")
    assert not fit.converged
    assert "constant" in [own.code for own in fit.diagnostics]


def test_calms_among_rounded_speeds_and_a_code(rng, tmp_path):
    speeds = (5 * rng.weibull(2, 20_000)).round() * (rng.random(20_000) > 0.12)
    assert {"point_mass": 0} in [own.cure for own in qls.report(speeds, ["weibull"]).diagnostics]
    waves = np.where(rng.random(20_000) < 0.4, 99, rng.lognormal(0.1, 0.6, 20_000))
    with pytest.warns(qls.warnings.PileWarning, match="missing=99") as caught:
        qls.fit(waves, "lognormal")
    assert "censored" not in str(caught[0].message)
    np.save(tmp_path / "waves.npy", waves)
    assert qls.fit(qls.scan(tmp_path / "waves.npy", missing=99), "lognormal").loc == pytest.approx(
        0.1, abs=0.02
    )


@pytest.mark.parametrize("name", ["x.cdf", "x.NC", "x"])
def test_netcdf_by_content_and_in_groups(name, tmp_path):
    with netCDF4.Dataset(tmp_path / name, "w") as file:
        file.createDimension("t", 100)
        file.createGroup("buoy").createVariable("height", "f4", "t")[:60] = np.arange(1, 61)
    assert qls.quantiles(qls.scan(tmp_path / name, "buoy/height"), [0.5, 0.99]).tolist() == [30, 60]


@pytest.mark.parametrize("fill", [0, -9999, 1])
def test_chunks_that_were_never_written(fill, tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("a/x", (100,), "f8", chunks=(20,), fillvalue=fill)[:60] = np.arange(
            2, 62
        )
    group = zarr.open_group(tmp_path / "x.zarr", mode="w").create_group("a")
    group.create_array("x", shape=(100,), chunks=(20,), dtype="f8", fill_value=fill)[:60] = (
        np.arange(2, 62)
    )
    for path in (tmp_path / "x.h5", tmp_path / "x.zarr"):
        with (
            contextlib.nullcontext()
            if fill
            else pytest.warns(qls.QLSWarning, match="2 of 5 chunks.*missing=0")
        ):
            scan = qls.scan(path, "a/x")
        assert qls.quantiles(scan if fill else qls.scan(path, "a/x", missing=0), [0.5]) == 31


def test_json_with_numbered_columns_and_merged_cells(tmp_path):
    FRAME[["x", "w"]].set_axis([0, 1], axis=1).to_json(tmp_path / "x.json")
    assert qls.fit(qls.scan(tmp_path / "x.json", "1")).loc == pytest.approx(qls.fit(FRAME.w).loc)
    book = openpyxl.Workbook()
    for row in [("site", "x"), *(([None, "ab"[at // 30]][at % 30 == 0], at) for at in range(60))]:
        book.active.append(row)
    for cells in ("A2:A31", "A32:A61"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "x.xlsx")
    assert qls.fit(qls.scan(tmp_path / "x.xlsx", "x"), by="site").n == 30
