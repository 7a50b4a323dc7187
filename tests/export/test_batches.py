"""Groups, labels, indexing and frames."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

import qls_xp as qls
from qls_backends.sources import host
from qls_xp._inference import sharing

DAYS = np.array(["2024-03-02", "2024-03-01", "2024-03-03"], "M8[D]")
KEYS = {
    "integers": lambda k: np.array([5, -2, 10**12])[k],
    "floats": lambda k: np.array([0.5, 0.1, np.nan])[k],
    "text": lambda k: np.array(["b", "a", "é"])[k],
    "list": lambda k: [["b", "a", None][i] for i in k],
    "dates": lambda k: DAYS[k],
    "pandas": lambda k: pd.Series(np.array(["b", "a", None])[k], dtype="str"),
    "nullable": lambda k: pd.Series(np.array([7, 3, None])[k], dtype="Int64"),
    "categories": lambda k: pd.Categorical(np.array(["b", "a", None])[k], ["b", "unused", "a"]),
    "polars": lambda k: pl.Series(np.array(["b", "a", None])[k].tolist()),
    "polars categories": lambda k: pl.Series(
        np.array(["b", "a", None])[k].tolist(), dtype=pl.Categorical
    ),
    "polars dates": lambda k: pl.Series(DAYS[k]),
    "arrow": lambda k: pa.chunked_array(
        [
            pa.array(np.array(["b", "a", None])[part].tolist()).dictionary_encode()
            for part in (k[:9], k[9:])
        ]
    ),
}


@pytest.mark.parametrize("kind", KEYS)
def test_each_group_equals_a_call_on_it_alone(kind, rng):
    x = rng.gumbel(size=900)
    codes = rng.choice(3, 900, p=[0.5, 0.3, 0.2])
    fits = qls.fit(x, "gev", by=KEYS[kind](codes))
    assert len(fits.groups) == (3 if kind in ("integers", "text", "dates", "polars dates") else 2)
    for place, code in enumerate((1, 0)):
        alone = qls.fit(x[codes == code], "gev")
        assert repr(fits[place]) == repr(alone)


def test_several_keys_and_columns(rng):
    frame = pd.DataFrame(
        {
            "a": rng.choice(["<i>", "y"], 2000),
            "b": rng.integers(0, 3, 2000),
            "u": rng.normal(size=2000),
            "v": rng.normal(size=2000),
        }
    )
    fits = qls.fit(frame, by=["a", "b"])
    table = fits.to_pandas()
    assert list(table) == ["n", "loc", "scale", "loc_se", "scale_se"]
    assert table.index.names == ["a", "b", "column"]
    assert table.loc["y", 2, "v"]["loc"] == pytest.approx(
        qls.fit(frame.v[(frame.a == "y") & (frame.b == 2)]).loc
    )
    assert fits.groups[1] == ("<i>", 1)
    assert "&lt;i&gt;" in fits._repr_html_()
    assert len(repr(fits).splitlines()) < 15
    assert qls.fit(frame[["u", "v"]])["v"].loc == qls.fit(frame.v).loc


def test_small_groups_give_one_warning(rng):
    keys = np.append(np.zeros(200, int), [1, 2])
    with pytest.warns(qls.QLSWarning, match="in 2 of 3 samples") as caught:
        assert qls.fit(rng.normal(size=202), by=keys).converged.tolist() == [True, False, False]
    assert len(caught) == 1


def test_tests_bootstraps_and_comparisons_by_group(rng):
    keys = rng.choice(["l", "n"], 8000)
    x = np.where(keys == "l", rng.laplace(size=8000), rng.normal(size=8000))
    options = {"n_resamples": 199, "rng": 0}
    table = qls.compare(x, by=keys, **options)
    assert (
        [fit.family for fit in table.best]
        == table.to_pandas().family.tolist()
        == ["laplace", "normal"]
    )
    assert repr(table[1]) == repr(qls.compare(x[keys == "n"], **options))
    tests = qls.goodness_of_fit(x, by=keys, **options)
    assert repr(tests["n"]) == repr(qls.goodness_of_fit(x[keys == "n"], **options))
    boots = qls.bootstrap(x, by=keys, **options)
    # The fit's own errors hold only for the normal group, so each is checked against itself alone.
    alone = [qls.bootstrap(x[keys == key], **options).standard_error for key in "ln"]
    assert_allclose(boots.standard_error, alone, rtol=0.2)
    assert_allclose(boots.standard_error[1], boots.fit.standard_error[1], rtol=0.3)
    assert_allclose(
        boots[1].ppf_interval([0.5, 0.9]), np.array(boots.ppf_interval([[0.5], [0.9]]))[..., 1]
    )
    assert "scale_high" in boots.to_xarray()
    weighted = qls.fit(qls.Sample(x, weights=np.abs(x)), by=keys)
    assert_allclose(
        weighted[0].cov, qls.fit(qls.Sample(x[keys == "l"], weights=np.abs(x[keys == "l"]))).cov
    )


def test_many_sizes_share_nulls_that_hold_their_level(rng):
    keys = np.repeat(np.arange(3000), rng.integers(30, 900, 3000))
    tests = qls.goodness_of_fit(
        rng.logistic(size=keys.size), "logistic", by=keys, n_resamples=999, rng=0
    )
    assert len(tests._null.replicates) <= sharing.MOST_CLASSES
    assert 0.035 < np.mean(tests.pvalue <= 0.05) < 0.065


@pytest.mark.parametrize("lazy", [False, True])
def test_xarray(lazy, rng):
    rain = xr.DataArray(
        rng.gumbel(size=(3, 200, 4)),
        dims=("y", "time", "x"),
        coords={"y": [10, 20, 30], "time": range(200)},
    )
    fits = qls.fit(rain.chunk({"time": 50, "x": 2}) if lazy else rain, "gumbel", dim="time")
    found = fits.to_xarray()
    assert found["scale"].dims == ("y", "x")
    assert (
        found["scale"].sel(y=20)[3]
        == qls.fit(rain.sel(y=20)[:, 3], "gumbel").scale
        == fits[1, 3].scale
    )


def test_a_store_is_read_once_a_pass(rng):
    class Counted(zarr.storage.MemoryStore):
        reads = 0

        async def get(self, key, *arguments, **options):
            Counted.reads += key.startswith("c/")
            return await super().get(key, *arguments, **options)

    x = rng.normal(size=(300, 8, 9))
    array = zarr.create_array(Counted(), data=x, chunks=(50, 4, 9))
    Counted.reads = 0
    assert np.array_equal(qls.fit(qls.scan(array)).quantiles, qls.fit(x).quantiles)
    assert Counted.reads == 12


def test_a_bootstrap_takes_its_result_and_a_bounded_amount(rng):
    x = rng.normal(size=(1500, 100))
    tracemalloc.start()
    boot = qls.bootstrap(x, axis=1, n_resamples=3999, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < boot.bootstrap_distribution.nbytes + 80e6
    with pytest.raises(ValueError, match="lower n_resamples"):
        qls.bootstrap(np.broadcast_to(x[0], (200_000, 100)), axis=1, n_resamples=10**7)


def test_keys_in_another_order_than_the_values_are_matched_by_index(rng):
    x = pd.Series(rng.normal(size=300))
    keys = pd.Series(np.arange(300) % 3)
    assert qls.fit(x, by=keys[::-1]).loc.tolist() == qls.fit(x, by=keys).loc.tolist()
    weighted = [qls.fit(qls.Sample(x, weights=own)).loc for own in (keys, keys[::-1])]
    assert weighted[0] == weighted[1]


def test_groups_by_a_part_of_a_date(rng):
    x = xr.DataArray(rng.normal(size=1461), {"time": pd.date_range("2000", periods=1461)})
    fits = qls.fit(x, dim="time", by="time.year")
    assert (fits.groups.tolist(), fits.n.tolist()) == (
        [2000, 2001, 2002, 2003],
        [366, 365, 365, 365],
    )


def test_slabs_of_groups_give_what_one_call_gives(monkeypatch, rng):
    """Later groups are larger, so that a bootstrap asks them for more ranks."""
    keys = np.repeat(np.arange(11), np.arange(11) * 70 + 60)
    x = np.where(rng.random(keys.size) < 0.02, np.nan, rng.standard_normal(keys.size))

    def answers():
        boot = qls.bootstrap(x, by=keys, nan_policy="omit", n_resamples=20, rng=0)
        censored = qls.fit(qls.Sample(x, censored=(None, 1.0)), by=keys, nan_policy="omit")
        return boot.bootstrap_distribution, boot.fit.quantiles, censored.scale

    whole = answers()
    monkeypatch.setattr(host, "SLAB_ROWS", 3)
    for found, expected in zip(answers(), whole, strict=True):
        assert np.isfinite(expected).all()
        assert np.array_equal(found, expected)


def test_many_small_groups_need_half_as_much_again_as_their_values(rng):
    x = rng.standard_normal(6_000_000)
    keys = rng.integers(0, 60_000, 6_000_000)
    tracemalloc.start()
    qls.fit(x, by=keys)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.55 * x.nbytes
