"""The grid of inputs: every function and argument, by every container, by what it may carry.

Each cell gives the plain array's answer, or is listed as refused.
"""

import astropy.units as units
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose
from scipy import stats

import qls_xp as qls

RNG = np.random.default_rng(7)
AGE = RNG.uniform(1, 9, 400).round(2)
PAID = (20 + 3 * AGE + RNG.gumbel(0, 2, 400)).round(2)
WEIGHTS = RNG.integers(1, 5, 400).astype(float)
KEYS = np.arange(400) % 2
SHUFFLED = RNG.permutation(400)
MODEL = qls.regress(PAID, AGE, "gumbel")
SPLICE = qls.splice(PAID)


def packed(x):
    """Hundredths in integers, by the CF conventions."""
    attributes = {"scale_factor": 0.01, "add_offset": 1.0, "missing_value": -999}
    store = zarr.create_array(store={}, shape=x.shape, dtype="i4", attributes=attributes)
    store[:] = np.where(np.isnan(x), -999, np.round((x - 1) * 100))
    return store


CONTAINERS = {
    "list": lambda x: x.tolist(),
    "masked": np.ma.masked_invalid,
    "pandas": pd.Series,
    "nullable": lambda x: pd.Series(x).astype("Float64"),
    "polars": lambda x: pl.Series(x, nan_to_null=True),
    "arrow": lambda x: pa.chunked_array([pa.array(x, from_pandas=True)]),
    "xarray": lambda x: xr.DataArray(x, dims="policy"),
    "dask": lambda x: da.from_array(x, chunks=150),
    "dask series": lambda x: dd.from_pandas(pd.Series(x), 2),
    "store": packed,
    "scan": lambda x: qls.scan(lambda: iter(np.array_split(x, 2))),
    "astropy": lambda x: x * units.m,
    "durations": lambda x: pd.Series(pd.to_timedelta(x, unit="s")),
}
OMIT = {"nan_policy": "omit"}
OF_A_SAMPLE = {
    "fit": lambda x: qls.fit(x, "gumbel", **OMIT).scale,
    "quantiles": lambda x: qls.quantiles(x, [0.3], **OMIT),
    "splice": lambda x: qls.splice(x, **OMIT).upper.scale,
    "describe": lambda x: qls.describe(x, **OMIT).scale,
    "test": lambda x: qls.goodness_of_fit(x, test="in", null="chi2", **OMIT).statistic,
    "bootstrap": lambda x: qls.bootstrap(x, n_resamples=9, rng=0, **OMIT).standard_error,
    "compare": lambda x: qls.compare(x, ["gumbel"], n_resamples=9, **OMIT).best.scale,
    "report": lambda x: qls.report(x, ["gumbel"], n_resamples=9, **OMIT).ppf(0.9),
    "sketch": lambda x: qls.sketch(x, **OMIT).bounds(0.5).low,
    "contrast": lambda x: qls.contrast(x, x, 0.5, **OMIT).difference_interval.high,
    "regress": lambda x: qls.regress(x, AGE, "gumbel", **OMIT).coef,
}
# Each takes a function that puts an array into the container.
OF_OTHER_ARGUMENTS = {
    "weights": lambda put: qls.fit(qls.Sample(put(PAID), weights=put(WEIGHTS))).scale,
    "weights alone": lambda put: qls.fit(qls.Sample(PAID, weights=put(WEIGHTS))).scale,
    "weights of a store": lambda put: qls.fit(qls.Sample(packed(PAID), weights=put(WEIGHTS))).scale,
    "X alone": lambda put: qls.regress(PAID, put(AGE)).coef,
    "X": lambda put: qls.regress(put(PAID), put(AGE)).coef,
    "regress weights": lambda put: qls.regress(PAID, AGE, weights=put(WEIGHTS)).coef,
    "limits": lambda put: qls.fit(qls.Sample(put(PAID), censored=(None, put(PAID + AGE - 2)))).loc,
    "predict": lambda put: MODEL.predict(put(AGE)).loc,
    "cdf": lambda put: SPLICE.cdf(put(PAID)),
}
REFUSED = {
    **{
        ("scan", argument): "must be in memory"
        for argument in ("limits", "predict", "cdf", "weights alone")
    },
    **{("astropy", argument): "have no unit" for argument in ("predict", "cdf")},
}


def plain(value):
    return np.asarray(getattr(value, "value", value), float)


@pytest.mark.filterwarnings("ignore::qls_xp.QLSWarning")
@pytest.mark.parametrize("container", CONTAINERS)
def test_a_sample_with_missing_values(container):
    holed = np.where(np.arange(400) % 17 == 0, np.nan, PAID)
    for name, call in OF_A_SAMPLE.items():
        found = plain(call(CONTAINERS[container](holed)))
        assert_allclose(found, call(holed), rtol=1e-6, err_msg=name)


@pytest.mark.filterwarnings("ignore::qls_xp.QLSWarning")
@pytest.mark.parametrize("argument", OF_OTHER_ARGUMENTS)
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_other_argument(container, argument):
    call = OF_OTHER_ARGUMENTS[argument]
    if cause := REFUSED.get((container, argument)):
        with pytest.raises((TypeError, ValueError), match=cause):
            call(CONTAINERS[container])
    else:
        assert_allclose(plain(call(CONTAINERS[container])), call(np.asarray), rtol=1e-6)


LABELLED = {
    "pandas": lambda x, order: pd.Series(x).iloc[order],
    "xarray": lambda x, order: xr.DataArray(x, {"policy": np.arange(400)})[order],
    "nanoseconds": lambda x, order: pd.Series(x, pd.to_datetime(np.arange(400))).iloc[order],
    "dask series": lambda x, order: dd.from_pandas(pd.Series(x).iloc[order], 2, sort=False),
}


@pytest.mark.filterwarnings("ignore::qls_xp.QLSWarning")
@pytest.mark.parametrize("container", LABELLED)
@pytest.mark.parametrize(
    ("other", "call"),
    [
        (KEYS, lambda x, keys: qls.fit(x, by=keys).scale),
        (WEIGHTS, lambda x, weights: qls.fit(qls.Sample(x, weights=weights)).scale),
        (WEIGHTS, lambda x, counts: qls.sketch(x, counts=counts).bounds(0.3).low),
        (AGE, lambda y, covariate: qls.regress(y, covariate).coef),
    ],
    ids=["by", "weights", "counts", "X"],
)
def test_labels_in_another_order_are_matched(container, other, call):
    put = LABELLED[container]
    x = put(PAID, np.arange(400))
    assert_allclose(call(x, put(other, np.arange(400))), call(PAID, other), rtol=1e-6)
    if container == "dask series":
        with pytest.raises(ValueError, match="index"):
            call(x, put(other, SHUFFLED))
    else:
        assert_allclose(call(x, put(other, SHUFFLED)), call(PAID, other), rtol=1e-6)


def test_quantities_are_converted():
    model = qls.regress(PAID, AGE * units.hour)
    assert_allclose(model.predict([120.0] * units.min).loc, model.predict([2.0] * units.hour).loc)
    registry = pint.UnitRegistry()
    assert SPLICE.return_level(2 * registry.day, 1 / registry.hour) == SPLICE.return_level(48)
    delays = qls.splice(pd.Series(pd.to_timedelta(PAID * 10, unit="ns")))
    assert delays.cdf(pd.Timedelta(350, "ns")) == pytest.approx(delays.cdf(350e-9))


def test_a_row_is_matched_by_name():
    frame = pd.DataFrame({"age": AGE, "cars": WEIGHTS})
    model = qls.regress(PAID, frame)
    assert_allclose(model.predict(frame.iloc[5][::-1]).loc, model.predict(frame[5:6]).loc)


@pytest.mark.parametrize("table", [pl.from_pandas, pa.Table.from_pandas])
def test_keys_keep_their_zone(table):
    days = pd.DatetimeIndex(["2021-01-01", "2021-06-01"], tz="Asia/Tokyo")
    fits = qls.fit(table(pd.DataFrame({"paid": PAID, "day": days[KEYS]})), by="day")
    assert list(fits.to_pandas().index.day) == [1, 1]


def test_results_keep_labels_and_units():
    depth = ("depth", [5.0, 10.0], {"units": "m"})
    x = xr.DataArray(PAID.reshape(-1, 2), {"depth": depth}, ("t", "depth"), attrs={"units": "K"})
    fits = qls.fit(x, dim="t")
    assert fits.to_xarray()["scale"].attrs["units"] == "K"
    assert fits.to_xarray().depth.attrs["units"] == "m"
    assert fits.layer(xr.DataArray([30.0, 40.0], {"at": [0, 1]}), 5).sizes == {"at": 2, "depth": 2}


def test_a_custom_family_is_never_stale():
    class Stretched(qls.families.Family):
        factor = 1.0

        def __init__(self, factor):
            self.factor = factor

        def quantile(self, u):
            return self.factor * stats.norm.ppf(u)

    family = Stretched(1.0)
    first = qls.fit(PAID, family)
    far = first.ppf(0.999)
    family.factor = 2.0
    assert qls.fit(PAID, family).scale == pytest.approx(first.scale / 2)
    assert first.ppf(0.999) == far
