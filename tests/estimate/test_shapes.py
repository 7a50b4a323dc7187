"""Families with shape parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import qls_xp as qls
from qls_xp._qls import gauss_newton
from support import dense


def gh(u, g, h):
    z = stats.norm.ppf(u)
    return (np.expm1(g * z) / g if g else z) * np.exp(h * z * z / 2)


PPF = {
    "gamma": stats.gamma.ppf,
    "t": stats.t.ppf,
    "gev": lambda u, xi: stats.genextreme.ppf(u, -xi),
    "genpareto": stats.genpareto.ppf,
    "gh": gh,
}
TAIL_INDICES = [(xi,) for xi in (-3, -1, -0.3, -1e-9, 0, 1e-7, 0.2, 1, 3)]
GRID = {
    "gamma": [(a,) for a in (0.2, 0.5, 1, 2, 7, 50, 400, 3000)],
    "t": [(df,) for df in (0.2, 0.5, 1, 2, 5, 30, 200, 2000)],
    "gev": TAIL_INDICES,
    "genpareto": TAIL_INDICES,
    "gh": [(g, h) for g in (-2, -0.3, 0, 1e-8, 0.5, 3) for h in (0, 1e-4, 0.1, 0.6, 2)],
}
TYPICAL = {"gamma": (2.5,), "t": (4,), "gev": (0.15,), "genpareto": (0.3,), "gh": (0.4, 0.2)}
every_family = pytest.mark.parametrize("name", PPF)


def draw(name, rng, size):
    return 3 + 2 * PPF[name](rng.random(size), *TYPICAL[name])


def estimates(fit):
    return np.stack([fit.loc, fit.scale, *fit.shapes.values()], axis=-1)


@every_family
@pytest.mark.parametrize("method", ["gqls", "oqls"])
@pytest.mark.filterwarnings("ignore:.*on the boundary")
def test_exact_quantiles_give_the_parameters(name, method):
    y = [3 + 2 * PPF[name](dense.P, *shapes) for shapes in GRID[name]]
    fit = qls.fit_quantiles(y, name, levels=dense.P, n=1000, method=method)
    assert_allclose(
        estimates(fit), [(3, 2, *shapes) for shapes in GRID[name]], rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize(
    ("law", "shapes"),
    [
        (stats.weibull_min, [1.7]),
        (stats.lognorm, [0.8]),
        (stats.beta, [2, 5]),
        (stats.skewnorm, [-3]),
        (stats.johnsonsu, [1, 2]),
        (stats.triang, [0.3]),
        (stats.genextreme, [-0.2]),
    ],
)
def test_unfrozen_scipy_distributions(law, shapes):
    fit = qls.fit_quantiles(law.ppf(dense.P, *shapes, 3, 2), law, levels=dense.P, n=1000)
    assert_allclose(estimates(fit), [3, 2, *shapes], rtol=1e-6)
    assert list(fit.shapes) == law.shapes.split(", ")
    assert_allclose(fit.to_scipy().mean(), law.mean(*shapes, 3, 2), rtol=1e-6)


def test_a_quantile_function_of_ones_own(rng):
    mine = qls.families.custom("mine", stats.genpareto.ppf, shapes={"c": (-1, 2)})
    x = draw("genpareto", rng, 1000)
    fit = qls.fit(x, mine)
    expected = qls.fit(x, "genpareto")
    assert_allclose(estimates(fit), estimates(expected), rtol=1e-6)
    assert_allclose(fit.cov, expected.cov, rtol=1e-5)


@every_family
def test_against_a_dense_fixed_point(name, rng):
    x = draw(name, rng, 2000)
    y = dense.quantiles(x)

    def model(theta, p=dense.P):
        return theta[0] + theta[1] * PPF[name](p, *theta[2:])

    ordinary = optimize.least_squares(
        lambda t: model(t) - y, [3, 2, *TYPICAL[name]], xtol=1e-14, ftol=1e-14
    )
    assert_allclose(estimates(qls.fit(x, name, method="oqls")), ordinary.x, rtol=1e-5)
    fit = qls.fit(x, name)
    theta = estimates(fit)
    slopes = (model(theta, dense.P + 1e-6) - model(theta, dense.P - 1e-6)) / 2e-6
    precision = np.linalg.inv(dense.sigma(stats.uniform) * np.outer(slopes, slopes))
    jacobian = np.transpose(
        [(model(theta + h) - model(theta - h)) / 2e-6 for h in 1e-6 * np.eye(theta.size)]
    )
    cov = np.linalg.inv(jacobian.T @ precision @ jacobian)
    r = y - model(theta)
    assert_allclose(cov @ jacobian.T @ precision @ r, 0, atol=1e-6)
    assert_allclose(fit.cov, cov / 2000, rtol=1e-4, atol=1e-9)
    assert_allclose(
        qls.goodness_of_fit(x, name, test="in", null="chi2").statistic, 2000 * r @ precision @ r
    )
    assert_allclose(fit.cdf(model(theta)), dense.P, rtol=1e-8)
    assert_allclose(fit.to_scipy().ppf(dense.P), model(theta))


@every_family
@pytest.mark.parametrize("fixed", [("loc",), ("scale",), ("loc", "scale"), ("shape",)])
def test_any_parameter_can_be_fixed(name, fixed):
    y = 3 + 2 * PPF[name](dense.P, *TYPICAL[name])
    first = next(iter(qls.fit_quantiles(y, name, levels=dense.P, n=99).shapes))
    options = {key: value for key, value in {"loc": 3, "scale": 2}.items() if key in fixed}
    fit = qls.fit_quantiles(
        y, name, levels=dense.P, n=99, **options or {"shapes": {first: TYPICAL[name][0]}}
    )
    assert_allclose(estimates(fit), [3, 2, *TYPICAL[name]], rtol=1e-6)
    assert fit.standard_error.shape == (2 + len(TYPICAL[name]) - len(fixed),)


@every_family
@pytest.mark.filterwarnings("ignore:.*on the boundary")
def test_convergence_coverage_and_level(name, rng):
    x = draw(name, rng, (1000, 5000))
    truth = [3, 2, *TYPICAL[name]]
    fit = qls.fit(x, name)
    low, high = fit.confidence_interval()
    assert fit.converged.mean() >= 0.995
    assert (np.abs(((low < truth) & (high > truth)).mean(axis=0) - 0.95) <= 0.02).all()
    # A batch shares its draws, so the error of the rate, 0.008, has a part from each.
    for test in ("in", "out"):
        pvalues = np.array(
            [
                qls.goodness_of_fit(batch, name, test=test, n_resamples=399, rng=rng).pvalue
                for batch in np.split(x[:, :1000], 4, axis=1)
            ]
        )
        assert abs((pvalues <= 0.05).mean() - 0.05) < 0.025


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("gamma", stats.gamma),
        ("t", stats.t),
        ("gev", stats.genextreme),
        ("genpareto", stats.genpareto),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_gross_outliers_move_maximum_likelihood_but_not_this(name, law, rng):
    x = draw(name, rng, 5000)
    x[:150] = (
        rng.choice([-1, 1], 150) * rng.uniform(1e3, 1e4, 150)
        if name == "t"
        else 1e4 * rng.uniform(1, 2, 150)
    )
    ours = qls.fit(x, name).shapes.popitem()[1]
    theirs = law.fit(x)[0] * (-1 if name == "gev" else 1)
    shapes = np.array([ours, theirs, *TYPICAL[name]])
    shapes = {"t": 1 / shapes, "gamma": np.log(shapes)}.get(name, shapes)  # 1 / df is a tail index.
    errors = np.abs(shapes[:2] - shapes[2])
    assert errors[0] < 0.3
    assert errors[1] > 2 * errors[0]


@every_family
def test_bootstraps_and_influence_agree_with_the_covariance(name, rng):
    x = draw(name, rng, 20_000)
    fit = qls.fit(x, name)
    for kind, tolerance in (("parametric", 0.1), ("nonparametric", 0.3)):
        boot = qls.bootstrap(x, name, kind=kind, n_resamples=999, rng=rng)
        assert_allclose(boot.standard_error, fit.standard_error, rtol=tolerance)
        low, high = boot.ppf_interval(0.99)
        assert low < fit.ppf(0.99) < high
    values = fit.influence(fit.ppf((np.arange(800) + 0.5) / 800))
    assert_allclose(values.T @ values / 800, fit.cov * fit.n, rtol=1e-6, atol=1e-8)
    assert qls.compare(x, ["normal", name, "laplace"], n_resamples=99, rng=0)[0].family == name


def test_a_boundary_is_reported():
    with pytest.warns(qls.QLSWarning, match="boundary"):
        fit = qls.fit_quantiles(stats.norm.ppf(dense.P), "t", levels=dense.P, n=1000)
    assert fit.converged
    assert fit.at_boundary
    assert_allclose(estimates(fit), [0, 1, 1e6], rtol=1e-5, atol=1e-9)
    assert fit.confidence_interval().low[2] > 5


def test_a_shape_on_its_bound_leaves_the_others_at_their_best():
    y = stats.beta.ppf(dense.P, 2, 4)
    with pytest.warns(qls.QLSWarning, match="boundary"):
        fit = qls.fit_quantiles(y, "gh", levels=dense.P, n=1000)
    held = qls.fit_quantiles(y, "gh", levels=dense.P, n=1000, shapes={"h": 0})
    assert_allclose(estimates(fit), estimates(held), rtol=1e-6)


def test_a_failed_search_says_so(monkeypatch, rng):
    monkeypatch.setattr(gauss_newton, "MAX_STEPS", 1)
    with pytest.warns(qls.QLSWarning, match="did not converge"):
        fit = qls.fit(draw("gev", rng, 500), "gev")
    assert not fit.converged
    assert np.isnan(estimates(fit)).all()
