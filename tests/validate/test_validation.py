"""Tests of fit, their null distributions, and comparisons."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qls_xp as qls
from qls_backends import NUMPY
from qls_backends.sources.host import HostSource
from qls_xp._qls.statistics import Null, simulated_pvalue
from support import dense

five = pytest.mark.parametrize("name", dense.FIVE)
TESTED = {"in": dense.P, "out": dense.P_OUT}


@five
@pytest.mark.parametrize("test", TESTED)
def test_the_statistic_and_its_pvalue(name, test, rng):
    x = rng.logistic(size=(3, 400))
    result = qls.goodness_of_fit(x, name, test=test, axis=1, n_resamples=99, rng=0)
    assert_allclose(
        result.statistic, dense.statistic(x, dense.STANDARD[name], TESTED[test]), rtol=1e-8
    )
    assert np.array_equal(
        result.null_distribution, qls.null_distribution(name, 400, test=test, n_resamples=99, rng=0)
    )
    assert_allclose(
        result.pvalue, ((result.null_distribution >= result.statistic[:, None]).sum(1) + 1) / 100
    )
    assert (
        result.pvalue[1] == qls.goodness_of_fit(x[1], name, test=test, n_resamples=99, rng=0).pvalue
    )


@pytest.mark.parametrize(
    ("known", "freedom"),
    [({}, 23), ({"loc": 0}, 24), ({"scale": 1}, 24), ({"loc": 0, "scale": 1}, 25)],
)
def test_degrees_of_freedom(known, freedom, rng):
    result = qls.goodness_of_fit(rng.standard_normal(1000), test="in", null="chi2", **known)
    assert_allclose(result.pvalue, stats.chi2.sf(result.statistic, freedom))
    null = qls.null_distribution("normal", 10**9, test="in", known=list(known), rng=rng)
    assert_allclose(null.mean(), freedom, rtol=0.012)
    assert stats.kstest(null, stats.chi2(freedom).cdf).pvalue > 1e-3


@pytest.mark.parametrize("n", [8, 30, 300])
@pytest.mark.parametrize("test", TESTED)
@pytest.mark.parametrize("name", ["cauchy", "gumbel"])
def test_the_null_has_the_law_of_literal_sampling(name, test, n, rng):
    law = dense.STANDARD[name]
    literal = dense.statistic(law.rvs(size=(10_000, n), random_state=rng), law, TESTED[test])
    assert stats.ks_2samp(literal, qls.null_distribution(name, n, test=test, rng=rng)).pvalue > 1e-3


@five
@pytest.mark.parametrize(("n", "runs"), [(30, 10_000), (100, 10_000), (10_000, 1500)])
def test_a_true_model_is_rejected_one_time_in_twenty(name, n, runs, rng):
    x = dense.STANDARD[name].rvs(size=(runs, n), random_state=rng)
    for test in TESTED:
        rate = (qls.goodness_of_fit(x, name, test=test, axis=1, rng=rng).pvalue <= 0.05).mean()
        assert abs(rate - 0.05) < 3.5 * np.sqrt(0.05 * 0.95 * (1 / runs + 1 / 9999))


@pytest.mark.parametrize("observed", [2.0, [2.0]])
def test_failed_replicates_do_not_count_towards_a_pvalue(observed):
    assert (
        simulated_pvalue(NUMPY, np.array(observed), Null(np.array([1, np.nan, 2, 3, np.nan])))
        == 3 / 4
    )


def test_samples_of_different_sizes_each_get_their_own_null(rng):
    x = rng.standard_normal((300, 2, 2))
    x[:250, 0, 1] = np.nan
    batch = qls.goodness_of_fit(x, nan_policy="omit", n_resamples=99, rng=1)
    for index, sample in (((0, 1), x[250:, 0, 1]), ((1, 0), x[:, 1, 0])):
        alone = qls.goodness_of_fit(sample, n_resamples=99, rng=1)
        assert_allclose(batch.null_distribution[index], alone.null_distribution)
        assert batch.pvalue[index] == alone.pvalue


def test_the_misfit_does_not_grow_with_n(rng):
    small, large = (qls.goodness_of_fit(rng.logistic(size=n), rng=0) for n in (200_000, 2_000_000))
    assert large.statistic > 8 * small.statistic
    assert_allclose(large.misfit, small.misfit, rtol=0.08)
    assert_allclose(large.misfit**2 * 2_000_000, large.statistic - 48)


def test_rounding_is_reported_only_when_it_matters(rng):
    x = rng.standard_normal(10**6)
    with pytest.warns(qls.QLSWarning, match="rounded or tied"):
        assert qls.goodness_of_fit(x.round(2), rng=0).pvalue == 1e-4
    assert qls.goodness_of_fit(x.round(5), rng=0).pvalue > 0.01
    assert qls.goodness_of_fit(x[:200].round(2), rng=0).pvalue > 0.01


def test_an_impossible_validation_quantile_rejects(rng):
    x = rng.lognormal(size=1000)
    x[::50] *= -1
    with pytest.warns(qls.QLSWarning) as said:
        result = qls.goodness_of_fit(x, "lognormal", rng=0)
    assert {own.code for own in result.diagnostics} == {"impossible", "support"}
    assert any("impossible for lognormal" in str(own.message) for own in said)
    assert (result.statistic, result.pvalue, result.fit.converged) == (np.inf, 1e-4, True)


@five
def test_compare_finds_the_family(name, rng):
    x = dense.STANDARD[name].rvs(size=50_000, random_state=rng)
    table = qls.compare(x, n_resamples=99, rng=0)
    assert table[0].family == name
    assert sorted(row.family for row in table) == list(dense.FIVE)
    for row in table:
        assert_allclose(row.statistic, dense.statistic(x, dense.STANDARD[row.family], dense.P_OUT))
        assert_allclose(
            row.in_sample.statistic, dense.statistic(x, dense.STANDARD[row.family], dense.P)
        )
        assert_allclose(
            row.out_of_sample.null_distribution,
            qls.null_distribution(row.family, 50_000, n_resamples=99, rng=0),
        )
        assert abs(row.in_sample.null_distribution.mean() - 23) < 3


def test_ranking_when_every_pvalue_is_at_its_floor(rng):
    with pytest.warns(qls.QLSWarning, match="for lognormal, a selected quantile is not positive"):
        table = qls.compare(
            rng.standard_t(7, 10**6), ["lognormal", *dense.FIVE], n_resamples=99, rng=0
        )
    assert [row.pvalue for row in table[:5]] == [0.01] * 5
    assert [table[0].family, table[-1].family] == ["logistic", "lognormal"]
    assert all(np.diff([row.score for row in table]) < 0)


@pytest.mark.parametrize("function", [qls.goodness_of_fit, qls.compare, qls.bootstrap])
def test_one_selection_serves_everything(function, monkeypatch, rng):
    calls = []
    select = HostSource.select
    monkeypatch.setattr(
        HostSource, "select", lambda *arguments: calls.append(1) or select(*arguments)
    )
    function(rng.standard_normal(200_000), n_resamples=9)
    assert len(calls) == 1


def test_groups_share_no_null_across_a_change_in_their_outermost_ranks(rng):
    sizes = np.arange(280, 321)  # From 301 on, the level 0.01 is the fourth value.
    keys = np.repeat(sizes, sizes)
    result = qls.goodness_of_fit(rng.standard_cauchy(keys.size), "cauchy", by=keys, rng=0)
    assert not np.array_equal(*result.null_distribution[20:22])
    for n in (294, 299, 301, 309):
        critical = np.quantile(result.null_distribution[n - 280], 0.95)
        own = qls.null_distribution("cauchy", n, rng=1)
        assert np.mean(own > critical) == pytest.approx(0.05, abs=0.01)
