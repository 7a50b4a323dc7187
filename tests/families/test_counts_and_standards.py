import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import qls_xp as qls
from qls_xp import Sample
from support import dense

COUNTS = [
    ("poisson", stats.poisson(0.08)),
    ("poisson", stats.poisson(3)),
    ("poisson", stats.poisson(4000)),
    ("nbinom", stats.nbinom(2, 0.2)),
    ("nbinom", stats.nbinom(0.4, 0.1)),
    ("geometric", stats.geom(0.3, loc=-1)),
]
counts = pytest.mark.parametrize(("family", "law"), COUNTS)


@pytest.mark.parametrize("skew", [-2.5, -0.1001, -0.0999, 0, 1e-9, 0.03, 0.0999, 0.1001, 1])
def test_pearson3_is_scipys_and_smooth_through_zero(skew):
    law = stats.pearson3(skew, 5, 2)
    p = np.array([1e-6, 0.2, 0.9, 1 - 1e-6])
    fit = qls.fit_quantiles(law.ppf(dense.P), "pearson3", levels=dense.P, n=1000)
    assert_allclose([fit.loc, fit.scale, fit.shapes["skew"]], [5, 2, skew], atol=2e-6)
    assert_allclose(fit.ppf(p), law.ppf(p), atol=1e-4)
    assert_allclose(
        [fit.cdf(4), fit.sf(6), fit.pdf(6)], [law.cdf(4), law.sf(6), law.pdf(6)], rtol=1e-5
    )
    assert fit.mean() == pytest.approx(5, abs=1e-4)


@pytest.mark.parametrize(
    ("family", "ppf", "true"),
    [
        ("logpearson3", lambda p: np.exp(stats.pearson3(-0.4, 7, 0.5).ppf(p)), [7, 0.5, -0.4]),
        ("glo", lambda p: 10 + 2 / -0.2 * (1 - np.exp(0.2 * special.logit(p))), [10, 2, 0.2]),
        ("weibull3", stats.weibull_min(1.7, 100, 30).ppf, [100, 30, 1.7]),
    ],
)
def test_the_standards_families(family, ppf, true, some_lib):
    x = ppf((np.arange(20_000) + 0.5) / 20_000).astype(some_lib.dtype)
    fit = some_lib.run(lambda x: qls.fit(x, family), x)
    found = [some_lib.get(value) for value in (fit.loc, fit.scale, *fit.shapes.values())]
    assert_allclose(found, true, rtol=5e-3)
    assert_allclose(some_lib.get(fit.ppf(0.999)), ppf(0.999), rtol=5e-3)


@counts
def test_a_family_of_counts_is_scipys(family, law, rng):
    fit = qls.fit(law.rvs(100_000, random_state=rng), family)
    assert fit.mean() == pytest.approx(law.mean(), rel=0.03)
    own = fit.to_scipy()
    p = [0.001, 0.3, 0.95, 0.999999]
    k = own.ppf(p)
    grid = np.arange(20_000)
    assert np.array_equal(fit.ppf(p), k)
    assert_allclose(
        [fit.pmf(k), fit.cdf(k + 0.4), fit.sf(k)], [own.pmf(k), own.cdf(k), own.sf(k)], rtol=1e-8
    )
    assert fit.pmf([-1, 2.5]).tolist() == [0, 0]
    assert fit.layer(k[1] + 0.5, 2) == pytest.approx(
        own.pmf(grid) @ np.clip(grid - k[1] - 0.5, 0, 2)
    )
    assert fit.rvs(20_000, 0).mean() == pytest.approx(fit.mean(), rel=0.08)


@counts
def test_counts_are_efficient_and_their_intervals_cover(family, law, rng):
    x = law.rvs((1000, 600), random_state=rng)
    fit = qls.fit(x, family)
    low, high = (end[:, 0] for end in fit.confidence_interval())
    assert 0.92 < np.mean((low < law.mean()) & (law.mean() < high)) < 0.98
    # The likelihood's estimate of the mean is the sample's.
    assert (
        np.mean((x.mean(axis=0) - law.mean()) ** 2) / np.mean((fit.shapes["mu"] - law.mean()) ** 2)
        > 0.85
    )


@counts
def test_absurd_counts_are_set_aside(family, law, rng):
    x = law.rvs(50_000, random_state=rng)
    clean = qls.fit(x, family).mean()
    assert qls.fit(
        np.append(x, [10**6] * 1000), family, outlier_policy="omit"
    ).mean() == pytest.approx(clean, rel=0.03)


def test_counts_on_every_library(some_lib, rng):
    x = rng.negative_binomial(3, 0.4, 5000).astype(some_lib.dtype)
    for family in ("poisson", "nbinom"):
        found = some_lib.run(lambda x, family=family: qls.fit(x, family).shapes["mu"], x)
        assert_allclose(some_lib.get(found), qls.fit(x, family).shapes["mu"], rtol=2e-3)


def test_counts_are_tested_bootstrapped_and_ranked(rng):
    poisson = rng.poisson(4, 3000)
    spread = rng.negative_binomial(2, 0.3, 20_000)
    fast = {"n_resamples": 199, "rng": 0}
    assert qls.goodness_of_fit(poisson, "poisson", **fast).pvalue > 0.02
    assert qls.goodness_of_fit(spread, "poisson", **fast).pvalue == 0.005
    assert_allclose(
        qls.bootstrap(poisson, "poisson", **fast).standard_error, (4 / 3000) ** 0.5, rtol=0.2
    )
    assert [qls.compare(x, "auto", **fast).best.family for x in (poisson, spread)] == [
        "poisson",
        "nbinom",
    ]
    assert qls.report(poisson).comparison.adequate


def test_excess_zeros_and_none(rng):
    x = rng.poisson(2, 100_000)
    fit = qls.fit(Sample(x * (rng.random(x.size) > 0.3), point_mass=0), "poisson")
    assert_allclose(
        [fit.shapes["mu"], fit.point_mass[1], fit.pmf(0)],
        [2, 0.3, 0.3 + 0.7 * np.exp(-2)],
        rtol=0.02,
    )
    assert qls.fit(Sample(x[x > 0], truncated=(1, None)), "poisson").shapes["mu"] == pytest.approx(
        2, rel=0.01
    )


@pytest.mark.parametrize("value", [2.5, -1])
def test_what_is_no_count_is_named(value, rng):
    with pytest.raises(ValueError, match=f"x holds {value}, and a count"):
        qls.fit(np.append(rng.poisson(3, 5000), value), "poisson")


def inspected(kind, law, n, rng):
    x = law.rvs(n, random_state=rng)
    if kind == "once":
        seen = rng.uniform(0, 25, n)
        return np.where(x <= seen, 0, seen), np.where(x <= seen, seen, np.inf)
    step = rng.choice([2.0, 4.0, 6.0], n) if kind == "on schedules" else rng.uniform(2, 6, n)
    start = 0 if kind == "on schedules" else -step * rng.random(n)
    low = start + step * np.floor((x - start) / step)
    return low.clip(0), np.where(low >= 18, np.inf, low + step)


@pytest.mark.parametrize("kind", ["on schedules", "at random", "once"])
def test_intervals_of_inspections_cover(kind, rng):
    law = stats.weibull_min(2, scale=10)
    true = [np.log(10), 0.5]
    covered = []
    for _ in range(300):
        low, high = qls.fit(
            Sample.from_intervals(*inspected(kind, law, 1000, rng)), "weibull"
        ).confidence_interval()
        covered.append((low < true) & (true < high))
    assert np.all(np.abs(np.mean(covered, axis=0) - 0.95) < 0.035), np.mean(covered, axis=0)


def test_scipys_intervals_and_reversed_ones(rng):
    low, high = inspected("at random", stats.norm(12, 2), 5000, rng)
    data = stats.CensoredData.interval_censored(low, high)
    fit = qls.fit(data)
    assert_allclose([fit.loc, fit.scale], stats.norm.fit(data), atol=0.06)
    assert qls.goodness_of_fit(data, "exponential", n_resamples=99, rng=0).pvalue <= 0.05
    with pytest.raises(ValueError, match="interval 1 runs from 5 down to 3"):
        Sample.from_intervals([1, 5], [2, 3])


@pytest.mark.parametrize("law", [stats.norm(5, 2), stats.cauchy(), stats.lognorm(1)])
def test_summaries_of_shape_and_their_errors(law, rng):
    own = qls.describe(law.rvs((2000, 800), random_state=rng))
    true = qls.describe(law)
    for at, name in enumerate(("location", "scale", "skewness", "kurtosis")):
        scores = (getattr(own, name) - getattr(true, name)) / own.standard_error[:, at]
        assert 0.92 < np.mean(np.abs(scores) < 1.96) < 0.98, name


def test_summaries_of_a_fit_of_groups_and_under_outliers(some_lib, rng):
    x = rng.gamma(4, size=50_000).astype(some_lib.dtype)
    assert qls.describe(qls.fit(x, "gamma")).skewness == pytest.approx(1.01, abs=0.05)
    assert qls.describe(stats.t(20)).kurtosis == pytest.approx(0.31, abs=0.005)
    assert_allclose(
        some_lib.get(some_lib.run(qls.describe, x).cov), qls.describe(x).cov, rtol=0.01, atol=1e-7
    )
    assert qls.describe(np.where(x > 9, 1e30, x)).kurtosis == qls.describe(x).kurtosis
    assert qls.describe(x, by=np.arange(x.size) % 2)[1].skewness == pytest.approx(
        qls.describe(x[1::2]).skewness, 1e-4
    )


@pytest.mark.parametrize("xi", [-0.1, 0.1, 0.25])
@pytest.mark.filterwarnings("ignore::qls_xp.QLSWarning")
def test_a_weak_prior_matches_l_moments_in_a_small_sample(xi, rng):
    from benchmarks.rivals import gev_by_l_moments

    law = stats.genextreme(-xi, 10, 3)
    x = law.rvs((50, 1500), random_state=rng)
    fit = qls.fit(x, "gev", prior={"xi": (0.0, 0.2)})
    shape, level = gev_by_l_moments(x)
    for ours, theirs in (
        (fit.shapes["xi"] - xi, shape - xi),
        (np.log(fit.ppf(0.99) / law.ppf(0.99)), np.log(level / law.ppf(0.99))),
    ):
        assert 0.6 < np.sqrt(np.mean(ours**2) / np.mean(theirs**2)) < 1.08
