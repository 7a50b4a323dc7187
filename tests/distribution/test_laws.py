"""A slice of the grid of laws, and cases that the grid does not reach."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qls_xp as qls
from benchmarks import laws

pytestmark = pytest.mark.filterwarnings("ignore::qls_xp.QLSWarning")
# Every kind meets every way of recording, at sizes that take turns.
SIZES = itertools.cycle(laws.SIZES[:5])
SPLICES = [(kind, next(SIZES), way) for kind in laws.KINDS for way in laws.RECORDINGS]


@pytest.mark.parametrize(("kind", "n", "recording"), SPLICES)
def test_a_splice_keeps_the_laws(kind, n, recording):
    assert laws.breaches(kind, n, recording, "splice") == []


@pytest.mark.parametrize(
    ("answer", "kind", "n", "recording"),
    [("report", *cell) for cell in SPLICES[::7]]
    + [("fit", *cell) for cell in SPLICES[1::5]]
    + [("compare", *cell) for cell in SPLICES[2::13]],
)
def test_other_answers_keep_them(answer, kind, n, recording):
    assert laws.breaches(kind, n, recording, answer) == []


@pytest.mark.parametrize(
    "kind", ["lognormal", "counts", "mostly zeros", "bounded", "capped", "rounded"]
)
def test_intervals_cover(kind):
    assert laws.coverage(kind, 200).min() >= 0.9


@pytest.mark.parametrize("call", [qls.splice, lambda x: qls.fit(x, "gumbel")])
def test_the_samples_of_a_batch_err_independently(call, rng):
    pair = call(np.tile(rng.gumbel(size=(3000, 1)), 2))
    one = np.ptp(pair.interval_of(lambda law: law.ppf(0.9)[0]))
    difference = np.ptp(pair.interval_of(lambda law: law.ppf(0.9)[1] - law.ppf(0.9)[0]))
    assert difference / one == pytest.approx(np.sqrt(2), rel=0.15)


@pytest.mark.parametrize("kind", ["parametric", "nonparametric"])
def test_and_so_do_their_replicates(kind, rng):
    x = np.tile(rng.gumbel(size=(500, 1)), 3)
    replicates = qls.bootstrap(x, "gumbel", kind=kind, rng=1).bootstrap_distribution[:, 0]
    assert_allclose(np.corrcoef(replicates), np.eye(3), atol=0.12)


@pytest.mark.parametrize("policy", ["auto", "keep"])
def test_a_slow_mode_stays_in_and_has_its_own_tail(policy, rng):
    x = rng.gamma(9, 2, 100_000)
    x[::250] = 700 + rng.gamma(2, 60, 400)
    report = qls.report(x, ["gamma"], outlier_policy=policy)
    assert report.mean() == pytest.approx(x.mean(), rel=0.01)
    assert report.ppf(0.998) == pytest.approx(np.quantile(x, 0.998), rel=0.02)
    assert report.isf(1e-6) < 2 * x.max()


@pytest.mark.parametrize("factor", [1, 1000])
def test_the_warning_of_a_gap_names_the_other_policy_and_it_works(factor, rng):
    x = rng.lognormal(3, 0.4, 5000)
    x[:40] = x[:40] * factor + 600 * (factor == 1)
    report = qls.report(x, ["lognormal"])
    (message,) = [noticed.message for noticed in report.diagnostics if noticed.code == "gap"]
    other = "omit" if factor == 1 else "keep"
    assert f'outlier_policy="{other}"' in message
    is_kept = qls.report(x, ["lognormal"], outlier_policy=other).ppf(0.995) > 500
    assert is_kept == (other == "keep")
    assert (report.ppf(0.995) > 500) != is_kept


def test_no_size_switches_the_method(rng):
    x = rng.lognormal(8, 1, 102)
    prices = [qls.report(x[:n], ["lognormal", "logcauchy"]).layer(2e4, 1e5) for n in (99, 100, 101)]
    assert max(prices) < 1.25 * min(prices)


def test_a_family_that_a_few_values_allow_does_not_carry_off_an_average(rng):
    far = [qls.compare(rng.lognormal(0, 1, 30), "auto", n_resamples=9).ppf(0.999) for _ in range(5)]
    assert np.median(far) < 4 * stats.lognorm.ppf(0.999, 1)
    assert max(far) < 50 * stats.lognorm.ppf(0.999, 1)


def test_a_buckets_interval_spans_it():
    model = qls.splice(qls.Sample.from_histogram([4e5, 5e5, 0, 3000], [1, 5, 20, 300, 900]))
    assert_allclose(model.ppf_interval(0.6), [5, 20])
    assert 300 <= model.ppf(0.998) <= 900


def test_a_failure_comes_before_the_survivors_that_it_ties_with():
    months = np.repeat([2.0, 6, 12, 12], [5, 10, 15, 120])
    model = qls.splice(qls.Sample(months, event=np.arange(150) < 30))
    assert model.cdf(12.0) == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("factor", [1e-280, 1e280])
def test_a_splice_scales(factor, rng):
    x = rng.gumbel(size=300)
    assert qls.splice(x * factor).ppf(0.999) / factor == pytest.approx(qls.splice(x).ppf(0.999))


def test_a_prior_is_stored_and_reaches_intervals_and_replicates(rng, tmp_path):
    x = rng.gumbel(size=60)
    tight = {"prior": {"xi": (0.0, 0.005)}}
    qls.fit(x, "gev", **tight).save(tmp_path / "fit.json")
    width = np.ptp(qls.load(tmp_path / "fit.json").ppf_interval(0.99))
    assert width == pytest.approx(np.ptp(qls.fit(x, "gumbel").ppf_interval(0.99)), rel=0.15)
    assert qls.bootstrap(x, "gev", rng=0, n_resamples=99, **tight).standard_error[2] < 0.005
    assert qls.goodness_of_fit(x, "gev", rng=0, n_resamples=99, **tight).pvalue > 0.01


def test_a_weak_shape_is_named_and_a_prior_cures_it(rng):
    x = rng.gumbel(size=27)
    (noticed,) = qls.fit(x, "gev").diagnostics
    assert (noticed.category, "xi" in noticed.message) == (qls.warnings.WeakShapeWarning, True)
    assert not qls.fit(x, "gev", prior={"xi": (0, 0.2)}).diagnostics
