import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qls_xp as qls
from qls_backends.arrays.normal_quantile import normal_quantile
from qls_xp.families import custom, folded, log, student_t
from qls_xp.families._transform import LOGARITHM
from support import dense

E = np.exp(0.5)
CASES = [
    *((name, law(0.5, 2)) for name, law in dense.STANDARD.items()),
    ("lognormal", stats.lognorm(2, scale=E)),
    ("loglogistic", stats.fisk(0.5, scale=E)),
    ("loglaplace", stats.loglaplace(0.5, scale=E)),
    ("pareto", stats.pareto(0.5, scale=E)),
    ("weibull", stats.weibull_min(0.5, scale=E)),
    ("frechet", stats.invweibull(0.5, scale=E)),
    ("halfnormal", stats.halfnorm(0, 2)),
    ("halfcauchy", stats.halfcauchy(0, 2)),
    (student_t(3.5), stats.t(3.5, 0.5, 2)),
    (stats.skewnorm(4), stats.skewnorm(4, 0.5, 2)),
    (stats.gamma(a=2, loc=9, scale=9), stats.gamma(2, 0.5, 2)),
    (stats.hypsecant, stats.hypsecant(0.5, 2)),
    (stats.Normal(), stats.norm(0.5, 2)),
    (custom("mine", stats.logistic.ppf), stats.logistic(0.5, 2)),
    (log(stats.norm), stats.lognorm(2, scale=E)),
    (folded("logistic"), stats.halflogistic(0, 2)),
]


@pytest.mark.parametrize(("family", "law"), CASES)
def test_a_family_is_the_distribution_that_scipy_knows(family, law):
    fit = qls.fit_quantiles(law.ppf(dense.P), family, levels=dense.P, n=1000)
    p = np.array([1e-4, 0.3, 0.5, 0.999])
    assert_allclose([fit.loc, fit.scale], [0.5 * ("loc" in fit.parameters), 2], rtol=1e-8)
    assert_allclose(fit.ppf(p), law.ppf(p), rtol=1e-6)
    assert_allclose(fit.cdf(law.ppf(p)), p, rtol=1e-6)
    assert_allclose(fit.cdf([-np.inf, np.inf, np.nan]), [0, 1, np.nan], atol=1e-15)
    assert_allclose(fit.ppf([0, 1, 2]), [*law.support(), np.nan], atol=1e-8)
    frozen = pickle.loads(pickle.dumps(fit.to_scipy()))
    assert_allclose(frozen.ppf(p), law.ppf(p), rtol=1e-6)
    assert_allclose(frozen.pdf(law.ppf(p)), law.pdf(law.ppf(p)), rtol=1e-5)
    # The covariance is right only if the densities are. A log family's are those of log x.
    y = law.ppf(dense.P)
    on_log = fit._model.family.transform is LOGARITHM
    slope = y if on_log else 1
    design = np.column_stack([np.ones(25), ((np.log(y) if on_log else y) - fit.loc) / 2])
    design = design[:, -len(fit.parameters) :] * np.reshape(slope, (-1, 1))
    expected = np.linalg.inv(design.T @ np.linalg.solve(dense.sigma(law), design)) / 1000
    assert_allclose(fit.cov, expected, rtol=1e-5, atol=1e-10)


def test_a_log_family_is_the_fit_of_the_logarithm(rng):
    z = rng.standard_cauchy(1000).clip(-600, 600)
    fit = qls.fit(np.exp(z), "logcauchy")
    expected = qls.fit(z, "cauchy")
    assert_allclose([fit.loc, fit.scale], [expected.loc, expected.scale])
    assert_allclose(fit.to_scipy().cdf(2.0), expected.cdf(np.log(2)))
    assert_allclose(fit.influence([-1.0, 2.0]), expected.influence([-np.inf, np.log(2)]))
    assert log("cauchy").name == "logcauchy"


@pytest.mark.parametrize("n", [500, 200_000])
@pytest.mark.filterwarnings("ignore:.*rounded or tied")
def test_a_folded_family_fits_the_absolute_value(n, rng):
    x = rng.integers(-128, 128, n).astype(np.int8)
    fit = qls.fit(x, "halfnormal")
    assert np.array_equal(fit.quantiles, dense.quantiles(np.abs(x.astype(float))))
    assert (fit.loc, fit.parameters) == (0, ("scale",))


def test_a_density_that_vanishes_at_a_level(rng):
    x = stats.dweibull(2, 3, 2).rvs(20_000, random_state=rng)
    with pytest.raises(ValueError, match="even k"):
        qls.fit(x, stats.dweibull(2))
    fit = qls.fit(x, stats.dweibull(2), levels=qls.levels(k=24))
    assert_allclose([fit.loc, fit.scale], [3, 2], rtol=0.02)


def test_equal_families_compare_equal():
    assert student_t(5) == student_t(5.0) != student_t(6)
    assert qls.fit(range(100), stats.t(5))._model == qls.fit(range(100), stats.t(5))._model


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: folded("gumbel"), "symmetric"),
        (lambda: log("lognormal"), "not supported"),
        (lambda: student_t(0), "positive"),
        (lambda: qls.fit(range(100), custom("falling", lambda u: -u)), "increasing"),
        (lambda: custom("mine", np.power, shapes={"k": (2, 1)}), "low, high"),
    ],
)
def test_impossible_families_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_normal_quantile_is_scipys_to_rounding(rng):
    edges = [0, 1, 0.5, 0.075, 0.925, 5e-324, -1, 2, np.inf, np.nan]
    tails = [10 ** rng.uniform(-323, 0, 2000), 1 - 10 ** rng.uniform(-16, 0, 2000)]
    u = np.concatenate([edges, rng.random(2000), *tails]).reshape(2, -1).T
    assert_allclose(normal_quantile(u), stats.norm.ppf(u), rtol=2e-15, strict=True)
    assert normal_quantile(0.975).shape == ()
