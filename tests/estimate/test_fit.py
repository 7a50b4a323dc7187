"""The linear fit against the dense reference, and its properties."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qls_xp as qls
from support import dense

every_family = pytest.mark.parametrize(("name", "law"), dense.STANDARD.items())
both_methods = pytest.mark.parametrize("method", ["gqls", "oqls"])


@every_family
@both_methods
def test_against_the_dense_reference(name, law, method, rng):
    x = law.rvs(3, 2, size=777, random_state=rng)
    fit = qls.fit(x, name, method=method)
    design = dense.design(law)
    sigma = dense.sigma(law)
    a = dense.weights(design, sigma, method)
    beta = a @ dense.quantiles(x)
    cov = beta[1] ** 2 * a @ sigma @ a.T / 777
    residuals = dense.quantiles(x) - design @ beta
    assert_allclose([fit.loc, fit.scale], beta, rtol=1e-9)
    assert_allclose(fit.cov, cov, rtol=1e-8, atol=1e-13)
    assert_allclose(fit.standard_error, np.sqrt(np.diag(cov)), rtol=1e-8)
    assert_allclose(
        fit.confidence_interval(0.9), stats.norm.interval(0.9, beta, np.sqrt(np.diag(cov)))
    )
    assert_allclose(fit.residuals, residuals, atol=1e-7)
    leftover = np.eye(25) - design @ a
    variance = beta[1] ** 2 * np.diag(leftover @ sigma @ leftover.T) / 777
    assert_allclose(
        fit.standardized_residuals[1:], residuals[1:] / np.sqrt(variance[1:]), atol=1e-6
    )
    assert (fit.n, fit.shapes, fit.converged, fit.family) == (777, {}, True, name)


@every_family
@both_methods
@pytest.mark.parametrize("known", ["loc", "scale"])
def test_with_one_parameter_known(name, law, method, known, rng):
    x = law.rvs(3, 2, size=500, random_state=rng)
    truth = {"loc": 3, "scale": 2}
    fit = qls.fit(x, name, method=method, **{known: truth[known]})
    fixed = list(truth).index(known)
    design = dense.design(law)
    a = dense.weights(design[:, [1 - fixed]], dense.sigma(law), method)
    assert getattr(fit, known) == truth[known]
    assert_allclose(
        [fit.loc, fit.scale][1 - fixed], a @ (dense.quantiles(x) - truth[known] * design[:, fixed])
    )
    assert_allclose(fit.cov, fit.scale**2 * a @ dense.sigma(law) @ a.T / 500)


def test_with_both_known_there_is_nothing_to_estimate(rng):
    fit = qls.fit(rng.standard_normal(100), loc=1, scale=2)
    assert (fit.loc, fit.scale, fit.parameters, fit.cov.shape) == (1, 2, (), (0, 0))
    assert fit.influence([0.0, 1.0]).shape == (2, 0)
    assert fit.confidence_interval().low.shape == (0,)


def test_a_known_value_for_each_sample(rng):
    x = rng.standard_normal((200, 3))
    assert_allclose(qls.fit(x, loc=[0, 0.1, 0.2]).scale[2], qls.fit(x[:, 2], loc=0.2).scale)


@every_family
def test_equivariance(name, law, rng):
    x = law.rvs(size=300, random_state=rng)
    base = qls.fit(x, name)
    test = qls.goodness_of_fit(x, name, n_resamples=9)
    for loc, scale in [(5, 3), (1e9, 1), (0, 1e-9), (0, 1e-300), (0, 1e300)]:
        moved = qls.goodness_of_fit(loc + scale * x, name, n_resamples=9)
        assert_allclose((moved.fit.loc - loc) / scale, base.loc, atol=1e-6)
        assert_allclose(moved.fit.scale / scale, base.scale, rtol=1e-6)
        assert_allclose(moved.fit.standard_error / scale, base.standard_error, rtol=1e-6)
        assert_allclose(moved.statistic, test.statistic, rtol=1e-4)


@every_family
def test_corruption_below_the_breakdown_point_cannot_carry_the_fit_away(name, law, rng):
    x = law.rvs(size=1000, random_state=rng)
    for _ in range(5):
        places = rng.permutation(1000)
        fits = []
        for size in (1e15, 1e300, np.inf):
            y = x.copy()
            y[places[:49]] = -size
            y[places[49:99]] = size
            fits.append(qls.fit(y, name))
        assert fits[0].scale == fits[1].scale == fits[2].scale < 100
    y = x.copy()
    y[:51] = 1e15
    with pytest.warns(qls.QLSWarning, match="tied at 1e.15"):
        assert qls.fit(y, name).scale > 1e6


def test_breakdown_points():
    fit = qls.fit(np.arange(100), levels=qls.levels(0.2, 0.9, 5))
    assert (fit.breakdown, fit.breakdown_points) == (0.1, (0.2, 0.1))


def test_many_levels_stay_stable():
    levels = qls.levels(0.0001, 0.9999, 9999)
    fit = qls.fit_quantiles(5 + 3 * stats.cauchy.ppf(levels), "cauchy", levels=levels, n=10**9)
    assert_allclose([fit.loc, fit.scale], [5, 3], rtol=1e-11)


@pytest.mark.parametrize("axis", [0, 1, 2, -1, None, (0, 2)])
def test_any_axis(axis, rng):
    x = rng.standard_normal((40, 50, 60))
    axes = (0, 1, 2) if axis is None else np.atleast_1d(axis).tolist()
    rows = np.moveaxis(x, axes, range(-len(axes), 0))
    rows = rows.reshape(*rows.shape[: 3 - len(axes)], -1)
    fit = qls.fit(x, axis=axis)
    assert np.array_equal(fit.quantiles, dense.quantiles(rows))
    assert_allclose(fit.scale, dense.estimate(rows, stats.norm)[..., 1])
    assert fit.cov.shape == (*rows.shape[:-1], 2, 2)


def test_fit_quantiles_is_the_same_fit(rng):
    x = rng.lognormal(size=(3, 500))
    fit = qls.fit(x, "lognormal", axis=1)
    again = qls.fit_quantiles(dense.quantiles(x), "lognormal", levels=dense.P, n=[500, 500, 2000])
    assert_allclose(again.loc, fit.loc)
    assert_allclose(again.standard_error, fit.standard_error * [[1], [1], [0.5]])


@pytest.mark.parametrize("name", dense.FIVE)
def test_intervals_cover(name, rng):
    low, high = qls.fit(
        dense.STANDARD[name].rvs(size=(1000, 20_000), random_state=rng), name
    ).confidence_interval()
    coverage = ((low < [0, 1]) & (high > [0, 1])).mean(axis=0)
    assert ((coverage > 0.94) & (coverage < 0.96)).all(), coverage


def test_results_are_immutable_picklable_and_readable(rng):
    x = rng.standard_normal(200)
    results = [
        qls.fit(x, qls.families.student_t(4)),
        qls.goodness_of_fit(x),
        qls.bootstrap(x),
        qls.compare(x),
    ]
    for result in [
        *results,
        qls.screen_outliers(x),
        qls.fit(x, stats.t(3)),
        qls.fit(x, "gev", shapes={"xi": 0}),
    ]:
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        assert len(repr(result).splitlines()) <= 12
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.n = 0
    with pytest.raises(ValueError, match="read-only"):
        results[0].quantiles[0] = 0
    assert f"{results[0].scale:.6g}" in repr(results[0])


@pytest.mark.parametrize(
    "options",
    [
        *({"family": family} for family in ("normal", "gumbel", "lognormal", "pareto")),
        {"family": "gamma", "shapes": {"a": 2}},
        {"family": "exponential", "loc": 0},
        {"family": "gumbel", "scale": 9e5},
    ],
)
@pytest.mark.parametrize("dtype", ["f4", "f8", "i8"])
@pytest.mark.parametrize(("shape", "axis"), [(2000, 0), ((2000, 3), 0), ((4, 500), -1)])
def test_a_planned_fit_is_the_general_one(options, dtype, shape, axis, rng, monkeypatch):
    x = rng.lognormal(14, 1, shape).astype(dtype)[::2]
    general = qls.fit(x, axis=(axis,), **options)
    monkeypatch.setattr("qls_xp._fit.fit.reader_for", None)
    planned = qls.fit(x, axis=axis, **options)
    assert repr(planned) == repr(general)
    for name in ("loc", "scale", "n", "quantiles", "cov", "converged"):
        np.testing.assert_array_equal(getattr(planned, name), getattr(general, name), strict=True)
