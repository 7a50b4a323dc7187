"""Samples as they were recorded, against independent references."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import qls_xp as qls
from benchmarks import pairs
from benchmarks.truths import RECORDINGS, TRUTHS, coverage_and_level
from qls_xp import Sample
from support import dense

X = np.linspace(1, 2, 100)


@pytest.mark.parametrize("n", [300, 100_000])
def test_counts_are_repeats(n, rng):
    x = rng.gumbel(size=n)
    counts = rng.integers(0, 3, n)
    x[::50] += 100
    sample = Sample(x, counts=counts)
    repeated = np.repeat(x, counts)
    for function in (qls.goodness_of_fit, qls.bootstrap, qls.compare):
        options = {"n_resamples": 99, "rng": 0, "outlier_policy": "omit"}
        family = ["gumbel"] if function is qls.compare else "gumbel"
        assert repr(function(sample, family, **options)) == repr(
            function(rng.permutation(repeated), family, **options)
        )


@pytest.mark.filterwarnings("ignore:many values are tied")
def test_counts_up_to_2_to_the_62():
    sample = Sample([1.0, 2, 3, 4], counts=[2**61 - 1, 1, 0, 2**61])
    assert qls.quantiles(sample, [0.25, 0.5, 0.75]).tolist() == [1, 2, 4]
    assert qls.fit(sample, levels=[0.25, 0.75]).n == 2**62


@pytest.mark.parametrize("n", [400, 200_000])
def test_weights(n, rng):
    x = rng.standard_normal(n)
    w = rng.random(n)
    fit = qls.fit(Sample(x, weights=w))
    assert np.array_equal(fit.quantiles, np.quantile(x, dense.P, weights=w, method="inverted_cdf"))
    v = (x[:, None] <= fit.quantiles) - dense.P
    c = (v.T * (w / w.sum()) ** 2) @ v
    f = stats.norm.pdf(stats.norm.ppf(dense.P))
    a = dense.weights(dense.design(stats.norm), dense.sigma(stats.norm))
    assert_allclose(fit.cov, fit.scale**2 * a @ (c / np.outer(f, f)) @ a.T, rtol=1e-7)
    for factor in (1e-200, 3, 1e200):
        assert_allclose(qls.fit(Sample(x, weights=w * factor)).cov, fit.cov, rtol=1e-9)
    assert qls.fit(Sample(x, weights=np.full(n, 0.1))).loc == pytest.approx(
        qls.fit(x).loc, rel=1e-12
    )
    w[:5] = n / 10
    with pytest.warns(qls.QLSWarning, match="few weights"):
        qls.fit(Sample(x, weights=w))


@pytest.mark.parametrize("side", ["right", "left"])
def test_limits_for_each_value_against_scipy(side, rng):
    x = rng.normal(5, 2, 50_000)
    limits = rng.normal(7 if side == "right" else 3, 2, 50_000)
    censored = x > limits if side == "right" else x < limits
    data = getattr(stats.CensoredData, f"{side}_censored")(np.where(censored, limits, x), censored)
    fit = qls.fit(data)
    assert_allclose([fit.loc, fit.scale], stats.norm.fit(data), atol=0.015)
    if side == "right":
        curve = stats.ecdf(data).cdf
        assert np.array_equal(
            qls.quantiles(data, [0.1, 0.6]),
            curve.quantiles[np.searchsorted(curve.probabilities, [0.1, 0.6])],
        )


def test_fixed_limits_move_the_default_levels(rng):
    x = np.minimum(rng.lognormal(size=100_000), stats.lognorm(1).ppf(0.8))
    sample = Sample(x, censored=(None, x.max()))
    fit = qls.fit(sample, "lognormal")
    assert_allclose([fit.loc, fit.scale], [0, 1], atol=0.01)
    assert 0.75 < fit.levels[-1] < 0.8
    assert (
        qls.fit(sample, "lognormal", levels=qls.levels(b=0.7)).scale
        == qls.fit(x, "lognormal", levels=qls.levels(b=0.7)).scale
    )
    with pytest.raises(ValueError, match="uncensored range"):
        qls.fit(sample, levels=qls.levels())


@pytest.mark.parametrize(
    ("family", "law", "true"),
    [
        ("normal", stats.norm(), [0, 1]),
        ("weibull", stats.weibull_min(2), [0, 0.5]),
        ("gev", stats.genextreme(-0.2), [0, 1, 0.2]),
    ],
)
def test_truncation_gives_the_whole_law(family, law, true):
    x = law.ppf(0.3 + 0.65 * (np.arange(200_000) + 0.5) / 200_000)
    fit = qls.fit(Sample(x, truncated=tuple(law.ppf([0.3, 0.95]))), family)
    assert_allclose([fit.loc, fit.scale, *fit.shapes.values()], true, atol=1e-3)


def test_a_point_mass_makes_a_mixture(rng):
    law = stats.gamma(2, scale=3)
    x = law.rvs(400_000, random_state=rng) * (rng.random(400_000) > 0.3)
    for sample in (Sample(x, point_mass=0), Sample(x.round(), point_mass=0, rounded=1)):
        fit = qls.fit(sample, "gamma", loc=0)
        assert_allclose(fit.cdf([-1, 0, 5]), [0, 0.3, 0.3 + 0.7 * law.cdf(5)], atol=0.003)
        assert_allclose(fit.sf(5), 0.7 * law.sf(5), atol=0.003)
        assert_allclose(fit.ppf([0.1, 0.65]), [0, law.median()], rtol=0.01)
        assert_allclose(fit.expected_shortfall([0, 0.2]), [4.2, 4.2 / 0.8], rtol=0.01)
        assert fit.ppf_interval(0.65).low < fit.ppf(0.65) < fit.ppf_interval(0.65).high


def test_a_histogram_is_rounded_data(rng):
    x = rng.normal(170, 8, 20_000).round()
    histogram = Sample.from_histogram(*np.histogram(x, np.arange(100.5, 240)))
    assert_allclose(qls.fit(histogram).cov, qls.fit(Sample(x, rounded=1)).cov)
    assert qls.quantiles(histogram, [0.5])[0] == pytest.approx(170, abs=0.2)
    with pytest.warns(qls.QLSWarning, match="too few bins"):
        assert np.isnan(qls.fit(Sample.from_histogram([5, 9], [0, 1, 2])).loc)


@pytest.mark.parametrize("recording", RECORDINGS)
def test_intervals_cover_and_tests_hold_their_level(recording):
    """Each rate has an error of 0.015."""
    coverage, level = coverage_and_level(recording, "lognormal", 200, resamples=19)
    assert 0.9 < coverage.min() <= coverage.max() < 0.99
    assert 0.01 < level < 0.1


@pytest.mark.parametrize("recording", RECORDINGS)
@pytest.mark.filterwarnings("ignore::qls_xp.QLSWarning")
def test_tests_reject_a_wrong_family(recording, rng):
    sample = RECORDINGS[recording](stats.lognorm(1), rng.random(20_000), rng)
    assert qls.goodness_of_fit(sample, "weibull", n_resamples=99, rng=0).pvalue <= 0.02


@pytest.mark.parametrize("pair", pairs.PAIRS, ids="+".join)
@pytest.mark.filterwarnings("ignore::qls_xp.warnings.UnseenTailWarning")
def test_every_pair_of_options_works_in_every_call(pair, rng):
    law, true = TRUTHS["lognormal"]
    sample = pairs.recorded(pair, law, rng, 6000)
    options = {"n_resamples": 99, "rng": 0}
    keys = np.arange(len(sample.values)) % 2
    with warnings.catch_warnings():
        if "counts" in pair:  # Their values lie on a grid.
            warnings.simplefilter("ignore", qls.warnings.RoundedWarning)
        test = qls.goodness_of_fit(sample, "lognormal", outlier_policy="omit", **options)
        groups = qls.fit(sample, "lognormal", by=keys)
        boot = qls.bootstrap(sample, "lognormal", **options)
        best = qls.compare(sample, ["lognormal", "normal", "cauchy"], **options).best
        model = qls.splice(sample)
    assert np.all(
        np.abs(np.subtract([test.fit.loc, test.fit.scale], true)) < 4 * test.fit.standard_error
    )
    assert_allclose(boot.standard_error, boot.fit.standard_error, rtol=0.4)
    assert_allclose(groups.scale, 0.5, rtol=0.2)
    assert best.family == "lognormal"
    assert_allclose(model.ppf([0.5, 0.8]), best.recorded.ppf([0.5, 0.8]), rtol=0.05)


@pytest.mark.parametrize(
    "pair",
    [
        *(("rounded", "blocks"), ("weights", "blocks"), ("censored", "rounded")),
        *(("censored", "point_mass"), ("counts", "own limits")),
    ],
    ids="+".join,
)
def test_pairs_cover(pair):
    """Each rate has an error of 0.018; `benchmarks.pairs` has more runs."""
    coverage, level = pairs.rates(pair, "lognormal", 150)
    assert 0.89 < coverage.min() <= coverage.max() < 0.995
    assert 0.005 < level < 0.11


OPTIONS = [
    {"counts": "c"},
    {"weights": "w", "censored": (None, 1.0), "truncated": (-9, None)},
    {"point_mass": 0.5, "rounded": 2**-6},
    {"blocks": 11},
]


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "+".join(options))
@pytest.mark.filterwarnings("ignore:.*(rounded or tied|values are tied)")
def test_scans_and_dask_equal_memory(options, rng, tmp_path):
    n = 90_000
    frame = pd.DataFrame(
        {
            "x": (64 * rng.normal(size=n)).round() / 64,
            "w": rng.random(n),
            "c": rng.integers(0, 4, n),
            "g": rng.integers(0, 3, n),
        }
    )
    frame.to_parquet(tmp_path / "x.parquet", row_group_size=7000)
    lazy = dd.from_pandas(frame, npartitions=5)

    def fitted(x, column, by=None):
        given = {
            key: column(value) if isinstance(value, str) else value
            for key, value in options.items()
        }
        return qls.fit(Sample(x, **given), by=by and column(by), outlier_policy="omit").to_pandas()

    for by in (None, "g"):
        expected = fitted(frame.x, frame.get, by)
        assert_allclose(fitted(qls.scan(tmp_path / "x.parquet", "x"), str, by), expected, rtol=1e-8)
        assert_allclose(fitted(lazy.x, lazy.__getitem__, by), expected, rtol=1e-8)
    assert_allclose(
        fitted(da.from_array(frame.x.values, 9999), frame.get),
        fitted(frame.x, frame.get),
        rtol=1e-8,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": X - 1.5}, "zero or more"),
        ({"weights": X * np.nan}, "NaN"),
        ({"weights": X * 0}, "all zero"),
        ({"weights": X[1:]}, "one entry for each value"),
        ({"counts": X}, "whole numbers"),
        ({"counts": np.full(100, 2**61)}, "the limit"),
        ({"truncated": (1.5, None)}, "could not have been recorded"),
        ({"truncated": (X + 1, None)}, "could not have been recorded"),
        ({"censored": (2, 1)}, "low < high"),
        ({"censored": (None, 0)}, "no value uncensored"),
        ({"rounded": 0.3}, "whole number of steps"),
        ({"blocks": 90}, "too many"),
        ({"censored": (1, None), "point_mass": 1}, "cannot be told from the censored"),
        ({"censored": (X - 1, 3)}, "runs one way only"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        qls.fit(Sample(X, **options))


@pytest.mark.parametrize("function", [qls.goodness_of_fit, qls.bootstrap, qls.compare])
def test_dependence_is_noticed(function, rng):
    persistent = signal.lfilter([1], [1, -0.9], rng.standard_normal(3000))
    for x, kind in (
        (persistent, "level"),
        (np.exp(persistent / 4) * rng.standard_normal(3000), "spread"),
    ):
        with pytest.warns(qls.QLSWarning, match=f"alike in {kind}.*blocks="):
            function(x, n_resamples=9)
    function(np.sort(persistent), n_resamples=9)
    assert qls.fit(Sample(persistent, blocks=10)).loc == pytest.approx(
        qls.fit(persistent).loc, rel=1e-12
    )


def test_a_group_too_short_for_its_blocks_is_named(rng):
    sample = qls.Sample(rng.standard_normal(2060), blocks=50)
    with pytest.warns(qls.QLSWarning, match="in 1 of 2 samples, blocks=50 is too many"):
        qls.fit(sample, by=np.arange(2060) < 60)
