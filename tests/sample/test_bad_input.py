"""A wrong call raises. A sample that cannot be fitted gives NaN and one warning."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import qls_xp as qls
from support import dense

X = np.linspace(1, 2, 100)
both_routes = pytest.mark.parametrize("n", [500, 150_000])


def warns_once(pattern, call):
    with pytest.warns(qls.QLSWarning, match=pattern) as caught:
        result = call()
    assert len(caught) == 1
    assert caught[0].filename == __file__
    return result


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        ([], ValueError, "empty"),
        (np.empty((0, 3)), ValueError, "empty"),
        (3.0, ValueError, "axis=None"),
        (X + 1j, TypeError, "complex"),
        (["1", "2"], TypeError, "real numbers"),
        (pd.Series(["1", "2"]), TypeError, "real numbers"),
        (np.arange(5).astype("datetime64[D]"), TypeError, "datetime"),
        ([datetime.date(2020, 1, 1)], TypeError, "date"),
        ([[1, 2], [3]], ValueError, "rectangular"),
        ("data.npy", TypeError, "qls.scan"),
        (iter(X), TypeError, "only once"),
    ],
)
def test_bad_samples_raise(x, error, message):
    with pytest.raises(error, match=message):
        qls.fit(x)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: qls.fit(X, "normla"), ValueError, "did you mean 'normal'"),
        (lambda: qls.fit(X, "gaussian"), ValueError, "did you mean 'normal'"),
        (lambda: qls.fit(X, stats.poisson(3)), TypeError, "continuous"),
        (lambda: qls.fit(X, levels=[0.5]), ValueError, "at least the free parameters"),
        (lambda: qls.fit(X, levels=[0.5], loc=0), ValueError, "nothing of the scale"),
        (lambda: qls.fit(X, method="mle"), ValueError, "method must be one of"),
        (lambda: qls.fit(X, nan_policy="drop"), ValueError, "nan_policy must be one of"),
        (lambda: qls.fit(X, axis=1), ValueError, "axis=1"),
        (lambda: qls.fit(X, axis=0.5), TypeError, "axis"),
        (lambda: qls.fit(X, scale=0), ValueError, "scale must be finite and positive"),
        (lambda: qls.fit(X, loc=np.nan), ValueError, "loc must be finite"),
        (lambda: qls.fit(X, loc=[1, 2]), ValueError, "loc must be a number"),
        (lambda: qls.fit(X, "halfnormal", loc=1), ValueError, "subtract"),
        (lambda: qls.fit(X, "gamma", shapes={"k": 1}), ValueError, "its shapes are a"),
        (lambda: qls.fit(X, "gamma", shapes={"a": -1}), ValueError, "shape 'a'"),
        (lambda: qls.quantiles(X, [0.5], strategy="fast"), ValueError, "strategy"),
        (
            lambda: qls.fit_quantiles([2, 1], levels=[0.1, 0.9], n=9),
            ValueError,
            "must not decrease",
        ),
        (lambda: qls.fit_quantiles([1, 2, 3], levels=[0.1, 0.9], n=9), ValueError, "last axis"),
        (lambda: qls.fit_quantiles([1, 2], levels=[0.1, 0.9], n=0), ValueError, "n must be"),
        (lambda: qls.fit(X).confidence_interval(95), ValueError, "confidence_level"),
        (lambda: qls.goodness_of_fit(X, null="chi2"), ValueError, 'only for test="in"'),
        (lambda: qls.goodness_of_fit(X, levels=[0.1, 0.9], test="in"), ValueError, "add levels"),
        (lambda: qls.goodness_of_fit(X, rng="seed"), TypeError, "rng must be"),
        (lambda: qls.bootstrap(X, n_resamples=10**9), ValueError, "limit of 10,000,000"),
        (lambda: qls.bootstrap(X, kind="wild"), ValueError, "kind"),
        (lambda: qls.bootstrap(X, loc=0, scale=1), ValueError, "nothing to bootstrap"),
        (lambda: qls.compare(X, []), ValueError, "empty"),
        (lambda: qls.null_distribution("gev", 100), ValueError, 'shapes={"xi"'),
    ],
)
def test_wrong_calls_raise(call, error, message):
    with pytest.raises(error, match=message):
        call()


@both_routes
def test_nan_policies(n, rng):
    x = rng.standard_normal((n, 3))
    x[::7, 1] = -np.nan
    fit = warns_once('1 of 3 samples.*nan_policy="omit"', lambda: qls.fit(x))
    assert fit.converged.tolist() == [True, False, True]
    assert np.isnan([fit.loc[1], *fit.quantiles[1], *fit.standard_error[1]]).all()
    assert fit.loc[2] == qls.fit(x[:, 2]).loc
    omitted = qls.fit(x, nan_policy="omit")
    valid = x[~np.isnan(x[:, 1]), 1]
    assert omitted.n.tolist() == [n, valid.size, n]
    assert np.array_equal(omitted.quantiles[1], dense.quantiles(valid))
    assert np.allclose(omitted.cov[1], qls.fit(valid).cov, rtol=1e-12, atol=1e-20)
    with pytest.raises(ValueError, match="NaN"):
        qls.fit(x, nan_policy="raise")
    x[:, 1] = np.nan
    assert warns_once("no value is left", lambda: qls.fit(x, nan_policy="omit")).n[1] == 0


@pytest.mark.parametrize(
    "convert",
    [
        list,
        pa.array,
        pl.Series,
        lambda v: pa.chunked_array([v[:9], v[9:]]),
        lambda v: pd.Series(v, dtype="Int64"),
        lambda v: pd.Series(v, dtype="Float64"),
        lambda v: pd.Series(v, dtype="int64[pyarrow]"),
        lambda v: pd.DataFrame({"a": pd.array(v, "Int64"), "b": pd.array(v, "Float64")}),
        lambda v: pl.DataFrame({"a": v}),
    ],
)
def test_nulls_are_nan(convert):
    x = convert([None, *range(100)])
    assert np.isnan(warns_once("omit", lambda: qls.fit(x)).loc).all()
    assert (qls.fit(x, nan_policy="omit").loc == qls.fit(np.arange(100)).loc).all()


@both_routes
@pytest.mark.parametrize("policy", ["propagate", "omit", "raise"])
@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_masked_entries_are_dropped_whatever_the_policy(n, policy, dtype, rng):
    x = np.ma.array(rng.integers(0, 10**6, (n, 2)).astype(dtype), mask=rng.random((n, 2)) < 0.3)
    x.data[x.mask] = np.nan if dtype == np.float32 else -1
    fit = qls.fit(x, nan_policy=policy)
    assert fit.n.tolist() == x.count(axis=0).tolist()
    assert np.array_equal(fit.quantiles[1], dense.quantiles(x[:, 1].compressed()))
    assert qls.fit(x, axis=None, nan_policy=policy).n == x.count()


@pytest.mark.parametrize(
    ("family", "bad", "message"),
    [
        ("normal", np.inf, "not finite"),
        ("normal", -np.inf, "not finite"),
        ("lognormal", 0, "not positive"),
        ("pareto", -1, "not positive"),
    ],
)
def test_impossible_values_matter_only_inside_the_levels(family, bad, message, rng):
    x = np.sort(rng.lognormal(size=1000))[:: -1 if bad == np.inf else 1]
    clean = qls.fit(x, family)
    x[:49] = bad
    assert qls.fit(x, family).scale == clean.scale
    x[:60] = bad * np.linspace(1, 2, 60) - np.arange(60)  # Ties would be a diagnostic too.
    assert np.isnan(warns_once(message, lambda: qls.fit(x, family)).scale)


@pytest.mark.parametrize("family", ["normal", "gev"])
def test_equal_quantiles(family):
    x = np.concatenate([np.ones(198), [0, 2]])
    assert not warns_once("all selected quantiles are equal", lambda: qls.fit(x, family)).converged
    test = warns_once("are equal", lambda: qls.goodness_of_fit(x, family, n_resamples=9))
    assert np.isnan([test.statistic, test.pvalue, test.misfit]).all()
    boot = warns_once("are equal", lambda: qls.bootstrap(x, family, n_resamples=9))
    assert np.isnan([*boot.confidence_interval, boot.standard_error]).all()


def test_a_fixed_location_on_the_wrong_side():
    assert np.isnan(
        warns_once("scale is not a positive", lambda: qls.fit(X, "exponential", loc=5)).scale
    )


@pytest.mark.parametrize("n", [2, 10, 24])
def test_repeated_ranks_name_a_k_that_fits(n, rng):
    x = rng.standard_normal(n)
    with pytest.warns(qls.QLSWarning, match="share a rank") as caught:
        fit = qls.fit(x)
    assert np.allclose([fit.loc, fit.scale], dense.estimate(x, stats.norm))
    k = int(str(caught[0].message).split("k=")[1].rstrip(")"))
    assert qls.fit(x, levels=qls.levels(k=k)).converged


@both_routes
def test_any_container_or_layout_gives_the_result_of_the_plain_array(n, rng, tmp_path):
    x = rng.integers(0, 127, n).astype(np.float64)
    np.save(tmp_path / "x.npy", x)
    unaligned = np.zeros(n, [("pad", "u1"), ("x", "f8")])
    unaligned["x"] = x
    cut = np.zeros((n // 50, 53))
    cut[:, :50] = x.reshape(-1, 50)
    forms = [x.tolist(), tuple(x), pd.Series(x), pl.Series(x), pa.array(x), x.astype(object)]
    forms += [
        x.astype(t) for t in ("i1", "u1", "i2", "u2", "i4", "u8", "f2", "f4", ">f8", ">i4", "g")
    ]
    forms += [np.repeat(x, 3)[::3], x[::-1], np.asfortranarray(x.reshape(50, -1)), cut[:, :50]]
    forms += [unaligned["x"], np.load(tmp_path / "x.npy", mmap_mode="r")]
    for form in forms:
        before = np.array(form)
        found = qls.quantiles(form, dense.P, axis=None)
        assert np.array_equal(found, dense.quantiles(x))
        assert found.dtype == (np.float32 if before.dtype in ("f2", "f4") else np.float64)
        assert np.array_equal(form, before)


def test_an_empty_batch_gives_empty_results():
    assert qls.fit(np.empty((100, 0))).cov.shape == (0, 2, 2)
