"""Influence, efficiency and the choice of levels."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import qls_xp as qls
from support import dense


@pytest.mark.parametrize(("name", "law"), dense.STANDARD.items())
@pytest.mark.parametrize("method", ["gqls", "oqls"])
def test_influence_has_mean_zero_and_the_estimators_covariance(name, law, method):
    x = law.ppf((np.arange(80) + 0.5) / 80)  # Equal shares of every step.
    a = dense.weights(dense.design(law), dense.sigma(law), method)
    z = law.ppf(dense.P)
    values = qls.influence(x, name, method=method)
    assert_allclose(
        values, ((dense.P - (x[:, None] <= z)) / law.pdf(z)) @ a.T, rtol=1e-7, atol=1e-7
    )
    assert_allclose(values.mean(axis=0), 0, atol=1e-9)
    assert_allclose(values.T @ values / 80, a @ dense.sigma(law) @ a.T, rtol=1e-7, atol=1e-9)


def test_a_corner_belongs_to_the_step_below():
    below, at, above = qls.influence([-1e-9, 0, 1e-9], "logistic")
    assert np.array_equal(below, at)
    assert above[0] > at[0]


def test_a_fits_influence_is_rescaled_and_broadcasts(rng):
    fit = qls.fit(rng.normal(5, 3, (200, 4)))
    x = rng.normal(5, 3, (7, 1))
    x[0] = np.nan
    assert_allclose(
        fit.influence(x), qls.influence((x - fit.loc) / fit.scale) * fit.scale[:, None], atol=1e-12
    )
    assert np.isnan(fit.influence(x)[0]).all()


def test_influence_makes_no_temporary_of_n_by_k(rng):
    x = rng.standard_normal(500_000)
    qls.influence(0.0)
    tracemalloc.start()
    qls.influence(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * x.nbytes


@pytest.mark.parametrize(
    ("name", "law"),
    [
        *((name, dense.STANDARD[name]) for name in dense.FIVE),
        (qls.families.student_t(3), stats.t(3)),
        ("weibull", stats.gumbel_l),
        ("halfnormal", stats.halfnorm),
        ("exponential", stats.expon),
        ("levy", stats.levy),
    ],
)
def test_quadrature_agrees_with_the_closed_forms(name, law):
    known = "loc" if name in ("halfnormal", "exponential", "levy") else None
    for family in (law, qls.families.custom("bare", law.ppf)):
        assert_allclose(
            qls.efficiency(family, known=known), qls.efficiency(name, known=known), rtol=2e-4
        )


def test_a_known_parameter_changes_gumbels_efficiency():
    design = dense.design(stats.gumbel_r)[:, :1]
    sigma = dense.sigma(stats.gumbel_r)
    alone = qls.efficiency("gumbel", target="loc", known="scale")
    assert_allclose(alone, design.T @ np.linalg.solve(sigma, design))
    assert abs(alone - qls.efficiency("gumbel", target="loc")) > 1e-3


def test_efficiency_with_a_shape():
    fit = qls.fit_quantiles(stats.gamma.ppf(dense.P, 3), "gamma", levels=dense.P, n=10**6, loc=0)
    information = [[3, 1], [1, special.polygamma(1, 3)]]
    expected = np.linalg.det(information @ fit.cov * 10**6) ** -0.5
    assert_allclose(qls.efficiency("gamma", shapes={"a": 3}, known="loc"), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "shapes"),
    [("exponential", None), ("levy", None), (stats.uniform, None), ("gamma", {"a": 1.5})],
)
def test_an_irregular_location_has_no_efficiency(family, shapes):
    with pytest.raises(ValueError, match='known="loc"'):
        qls.efficiency(family, shapes=shapes)


@pytest.mark.parametrize("name", dense.FIVE)
def test_chosen_levels_are_the_most_robust_that_suffice(name):
    levels = qls.choose_levels(name, efficiency=0.85, k=15)
    tighter = qls.levels(levels[0] + 0.001, levels[-1] - 0.001, 15)
    assert len(levels) == 15
    assert qls.efficiency(name, levels=levels) >= 0.85 > qls.efficiency(name, levels=tighter)


def test_an_efficiency_out_of_reach():
    with pytest.raises(ValueError, match="out of reach"):
        qls.choose_levels("normal", efficiency=0.999, k=5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int32, np.uint8])
def test_screening_counts_strictly_beyond_the_fences(dtype, rng):
    x = np.concatenate(
        [rng.normal(60, 8, 9000), rng.uniform(100, 250, 1000), np.arange(120)]
    ).astype(dtype)
    first, third = dense.quantiles(x, [0.25, 0.75]).astype(float)
    low = first - 1.5 * (third - first)
    high = third + 1.5 * (third - first)
    screen = qls.screen_outliers(x)
    assert (screen.lower_fence, screen.upper_fence) == (low, high)
    assert (screen.n_below, screen.n_above, screen.n) == ((x < low).sum(), (x > high).sum(), x.size)
    assert screen.levels == qls.levels(0.05, 0.89)
    assert qls.quantiles(x, screen.levels)[-1] <= high


def test_screening_a_sample_without_spread():
    screen = qls.screen_outliers([0.0] * 90 + [1.0] * 7 + [-1.0] * 3 + [np.nan])
    assert (screen.n_below, screen.n_above, screen.n) == (3, 7, 100)
