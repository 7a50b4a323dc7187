"""The verdict on the tails, the families averaged, and the report."""

import pickle
import warnings
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import qls_xp as qls
from benchmarks import averaging
from qls_xp._comparison import judging
from qls_xp._comparison.row import best_fit

FEW = ["lognormal", "gamma", "normal", "gev"]
FAST = {"n_resamples": 199, "rng": 0}


@pytest.mark.parametrize(("power", "word"), [(0.4, "heavy"), (1.8, "light")])
def test_a_tail_that_the_data_contradict(power, word, rng):
    z = rng.standard_normal(50_000)
    table = qls.compare(
        np.exp(np.where(z > 2, 2 * (np.abs(z) / 2) ** power, z)), ["lognormal"], **FAST
    )
    assert not table.adequate
    assert f"upper tail is too {word}" in table.verdict
    assert table.trusted[0] < 1e-4 < 0.97 < table.trusted[1] < 0.99
    assert table.best.n_outliers == (0, 0)  # The family is wrong, not the data.


def test_a_true_family_is_trusted_with_or_without_errors(rng):
    x = rng.lognormal(size=(3000, 400))
    assert qls.compare(x, ["lognormal"], **FAST).adequate.mean() > 0.95
    x[:60] = 1e5 * (1 + x[:60])
    table = qls.compare(rng.permuted(x, axis=0), ["lognormal"], **FAST)
    assert table.adequate.mean() > 0.95
    assert np.median(table.to_pandas().high_outliers) == 60


def test_a_bound_below_an_observed_value_is_inadequate():
    floods = np.append(stats.genextreme(0.4, 60, 15).ppf((np.arange(39) + 0.5) / 39), 121)
    table = qls.compare(floods, ["gev"], **FAST)
    assert table.best.ppf(1) < 121
    assert not table.adequate
    assert "reach beyond its upper bound" in table.verdict


def test_a_comparison_is_its_families_averaged(rng):
    table = qls.compare(rng.gamma(5, size=40), FEW, **FAST)
    mixed = sum(row.weight * best_fit(row).cdf([3, 9]) for row in table)
    assert_allclose(table.cdf([3, 9]), mixed, atol=2e-3)
    one = qls.compare(rng.gamma(5, size=400), ["gamma"], **FAST)
    assert_allclose(one.ppf_interval([0.1, 0.99]), one.best.ppf_interval([0.1, 0.99]), rtol=2e-3)


def test_pooled_intervals_cover_where_the_best_family_does_not():
    pooled, alone, _ = averaging.coverage("gamma", 28, 100)
    assert pooled.min() >= 0.9
    assert pooled[1] < 1
    assert alone[0] < 0.7


def test_a_report_is_its_splice_and_beyond_a_cap_the_families(rng):
    x = rng.lognormal(size=3000)
    for n in (60, 3000):
        report = qls.report(x[:n], FEW)
        assert isinstance(report.model, qls.Splice)
        assert_allclose(report.ppf_interval(0.995), qls.splice(x[:n]).ppf_interval(0.995))
    with pytest.warns(qls.warnings.UnseenTailWarning):
        capped = qls.report(qls.Sample(np.minimum(x, 2), censored=(None, 2)), FEW)
    assert capped.ppf(0.5) == pytest.approx(np.median(x), rel=0.01)
    assert capped.ppf(0.99) == pytest.approx(capped.comparison.ppf(0.99), rel=0.03)
    both = qls.report(x, FEW, by=np.arange(3000) >= 60)
    assert_allclose(
        both.ppf(0.99), [qls.splice(part).ppf(0.99) for part in np.split(x, [60])], 1e-6
    )
    assert_allclose(both.ppf_interval(0.99).high[0], both[0].ppf_interval(0.99).high)


def test_a_report_leads_without_the_values_beyond_a_gap(rng):
    x = rng.lognormal(8, 1, 100_000)
    x[::50] *= 1e4
    with pytest.warns(qls.warnings.GapWarning):
        frame = qls.report(x, FEW).to_pandas()
    assert_allclose(frame.estimate, stats.lognorm(1, scale=np.exp(8)).ppf(frame.index), rtol=0.06)
    assert frame.with_suspects[0.995] == pytest.approx(np.quantile(x, 0.995), rel=0.02)


def test_a_report_allows_for_what_it_notices(rng):
    x = np.exp(3 + 0.5 * signal.lfilter([0.6], [1, -0.8], rng.standard_normal(20_000))).round()
    report = qls.report(x, FEW)
    assert {own.code for own in report.diagnostics} == {"rounded", "dependence"}
    assert (report.comparison.best.family, report.comparison.adequate) == ("lognormal", True)
    assert "as with rounded=1." in " ".join(repr(report).split())


@pytest.mark.parametrize("n", [80, 3000])
def test_a_report_describes_the_recorded_values(n, rng):
    x = stats.lognorm(1).isf(0.2 * rng.random(n))
    report = qls.report(
        qls.Sample(x, truncated=(stats.lognorm(1).isf(0.2), None)), ["lognormal", "pareto"]
    )
    low, high = report.ppf_interval(0.5)
    assert report.ppf(0.5) == pytest.approx(np.median(x), rel=0.1)
    assert low < report.ppf(0.5) < high < 1.5 * low


@pytest.mark.parametrize("shape", [600, (600, 3)])
@pytest.mark.parametrize("options", [{}, {"censored": (None, 6.0)}, {"rounded": 0.001}])
def test_stacked_families_get_the_figures_that_each_has_alone(shape, options, rng):
    x = rng.gamma(3, size=shape).round(3)
    x[:3] = 400
    names = ["normal", "gumbel", "cauchy", "lognormal", "weibull", "halfnormal", "halfcauchy"]
    with warnings.catch_warnings(action="ignore", category=qls.QLSWarning):
        compare = partial(qls.compare, qls.Sample(x, **options), n_resamples=19, rng=0)
        together = {row.family: row for row in compare(names).rows}
        alone = [compare([name]).rows[0] for name in names]
    for row in alone:
        stacked = together[row.family]
        for name in ("loc", "scale"):
            np.testing.assert_allclose(getattr(stacked.fit, name), getattr(row.fit, name), 1e-12)
        np.testing.assert_allclose(stacked.statistic, row.statistic, 1e-9)
        # Only a contender's tails are checked, and each that is off costs 4.
        assert np.isin(np.round(stacked.score - row.score, 6), [0, 4, 8]).all()


def test_a_report_tests_the_other_families_only_when_they_are_asked_for(rng, monkeypatch):
    x = rng.lognormal(size=3000)
    table = qls.compare(x, "auto", n_resamples=299, rng=0)
    simulated = []
    simulate = judging.nulls_for
    monkeypatch.setattr(judging, "nulls_for", lambda *a: simulated.append(a) or simulate(*a))
    report = qls.report(x)
    assert "lognormal" in repr(report)
    assert len(simulated) == 1
    for comparison in (pickle.loads(pickle.dumps(report)).comparison, report.comparison):
        assert [row.pvalue for row in comparison] == [row.pvalue for row in table]
