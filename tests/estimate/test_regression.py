import json
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import qls_xp as qls
from benchmarks.regression import simulated
from qls_xp._cli.main import main

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"age": RNG.uniform(20, 70, 20_000), "region": RNG.choice(list("abc"), 20_000)}
)
FRAME["paid"] = RNG.lognormal(
    5 + 0.02 * FRAME.age + 0.5 * (FRAME.region == "b"), np.exp(-1 + 0.01 * FRAME.age)
)
X = np.column_stack([FRAME.age, FRAME.region == "b", FRAME.region == "c"])
TRUE = [5, 0.02, 0.5, 0, -1, 0.01]


def fitted(y=FRAME.paid, x=X, z=X[:, 0], **options):
    return qls.regress(y, x, "lognormal", scale=z, **options)


def estimates(model):
    return np.append(model.coef, model.scale_coef)


def assert_true(model):
    assert np.all(np.abs(estimates(model) - TRUE) < 3.5 * model.standard_error)


@pytest.mark.parametrize("family", ["normal", "cauchy", "gev"])
def test_intervals_cover_and_gross_errors_cost_little(family):
    """Each rate has an error of 0.018."""
    coverage, clean = simulated(family, 300, 150)
    assert 0.89 < coverage.min() <= coverage.max() < 0.995
    assert simulated(family, 300, 150, 0.03, outlier_policy="omit")[1] < 1.2 * clean


def test_intervals_hold_when_the_family_is_wrong(rng):
    covered = []
    for _ in range(200):
        x = rng.standard_normal(500)
        low, high = qls.regress(
            2 * x + rng.laplace(size=500) * (0.3 + np.abs(x)), x
        ).confidence_interval()
        covered.append(low[1] < 2 < high[1])
    assert 0.9 < np.mean(covered) < 0.99


def test_formulas_frames_and_arrays_agree():
    model = fitted()
    assert_true(model)
    for frame in (FRAME, pl.DataFrame(FRAME.to_dict("list"))):
        own = qls.regress("paid ~ age + region", data=frame, family="lognormal", scale="age")
        assert_allclose(own.cov, model.cov, rtol=1e-8)
        assert_allclose(
            own.predict(frame[:5]).ppf(0.9), model.predict(X[:5], scale=X[:5, 0]).ppf(0.9)
        )
    assert own.to_pandas().loc["region[T.b]", "estimate"] == pytest.approx(model.coef[2])
    assert_allclose(fitted(x=pd.DataFrame(X)[::-1]).coef, model.coef)


@pytest.mark.parametrize("policy", ["keep", "omit"])
def test_every_library_agrees(some_lib, policy):
    table = np.column_stack([FRAME.paid, X])[:2000].astype(some_lib.dtype)

    def figures(table):
        model = fitted(table[:, 0], table[:, 1:], table[:, 1], outlier_policy=policy)
        return model.coef, model.standard_error, model.predict(table[:3, 1:], table[:3, 1]).ppf(0.9)

    for found, expected in zip(some_lib.run(figures, table), figures(table), strict=True):
        assert_allclose(some_lib.get(found), expected, rtol=2e-3, atol=3e-4)


def test_vmap(jax):
    y = np.log(FRAME.paid.to_numpy()).reshape(4, -1)[:, :500]
    found = jax.vmap(lambda y: qls.regress(y, X[:500, 0]).coef)(y)
    assert_allclose(found, [qls.regress(own, X[:500, 0]).coef for own in y], atol=2e-3)


def test_chunks_equal_memory(tmp_path):
    expected = fitted(weights=X[:, 0])
    frame = pd.DataFrame(X, columns=list("abc")).assign(y=FRAME.paid)
    frame.to_parquet(tmp_path / "x.parquet", row_group_size=3000)
    y, *columns = (qls.scan(tmp_path / "x.parquet", name) for name in "yabc")
    lazy = da.from_array(X, (7000, 2))
    for model in (
        fitted(y, columns, columns[0], weights=columns[0]),
        fitted(da.from_array(frame.y.values, 4500), lazy, lazy[:, 0], weights=X[:, 0]),
    ):
        assert np.all(
            np.abs(estimates(model) - estimates(expected)) < 0.05 * expected.standard_error
        )
        assert_allclose(model.residuals.ppf(0.99), expected.residuals.ppf(0.99), rtol=1e-2)


def test_weights_counts_limits_and_missing_rows(rng):
    counts = rng.integers(0, 3, len(X))
    repeated = fitted(
        FRAME.paid.to_numpy().repeat(counts), X.repeat(counts, 0), X[:, 0].repeat(counts)
    )
    assert_allclose(
        fitted(qls.Sample(FRAME.paid, counts=counts)).standard_error,
        repeated.standard_error,
        rtol=0.02,
    )
    chance = np.where(FRAME.paid > 500, 1, 0.3)
    is_kept = rng.random(len(X)) < chance
    assert_true(fitted(FRAME.paid[is_kept], X[is_kept], X[is_kept, 0], weights=1 / chance[is_kept]))
    for limits in ((None, 600), (300, None), (200, 900)):
        assert_true(fitted(FRAME.paid.clip(*limits), censored=limits))
    capped = fitted(FRAME.paid.clip(None, 900), censored=(None, 900))
    assert_allclose(capped.residuals.ppf(0.9), fitted().residuals.ppf(0.9), rtol=0.03)
    holed = np.where(np.arange(len(X))[:, None] < 100, np.nan, X)
    assert_allclose(
        fitted(x=holed, nan_policy="omit").coef,
        fitted(FRAME.paid[100:], X[100:], X[100:, 0]).coef,
        atol=1e-3,
    )
    with pytest.warns(qls.warnings.MissingWarning):
        assert np.isnan(fitted(x=holed).coef).all()


@pytest.mark.parametrize("residuals", ["family", "splice"])
def test_a_prediction_is_a_distribution_for_each_row(residuals):
    rows = np.array([[25.0, 0, 0], [65, 1, 0]])
    predicted = fitted().predict(rows, rows[:, 0], residuals=residuals)
    law = stats.lognorm(np.exp(-1 + 0.01 * rows[:, 0]), scale=np.exp(5 + rows @ TRUE[1:4]))
    low, high = predicted.ppf_interval(0.995, 0.999)
    assert np.all((low < law.ppf(0.995)) & (law.ppf(0.995) < high) & (high < 1.4 * low))
    assert_allclose(predicted.mean(), law.mean(), rtol=0.03)
    assert_allclose(predicted.cdf(predicted.ppf(0.3)), 0.3)
    grid = np.linspace(300, 500, 4001)
    assert integrate.trapezoid(predicted[0].pdf(grid), grid) == pytest.approx(
        np.ptp(predicted[0].cdf(grid)), 1e-3
    )
    assert predicted.rvs(7, 0).shape == (7, 2)


def test_the_residuals_are_tested_and_their_splice_has_the_true_tail(rng):
    assert fitted().goodness_of_fit(rng=0).pvalue > 0.02
    x = rng.standard_normal(50_000)
    model = qls.regress(x + rng.standard_t(3, x.size), x)
    assert model.goodness_of_fit(199, rng=0).pvalue == 0.005
    assert model.predict([1], residuals="splice").ppf(0.995) == pytest.approx(
        1 + stats.t(3).ppf(0.995), rel=0.05
    )


def test_saving_runs_no_code_from_the_file(tmp_path):
    model = qls.regress(
        "paid ~ center(age) + bs(age, df=4):I(region == 'b') + region",
        data=FRAME,
        family="lognormal",
    )
    model.save(tmp_path / "model.json")
    for again in (qls.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert repr(again) == repr(model)
        assert_allclose(
            again.predict(FRAME[:2], residuals="splice").ppf(0.99),
            model.predict(FRAME, residuals="splice").ppf(0.99)[:2],
        )
    text = (tmp_path / "model.json").read_text().replace(" center(age) +", " print(age) +")
    (tmp_path / "model.json").write_text(text)
    with pytest.raises(ValueError, match="would run code"):
        qls.load(tmp_path / "model.json").predict(FRAME)


def test_a_far_row_is_named_and_dropping_it_cures(rng):
    x = np.append(rng.standard_normal(300), 500)
    y = np.append(2 * x[:-1] + rng.standard_normal(300), 0)
    with pytest.warns(qls.warnings.LeverageWarning, match="row 300 of X"):
        qls.regress(y, x)
    assert qls.regress(y[:-1], x[:-1]).coef[1] == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: qls.regress(FRAME.paid, FRAME[["age"]].assign(months=12 * FRAME.age)),
            "'months' is collinear with 'age'",
        ),
        (lambda: qls.regress(FRAME.paid, FRAME[["age"]].assign(one=1.1)), "'one' is constant"),
        (lambda: qls.regress(FRAME.paid[:5], X[:5]), "at least 15 rows"),
        (lambda: qls.regress(FRAME.paid[:500], FRAME.age[100:600]), "matched by its index"),
        (lambda: qls.regress(FRAME.paid, X[1:]), "a row for each value"),
        (
            lambda: qls.regress("paid ~ region", data=FRAME).predict({"region": ["z"]}),
            "not seen in training.*'z'",
        ),
        (lambda: qls.regress("paid ~ height", data=FRAME), "height"),
        (lambda: qls.regress(FRAME.paid, X, "poisson"), "a location and a scale"),
        (lambda: fitted().predict(X), "scale must have the 1 columns"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_fit_that_does_not_converge_says_so():
    with pytest.warns(qls.warnings.DivergedWarning):
        assert not qls.regress(np.ones(100), np.arange(100.0)).converged


def test_the_command(tmp_path, capsys):
    marker = f"open(r'{tmp_path}/ran', 'w')"
    frame = FRAME[:3000].assign(**{marker: 1}).replace({"region": {"c": marker}})
    frame.to_csv(tmp_path / "x.csv", index=False)
    words = ["regress", str(tmp_path / "x.csv"), "paid ~ age + region", "--family", "lognormal"]
    assert main([*words, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["coefficients"][1]["estimate"] == pytest.approx(0.02, abs=0.003)
    assert main([*words, "--scale", "age"]) == 0
    assert "99.5%" in capsys.readouterr().out
    assert not (tmp_path / "ran").exists()
