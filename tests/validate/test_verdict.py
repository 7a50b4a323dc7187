"""Outliers set aside, the ranking, and warnings of misleading numbers."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import qls_xp as qls
from benchmarks.accuracy import FIVE, pick_rate
from benchmarks.truths import with_outliers
from qls_xp.families._lookup import COUNTS, NAMED


@pytest.mark.parametrize("low", [False, True])
def test_omitting_outliers_undoes_their_bias(low, rng):
    x = with_outliers(rng.lognormal(size=(300, 3000)), 0.03, rng, low)
    fit = qls.fit(x, "lognormal", axis=1, outlier_policy="omit")
    assert fit.ppf(0.995).mean() == pytest.approx(stats.lognorm(1).ppf(0.995), rel=0.02)
    assert np.median(fit.n_outliers, axis=1).tolist() == [90 * low, 90]


@pytest.mark.parametrize("family", ["normal", "gev"])
def test_with_nothing_to_set_aside_it_is_the_ordinary_fit(family):
    x = stats.norm.ppf((np.arange(500) + 0.5) / 500)
    kept, omitted = (qls.fit(x, family, outlier_policy=policy) for policy in ("keep", "omit"))
    assert (omitted.loc, omitted.scale, omitted.n_outliers) == (kept.loc, kept.scale, (0, 0))


@pytest.mark.parametrize(
    ("name", "n", "share", "least"),
    [
        ("normal", 40, 0, 0.5),
        ("laplace", 120, 0, 0.7),
        ("normal", 1200, 0.01, 0.83),
        ("gumbel", 3000, 0.02, 0.98),
        ("cauchy", 1000, 0.03, 0.98),
    ],
)
@pytest.mark.filterwarnings("ignore::qls_xp.QLSWarning")
def test_the_true_family_comes_first(name, n, share, least, rng):
    x = with_outliers(FIVE[name].rvs(size=(300, n), random_state=rng), share, rng)
    assert pick_rate(x, name, FIVE) >= least


@pytest.mark.filterwarnings("ignore:.*allows nothing")
def test_adequacy_and_the_verdict(rng):
    humps = qls.compare(rng.normal(size=2000) + 6 * (rng.random(2000) < 0.5), "auto", rng=0)
    assert not humps.adequate
    assert humps.verdict.startswith("None of these families fits")
    nearly = qls.compare(rng.standard_t(60, 3_000_000), n_resamples=999, rng=0)
    assert (nearly.adequate, nearly.best.family) == (True, "normal")
    assert nearly[0].pvalue < 0.01
    spoiled = qls.compare(with_outliers(rng.lognormal(size=5000), 0.02, rng), "auto", rng=0)
    assert "best family is lognormal" in spoiled.verdict
    assert "100 high values were set aside" in spoiled.verdict
    assert sum(row.weight for row in spoiled) == pytest.approx(1)


@pytest.mark.parametrize("name", [name for name in NAMED if name not in COUNTS])
def test_the_distribution_against_scipy(name, rng):
    fit = qls.fit(rng.gamma(5, size=2000) + 3 * rng.pareto(4, 2000), name)
    law = fit.to_scipy()
    p = np.array([0.01, 0.6, 0.99 if name == "logcauchy" else 1 - 1e-6])
    x = fit.ppf(p)
    assert_allclose(fit.sf(x), 1 - p, rtol=1e-6)
    step = 1e-6 * np.abs(x)
    assert_allclose(fit.pdf(x), (fit.sf(x - step) - fit.sf(x + step)) / (2 * step), rtol=1e-4)
    if "cauchy" in name or name == "levy" or (name == "pareto" and fit.scale >= 1):
        assert fit.expected_shortfall(0.9) == np.inf
    else:
        area = integrate.quad(law.sf, fit.ppf(0.9), np.inf)[0]
        assert fit.expected_shortfall(0.9) == pytest.approx(fit.ppf(0.9) + area / 0.1, rel=1e-5)


def test_printing_and_scipys_names(rng):
    x = rng.pareto(3, 50_000) + 1
    assert "alpha = 3.0" in repr(qls.fit(x, "pareto")) or "alpha = 2.9" in repr(
        qls.fit(x, "pareto")
    )
    assert "bounded below at" in repr(qls.fit(x, "pareto"))
    assert list(qls.fit(rng.gamma(4, size=500), "pearson3").shapes) == ["skew"]
    assert list(qls.fit(x, "genpareto").shapes) == ["xi"]
    assert np.isfinite(
        qls.fit(stats.dweibull(2).rvs(2000, random_state=rng), stats.dweibull).standard_error
    ).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda r: qls.fit(r.gamma(2, size=3000) * (r.random(3000) > 0.3), "gamma"),
            "point_mass=0",
        ),
        (
            lambda r: qls.fit(np.minimum(r.lognormal(size=3000), 2.5), "lognormal"),
            r"censored=\(None, 2.5\)",
        ),
        (lambda r: qls.fit(r.lognormal(8, 1, 500), "lognormal", loc=0), "leave loc out"),
        (lambda r: qls.fit(r.lognormal(8, 1, 500), "weibull", loc=0), "leave loc out"),
        (lambda r: qls.fit(r.normal(170, 8, 50_000).round()), "rounded="),
        (
            lambda r: qls.bootstrap(r.normal(size=3000), "exponential", n_resamples=9),
            "allows nothing below",
        ),
        (lambda r: qls.quantiles(2**60 + np.arange(99), [0.5]), "beyond 2\\^53"),
    ],
)
def test_a_misleading_number_comes_with_its_cure(call, message, rng):
    with pytest.warns(qls.QLSWarning, match=message):
        call(rng)


@pytest.mark.parametrize("n", [30, 300, 5000])
@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("normal", stats.norm()),
        ("exponential", stats.expon()),
        ("lognormal", stats.lognorm(1)),
        ("gev", stats.genextreme(0.2)),
    ],
)
def test_clean_data_stay_quiet(family, law, n, rng):
    with warnings.catch_warnings(action="error"):
        for x in law.rvs(size=(15, n), random_state=rng):
            assert qls.goodness_of_fit(
                x, family, outlier_policy="omit", n_resamples=1
            ).fit.converged


def test_few_replicates_call_only_a_plain_misfit_inadequate(rng):
    x = rng.standard_normal((300, 200))
    assert qls.compare(x, ["normal"], axis=1, n_resamples=9, rng=0).adequate.mean() > 0.97
    assert not qls.compare(x[0] + 6 * (x[1] > 0), n_resamples=9, rng=0).adequate
