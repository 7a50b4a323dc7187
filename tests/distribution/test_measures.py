"""What people report, for every kind of distribution, against quadrature."""

import functools
import pickle
import pickletools
import warnings
from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import qls_xp as qls
from qls_xp import Sample

X = np.random.default_rng(0).lognormal(1, 0.6, 4000)
PAID = Sample(np.minimum(X[X > 2], 8), truncated=(2, None), censored=(None, 8))
MAKERS = {
    "lognormal": lambda: qls.fit(X, "lognormal"),
    "t": lambda: qls.fit(np.log(X), "t", shapes={"df": 3}),
    "gev": lambda: qls.fit(X, "gev"),
    "bounded": lambda: qls.fit(-X, "gev"),
    "point mass": lambda: qls.fit(Sample(X * (np.arange(4000) % 4 > 0), point_mass=0), "gamma"),
    "recorded": lambda: qls.fit(PAID, "lognormal").recorded,
    "splice": lambda: qls.splice(X),
    "signed splice": lambda: qls.splice(np.log(X)),
    "tied splice": lambda: qls.splice(X.round()),
    "comparison": lambda: qls.compare(X[:60], ["lognormal", "gamma", "gumbel"], n_resamples=9),
    "report": lambda: qls.report(X, ["lognormal"]),
}
each = pytest.mark.parametrize("kind", MAKERS)


@functools.cache
def made(kind):
    return MAKERS[kind]()


def integral(model, function, start=0.0, end=1.0):
    """Of a function of the quantile, on a grid that is even in the logit."""
    logits = np.linspace(-30, 30, 120_001)
    u = 1 / (1 + np.exp(-logits))
    p = start + (end - start) * u
    q = 1 - end + (end - start) * u[::-1]
    x = np.where(p < 0.5, model.ppf(p), model.isf(q))
    return integrate.simpson(function(x) * u * u[::-1], x=logits)


@each
def test_means_against_quadrature(kind):
    model = made(kind)
    low, high = model.ppf([0.4, 0.97])
    close = functools.partial(assert_allclose, rtol=2e-4, atol=2e-5)
    close(model.mean(), integral(model, lambda x: x))
    close(model.limited_mean(high), integral(model, lambda x: np.minimum(x, high)))
    close(model.layer(low, high - low), integral(model, lambda x: np.clip(x, low, high) - low))
    close(model.layer(high, np.inf), integral(model, lambda x: np.maximum(x - high, 0)))
    close(model.expected_shortfall(0.9), integral(model, lambda x: x, 0.9))
    close(model.expected_shortfall(0.3, "lower"), integral(model, lambda x: x, 0, 0.3))


@each
def test_the_functions_agree(kind):
    model = made(kind)
    p = np.array([0.001, 0.31, 0.62, 0.9, 0.9999])
    x = model.ppf(p)
    assert_allclose(model.isf(1 - p), x, rtol=1e-7, atol=1e-9)
    assert_allclose(model.return_level(1 / (1 - p) / 12, 12), x, rtol=1e-7, atol=1e-9)
    assert_allclose(model.cdf(x) + model.sf(x), 1)
    assert np.all((model.cdf(x - 1e-6) <= p + 1e-9) & (p <= model.cdf(x + 1e-6) + 1e-9))
    middle = x[2] + 0.0123
    assert_allclose(
        model.pdf(middle), np.diff(model.cdf([middle - 1e-6, middle + 1e-6])) / 2e-6, rtol=1e-4
    )
    assert np.isnan([model.ppf(np.nan), model.ppf(1.5), model.cdf(np.nan), model.pdf(np.nan)]).all()
    assert_allclose((model.rvs(20_000, rng=0)[:, None] <= x).mean(axis=0), model.cdf(x), atol=0.012)


@each
def test_intervals_of_anything(kind):
    model = made(kind)
    direct = model.ppf_interval(0.9)
    general = model.interval_of(lambda d: d.ppf(0.9))
    assert_allclose(general, direct, atol=0.2 * (direct.high - direct.low))
    low, high = model.interval_of(lambda d: d.mean(), 0.9)
    assert low < model.mean() < high


def test_a_function_that_cannot_take_many_draws_gets_them_one_by_one():
    model = made("lognormal")
    points = np.arange(1.0, 8)
    assert_allclose(
        model.interval_of(lambda d: float(np.sum(d.sf(points)))),
        model.interval_of(lambda d: sum(d.sf(point) for point in points)),
    )


def test_intervals_of_a_layer_cover(rng):
    x = rng.lognormal(size=(2000, 150))
    law = stats.lognorm(1)
    truth = integrate.quad(law.sf, 3, 8)[0]
    for model in (qls.fit(x, "lognormal"), qls.splice(x[:, :60])):
        low, high = model.interval_of(lambda d: d.layer(3, 5), 0.8)
        assert 0.68 < np.mean((low < truth) & (truth < high)) < 0.92


@each
def test_saving_and_pickling(kind, tmp_path):
    model = made(kind)
    model.save(tmp_path / "model.json")
    stored = pickle.dumps(model)
    assert not [word for _, word, _ in pickletools.genops(stored) if "qls_xp." in str(word)]
    for again in (qls.load(tmp_path / "model.json"), pickle.loads(stored)):
        assert (type(again), repr(again)) == (type(model), repr(model))
        assert again.ppf_interval(0.99) == model.ppf_interval(0.99)


def test_a_mean_that_does_not_exist(rng):
    x = rng.pareto(0.7, 5000) + 1
    for model in (qls.fit(x, "pareto"), qls.splice(x), qls.fit(x, "cauchy")):
        with pytest.warns(qls.warnings.NoMeanWarning, match="finite limit"):
            assert model.mean() == np.inf
        assert np.isfinite(model.layer(10, 100))


def test_the_recorded_law_prices_a_layer():
    fit = qls.fit(PAID, "lognormal")
    assert fit.recorded.layer(4, 2) == pytest.approx(
        np.clip(PAID.values - 4, 0, 2).mean(), rel=0.05
    )
    assert fit.layer(4, 2) == pytest.approx(np.clip(X - 4, 0, 2).mean(), rel=0.1)
    assert fit.recorded.ppf([0, 1]).tolist() == [2, 8]


def test_draws_for_a_batch(rng):
    fit = qls.fit(rng.normal([0, 100, 200], size=(500, 3)))
    assert [fit.rvs(size, 0).shape for size in (None, 3, (5, 3), (2, 4), 0)] == [
        (3,),
        (3, 3),
        (5, 3),
        (2, 4, 3),
        (0, 3),
    ]
    draws = fit.rvs(5000, rng)
    assert_allclose(draws.mean(axis=0), fit.loc, atol=0.06)
    assert np.abs(np.corrcoef(draws.T)[0, 1]) < 0.05


class Burr(qls.families.Family):
    parameters = ("scale", "c")
    ranges: ClassVar = {"c": (0, np.inf)}

    def quantile(self, u, c):
        return (u / (1 - u)) ** (1 / c)


def test_a_family_from_its_quantile_function_alone(rng):
    fit = qls.fit(stats.fisk(2.5, scale=3).rvs(20_000, random_state=rng), Burr())
    law = stats.fisk(fit.shapes["c"], scale=fit.scale)
    assert fit.parameters == ("scale", "c")
    assert_allclose([fit.scale, fit.shapes["c"]], [3, 2.5], rtol=0.03)
    assert_allclose(
        [fit.mean(), fit.pdf(2), fit.cdf(2)], [law.mean(), law.pdf(2), law.cdf(2)], 1e-4
    )
    assert_allclose(fit.expected_shortfall(0.99), law.expect(lb=law.ppf(0.99)) / 0.01, rtol=1e-3)
    assert pickle.loads(pickle.dumps(fit)).ppf(0.9) == fit.ppf(0.9)


def test_a_family_says_when_its_quantile_function_is_not_enough():
    class Wide(qls.families.Family):
        parameters = ("scale",)

        def quantile(self, u):
            return np.exp(5 * stats.norm.ppf(u))

    class Precise(Wide):
        def isf(self, q):
            return np.exp(5 * stats.norm.isf(q))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        qls.fit(X, Wide()).mean()
    assert qls.warnings.PrecisionWarning in [own.category for own in caught]
    fit = qls.fit(X, Precise())
    assert fit.mean() == pytest.approx(fit.scale * np.exp(12.5), rel=1e-3)
