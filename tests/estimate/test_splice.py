import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats

import qls_xp as qls
from qls_xp import Sample
from qls_xp._splice.ladder import soft_count

GRID = special.expit(np.linspace(-25, 25, 20_001))


def test_the_body_is_the_samples_own(rng):
    x = rng.lognormal(size=50_000)
    p = [0.025, 0.05, 0.25, 0.5, 0.9, 0.95, 0.98]
    assert_allclose(qls.splice(x).ppf(p), qls.quantiles(x, p), rtol=1e-12)


def test_expected_depths():
    m = np.array([0, 1, 2, 5, 100])
    assert_allclose(soft_count(m), np.exp(special.digamma(m + 1)), rtol=1e-3)


@pytest.mark.parametrize("shape", [-0.4, 0, 0.3, 1.2])
def test_a_pareto_tail_is_recovered(shape):
    law = stats.genpareto(shape)
    model = qls.splice(law.ppf((np.arange(10**6) + 0.5) / 10**6))
    assert model.upper.shape == pytest.approx(shape, abs=0.015)
    assert model.upper.scale == pytest.approx(1 + shape * model.upper.threshold, rel=0.03)
    # Past the last value a very heavy tail is tapered, so it is checked only up to there.
    shares = [1e-4, 1e-7 if shape < 0.6 else 1e-6]
    assert_allclose(model.isf(shares), law.isf(shares), rtol=0.1)


@pytest.mark.parametrize("n", [1, 2, 5, 30, 1000, 100_000])
@pytest.mark.parametrize(
    "kind", ["smooth", "signed", "counts", "capped", "zeros", "uniform", "constant"]
)
@pytest.mark.filterwarnings("ignore::qls_xp.warnings.GapWarning")
def test_it_is_monotone_and_spans_the_data(kind, n, rng):
    x = rng.lognormal(size=n)
    x = {
        "smooth": x,
        "signed": rng.standard_t(3, n),
        "counts": x.round(),
        "capped": np.minimum(x, 2),
        "zeros": x * (rng.random(n) < 0.2),
        "uniform": rng.random(n),
        "constant": np.full(n, 3.0),
    }[kind]
    model = qls.splice(x)
    y = model.ppf(GRID)
    low, high = model.ppf_interval(GRID[::500])
    assert np.all(np.diff(y) >= -1e-9 * np.abs(y[1:]))
    assert np.all((low <= y[::500]) & (y[::500] <= high))
    assert model.ppf(0) <= x.min() + 1e-9 <= x.max() + 1e-9 <= model.ppf(1) + 2e-9
    assert model.ppf(0) >= -1e-12 or x.min() < 0
    if kind == "capped" and n >= 1000:
        assert model.ppf(1) == 2


def test_it_is_continuous_at_the_joins(rng):
    model = qls.splice(rng.standard_t(4, 3000))
    assert np.diff(model.cdf(np.linspace(-8, 8, 160_001))).max() < 1e-4
    assert np.diff(model.ppf(np.linspace(0.005, 0.995, 100_001))).max() < 5e-3


@pytest.mark.parametrize(
    "law", [stats.lognorm(1), stats.t(3), stats.norm()], ids=lambda law: law.dist.name
)
@pytest.mark.filterwarnings("ignore::qls_xp.warnings.GapWarning")
def test_it_beats_the_sample_far_out_and_its_intervals_cover(law, rng):
    x = law.rvs((1000, 600), random_state=rng)
    p = np.array([[0.01], [0.5], [0.9], [0.999]])
    model = qls.splice(x)
    truth = law.ppf(p)
    low, high = model.ppf_interval(p)
    rates = np.mean((low < truth) & (truth < high), axis=1)
    assert 0.915 < rates.min() <= rates.max() < 0.999
    ours, theirs = (
        np.median(np.abs(np.log(q / truth[3])))
        for q in (model.ppf(0.999), np.quantile(x, 0.999, 0))
    )
    assert ours < theirs
    assert np.mean(np.add(*model.n_suspect) > 0) < 0.01


@pytest.mark.parametrize("far", [1000, 1e200, np.inf])
def test_values_beyond_a_gap(far, rng):
    x = rng.lognormal(0, 0.5, 20_000)
    dirty = np.concatenate([x, far * x[:200], -far * x[:3]])
    with pytest.warns(qls.warnings.GapWarning, match="200 high values .* with and .* without"):
        kept = qls.splice(dirty)
    omitted = qls.splice(dirty, outlier_policy="omit")
    assert kept.n_suspect == omitted.n_suspect == (3, 200)
    assert kept.ppf(0.995) > min(0.9 * far, 1e100)
    assert_allclose(omitted.ppf(GRID[::100]), qls.splice(x).ppf(GRID[::100]))


def test_batches_groups_and_chunks_equal_single_samples(rng):
    x = rng.gamma(2, size=9000)
    keys = rng.choice(3, 9000, p=[0.01, 0.3, 0.69])
    p = [0.001, 0.7, 0.9999]
    x[np.flatnonzero(keys == 1)[:9]] += 1e4
    groups = qls.splice(x, by=keys, outlier_policy="omit")
    for key in range(3):
        own = x[keys == key]
        alone = qls.splice(qls.scan(np.array_split(own, 4)), outlier_policy="omit")
        assert_allclose(groups[key].ppf_interval(p), alone.ppf_interval(p), rtol=1e-6)
    assert groups.to_pandas().high_suspect.tolist() == [0, 9, 0]


def test_blocks_widen_only_the_intervals(rng):
    x = signal.lfilter([1], [1, -0.95], rng.standard_normal(50_000))
    plain = qls.splice(x)
    blocked = qls.splice(Sample(x, blocks=50))
    p = [0.5, 0.99]
    assert_allclose(blocked.ppf(GRID), plain.ppf(GRID))
    assert np.all(
        np.ptp(blocked.ppf_interval(p), axis=0) > 2 * np.ptp(plain.ppf_interval(p), axis=0)
    )


def test_a_capped_tail_is_extrapolated_and_says_so(rng):
    law = stats.genpareto(0.3)
    x = np.minimum(law.rvs(200_000, random_state=rng), cap := law.isf(0.03))
    with pytest.warns(qls.warnings.UnseenTailWarning, match="extrapolated from below"):
        model = qls.splice(Sample(x, censored=(None, cap)))
    low, high = model.ppf_interval(0.999)
    assert low < law.ppf(0.999) < high < 3 * low
    assert model.ppf(0.999) == pytest.approx(law.ppf(0.999), rel=0.15)
    assert model.recorded.ppf(0.999) == cap


def test_importance_weights_reach_beyond_one_in_n(rng):
    x = rng.normal(0, 3, 20_000)
    model = qls.splice(Sample(x, weights=stats.norm.pdf(x) / stats.norm.pdf(x, 0, 3)))
    assert_allclose(model.isf([1e-2, 1e-7]), stats.norm.isf([1e-2, 1e-7]), rtol=0.02)


@pytest.mark.parametrize("policy", ["keep", "omit"])
@pytest.mark.filterwarnings("ignore::qls_xp.warnings.GapWarning")
def test_every_library_agrees(some_lib, policy, rng):
    x = rng.lognormal(0, 0.5, (3000, 2)).astype(some_lib.dtype)
    x[:10, 0] *= 1000

    def figures(x):
        model = qls.splice(x, outlier_policy=policy)
        return model.ppf(0.999), model.sf(2.0), model.layer(1.0, 3.0), *model.ppf_interval(0.99)

    for found, expected in zip(some_lib.run(figures, x), figures(x), strict=True):
        assert_allclose(some_lib.get(found), expected, rtol=max(1e-6, 20 * some_lib.rtol))


def test_the_danish_fire_losses(data_folder):
    """McNeil (1997) puts the 99% and 99.9% points near 27 and 94."""
    x = np.loadtxt(data_folder / "danish_fire.csv", delimiter=",", skiprows=1, usecols=-1)
    assert_allclose(qls.splice(x).ppf([0.99, 0.999]), [27, 94], rtol=0.25)
