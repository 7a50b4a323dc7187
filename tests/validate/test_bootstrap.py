import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qls_xp as qls
from benchmarks.truths import interval_coverage
from qls_backends.sources.source import ranks_in
from qls_xp._data.windows import window_runs, windows
from support import dense


@pytest.mark.parametrize("n", [12, 60, 2000])
@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
@pytest.mark.filterwarnings("ignore:.*share a rank")
def test_replicates_have_the_law_of_literal_resampling(kind, n, rng):
    x = rng.gumbel(3, 2, n)
    boot = qls.bootstrap(x, "gumbel", kind=kind, rng=rng)
    size = (5000, n)
    resamples = (
        rng.choice(x, size)
        if kind == "nonparametric"
        else rng.gumbel(boot.fit.loc, boot.fit.scale, size)
    )
    for ours, literal in zip(
        boot.bootstrap_distribution, dense.estimate(resamples, stats.gumbel_r).T, strict=True
    ):
        assert stats.ks_2samp(ours, literal).pvalue > 1e-3


def test_a_resampled_median_has_its_exact_law(rng):
    boot = qls.bootstrap(np.arange(1, 8), levels=[0.5], scale=1, n_resamples=200_000, rng=rng)
    found = [(boot.bootstrap_distribution <= value + 1e-9).mean() for value in range(1, 8)]
    assert_allclose(found, stats.binom.sf(3, 7, np.arange(1, 8) / 7), atol=0.004)


@pytest.mark.parametrize("n", [5, 1000, 10**6])
def test_a_resampled_rank_hardly_ever_leaves_its_window(n):
    levels = qls.levels(0.001, 0.999, 30)
    low, high, _, offsets = windows(levels, n)
    rank = np.array(dense.ranks(levels, n))
    assert (
        stats.binom.sf(rank, n, low / n) + stats.binom.cdf(rank, n, (high + 1) / n)
    ).max() < 1e-12
    for ends in (low, high):
        assert np.array_equal(ranks_in(window_runs(levels, n))[ends + offsets], ends)


def test_summaries_are_scipys(rng):
    boot = qls.bootstrap(
        rng.lognormal(size=300), "lognormal", n_resamples=500, confidence_level=0.9, rng=0
    )
    replicates = boot.bootstrap_distribution
    assert_allclose(boot.confidence_interval, np.percentile(replicates, [5, 95], axis=-1))
    assert_allclose(boot.standard_error, replicates.std(axis=-1, ddof=1))
    values = np.exp(replicates[0] + replicates[1] * stats.norm.ppf([[0.5], [0.99]]))
    assert_allclose(boot.ppf_interval([0.5, 0.99]), np.percentile(values, [5, 95], axis=-1))


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_batches_known_parameters_and_extreme_scales(kind, rng):
    x = rng.standard_normal((400, 3)) * [1, 1e-300, 1e300]
    x[:100, 0] = np.nan
    boot = qls.bootstrap(x, kind=kind, loc=0, nan_policy="omit", n_resamples=2000, rng=0)
    assert boot.bootstrap_distribution.shape == (3, 1, 2000)
    assert_allclose(boot.standard_error, boot.fit.standard_error, rtol=0.25)
    assert_allclose(
        boot.ppf_interval(0.9).low, boot.confidence_interval.low[:, 0] * stats.norm.ppf(0.9)
    )


def test_seeds(rng):
    x = rng.standard_normal(100)
    first, same, other, fresh, again = (
        qls.bootstrap(x, rng=seed).bootstrap_distribution
        for seed in (1, np.random.default_rng(1), 2, None, None)
    )
    assert np.array_equal(first, same)
    assert not np.array_equal(first, other)
    assert not np.array_equal(fresh, again)
    assert np.unique(first[0]).size > 9990


def test_degenerate_resamples_are_left_out_with_a_warning():
    with pytest.warns(qls.QLSWarning, match="some replicates"):
        boot = qls.bootstrap([1.0, 2.0, 4.0], levels=[0.3, 0.9], rng=0)
    assert_allclose(boot.standard_error, np.nanstd(boot.bootstrap_distribution, axis=-1, ddof=1))


@pytest.mark.parametrize(
    ("family", "n"), [("exponential", 30), ("gev", 50), ("genpareto", 50), ("gamma", 50), ("t", 50)]
)
def test_small_samples_cover_their_parameters_and_far_quantiles(family, n):
    """Each rate has an error of 0.011."""
    rates = interval_coverage(family, n, 500, 199)
    assert 0.915 < min(rates) < 0.98


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
@pytest.mark.parametrize("family", ["gumbel", "gev"])
def test_intervals_are_as_wide_as_the_estimates_vary(family, kind, rng):
    many = qls.fit(rng.gumbel(size=(3000, 500)), family)
    errors = np.std([many.loc, many.scale, *many.shapes.values(), many.ppf(0.99)], axis=-1)
    boot = qls.bootstrap(rng.gumbel(size=3000), family, kind=kind, n_resamples=999, rng=0)
    low, high = (
        np.append(*ends)
        for ends in zip(boot.confidence_interval, boot.ppf_interval(0.99), strict=True)
    )
    assert_allclose(high - low, 2 * 1.96 * errors, rtol=0.25)
