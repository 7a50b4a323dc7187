"""Each formula beyond the paper, against a slow reference written from docs/method.md."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import qls_xp as qls
from qls_backends import NUMPY
from qls_xp._comparison import averaging
from qls_xp._fit import credibility
from qls_xp._inference.contrast import effective_tests
from qls_xp._qls.model import make_model
from qls_xp._regression.scores import scored, scores_at
from qls_xp._splice.ladder import SHARES
from support import dense

pytestmark = pytest.mark.filterwarnings("ignore::qls_xp.QLSWarning")
Z = stats.norm.ppf(0.975)


def upper_ladder(x):
    """Return the distinct rungs: their values, mean depths, and how many values lie beyond."""
    ranks = np.unique([-(-x.size * (1 - share) // 1) for share in SHARES]).astype(int)
    beyond = x.size - ranks
    depths = special.digamma(x.size + 1) - special.digamma(beyond + 1)
    return np.sort(x)[ranks - 1], depths, beyond


class Tail:
    """gQLS of the rungs beyond the threshold, with dense matrices and Renyi's covariance."""

    def __init__(self, x):
        y, depths, beyond = upper_ladder(x)
        first = np.flatnonzero(beyond > 0.85 * 3 * np.sqrt(x.size))[-1]
        self.y = y[first:]
        self.start = depths[first]
        self.excess = depths[first:] - self.start
        variances = special.polygamma(1, beyond[first:] + 1) - special.polygamma(1, x.size + 1)
        self.of_depths = np.minimum.outer(variances, variances)
        self.shape = optimize.brentq(self.equation, -0.6, 1.5)
        self.threshold, self.scale = self.linear(self.shape)

    def design(self, shape):
        rise = np.expm1(shape * self.excess) / shape
        slope = (self.excess * np.exp(shape * self.excess) - rise) / shape
        growth = np.exp(shape * self.excess)
        precision = np.linalg.inv(self.of_depths * np.outer(growth, growth))
        return np.column_stack([np.ones_like(rise), rise, slope]), precision

    def linear(self, shape):
        columns, precision = self.design(shape)
        two = columns[:, :2]
        return np.linalg.solve(two.T @ precision @ two, two.T @ precision @ self.y)

    def equation(self, shape):
        columns, precision = self.design(shape)
        beta = self.linear(shape)
        residuals = (self.y - columns[:, :2] @ beta) / beta[1]
        return columns[:, 2] @ precision @ residuals + (0.1 - shape) / 0.4**2

    def covariance(self):
        """Of (threshold / scale, log scale, shape), with the prior and the drift."""
        columns, precision = self.design(self.shape)
        information = columns.T @ precision @ columns + np.diag([0, 0, 1 / 0.4**2])
        return np.linalg.inv(information) + np.diag([0, 0, 0.1**2])

    def quantile(self, depth, moves=(0, 0, 0)):
        shape = self.shape + moves[2]
        rise = np.expm1(shape * (depth - self.start)) / shape
        return self.threshold + self.scale * (moves[0] + np.exp(moves[1]) * rise)


@pytest.fixture(params=[(400, 4.0), (5000, 3.0), (5000, 8.0)], ids=str)
def claims(request, rng):
    n, index = request.param
    return rng.pareto(index, n)


def test_a_tail_is_the_dense_fixed_point(claims):
    tail = Tail(claims)
    upper = qls.splice(claims).upper
    assert upper.shape == pytest.approx(tail.shape, abs=0.005)  # Its variances are approximate.
    assert_allclose([upper.threshold, upper.scale], [tail.threshold, tail.scale], rtol=0.005)


def test_far_out_a_splice_is_its_tail(claims):
    tail = Tail(claims)
    share = 0.001 / claims.size
    model = qls.splice(claims)
    tail.shape = float(model.upper.shape)
    assert model.isf(share) == pytest.approx(tail.quantile(-np.log(share)), rel=0.01)


def test_far_out_an_interval_ends_on_the_tails_confidence_ellipsoid(claims):
    tail = Tail(claims)
    share = 0.001 / claims.size
    root = np.linalg.cholesky(tail.covariance())
    sphere = np.random.default_rng(0).normal(size=(3, 20_000))
    reached = tail.quantile(-np.log(share), Z * root @ (sphere / np.linalg.norm(sphere, axis=0)))
    ends = qls.splice(claims).ppf_interval(1 - share)
    assert_allclose(np.log(ends), np.log([reached.min(), reached.max()]), atol=0.06)


def test_between_them_the_sample_has_its_trust(rng):
    """At the rung with m values beyond, the weight of the sample is about m / (m + 5)."""
    x = rng.pareto(3, 2000)
    model = qls.splice(x)
    tail = Tail(x)
    y, depths, _ = upper_ladder(x)
    for period in (700, 1000):
        depth = np.log(period)
        expected_beyond = np.exp(special.digamma(x.size + 1) - depth)
        trust = expected_beyond / (expected_beyond + 5)
        of_sample = np.interp(tail.quantile(depth), tail.quantile(depths), y)
        blend = trust * of_sample + (1 - trust) * tail.quantile(depth)
        assert model.isf(1 / period) == pytest.approx(blend, rel=0.005)


def test_in_the_body_an_interval_is_that_of_the_order_statistics():
    n = 10_000
    p = np.array([0.1, 0.5, 0.8])
    low, high = qls.splice((np.arange(n) + 0.5) / n).ppf_interval(p)
    assert_allclose((high - low) / 2, Z * np.sqrt(p * (1 - p) / n), rtol=0.02)


@pytest.mark.parametrize(("step", "count"), [(2.8, 0), (3.3, 100)])
def test_a_gap_is_a_threefold_step_from_the_median(step, count):
    body = np.linspace(-1, 1, 9900)
    x = np.r_[body, step + np.linspace(0, 0.01, 100)]
    assert qls.splice(x).n_suspect[1] == count


def test_a_step_that_a_heavy_tail_explains_is_no_gap():
    x = ((np.arange(10_000) + 0.5) / 10_000) ** -2.5
    assert x[0] / x[1] > 3
    assert qls.splice(x).n_suspect[1] == 0


@pytest.mark.parametrize(
    ("far", "is_error"),
    [
        (lambda x: 1000 * x[:40], True),
        (lambda x: 100 * x[:40], True),
        (lambda x: 31 * x[:40], False),
        (lambda x: 100 * x[:400], False),
        (lambda x: np.full(9, 999.0), True),
        (lambda x: np.full(9, 950.0), False),
        (lambda x: np.array([7e4]), True),
    ],
)
def test_which_suspects_look_like_errors(far, is_error, rng):
    x = rng.lognormal(3, 0.25, 4000)
    model = qls.splice(np.r_[x, far(x)], outlier_policy="auto")
    assert model.n_suspect[1] == far(x).size
    assert (model.isf(1 / model.n) < 2 * x.max()) == is_error


def order_statistic_likelihood(x, law):
    y = dense.quantiles(x)
    between = np.diff([-1, *dense.ranks(dense.P, x.size), x.size]) - 1
    return between @ np.log(np.diff([0, *law.cdf(y), 1])) + law.logpdf(y).sum()


def test_the_score_is_the_penalised_likelihood_of_the_order_statistics():
    x = stats.logistic.ppf((np.arange(200) + 0.5) / 200) / 2 + np.linspace(-1, 1, 200)
    rows = qls.compare(x, ["normal", "logistic", "t"], n_resamples=9).rows
    expected = np.array(
        [
            order_statistic_likelihood(x, row.fit.to_scipy())
            - len(row.fit.parameters) * np.log(x.size) / 2
            for row in rows
        ]
    )
    scores = np.array([row.score for row in rows])
    assert_allclose(scores - scores[0], expected - expected[0], atol=1e-6)
    assert_allclose([row.weight for row in rows], special.softmax(expected), atol=1e-6)


def test_a_contradicted_tail_costs_four_points(rng):
    x = np.sort(rng.normal(size=5000))
    squeezed = np.where(x > 1.7, 1.7 + (x - 1.7) / 20, x)
    scores = [qls.compare(y, ["normal"], n_resamples=9).rows[0].score for y in (x, squeezed)]
    assert scores[0] - scores[1] == pytest.approx(4)


def test_the_weights_of_an_average_are_akaikes_tempered():
    n = np.array(500.0)
    likelihoods = np.array([-10.0, -8.5, -9.0])
    parameters = np.array([2, 3, 4])
    scores = likelihoods - parameters * np.log(n) / 2
    weights = averaging.pooling_weights(NUMPY, scores, parameters, n)
    assert_allclose(weights / weights.sum(), special.softmax((likelihoods - parameters) / 1.4))


def test_an_averaged_interval_has_the_percentiles_of_a_mixture():
    means, deviations, weights = np.array([[0, 1.5], [1, 2], [0.7, 0.3]])
    ends = [
        mean + deviation * np.outer([-1, 1], averaging.DEVIATIONS)
        for mean, deviation in zip(means, deviations, strict=True)
    ]
    interval = averaging.pooled(NUMPY, ends, list(weights), 0.025)
    assert_allclose(
        stats.norm.cdf(interval, means, deviations) @ weights, [0.025, 0.975], atol=5e-4
    )


def test_a_family_is_wild_beyond_ten_times_the_lighter_quarter():
    reaches = np.array([[1.0, 1.0], [1.0, 3.0], [1.0, 29.0], [1.0, 31.0]])
    is_wild = averaging.wild_families(NUMPY, reaches, np.array([0.1, 0.2, 0.3, 0.4]))
    assert is_wild.tolist() == [False, False, False, True]


def sandwich(fit, covariance_of_shares, p=dense.P):
    """Return ``A D C D A'``, with D the slopes of the normal quantile function."""
    matrix = dense.weights(dense.design(stats.norm, p), dense.sigma(stats.norm, p))
    matrix = matrix * fit.scale / stats.norm.pdf(stats.norm.ppf(p))
    return matrix @ covariance_of_shares @ matrix.T


def test_weights_have_the_covariance_of_their_squares(rng):
    x = rng.normal(size=20_000)
    weights = rng.gamma(2, size=x.size) * (1 + (x > 0))
    fit = qls.fit(qls.Sample(x, weights=weights))
    quantiles = np.quantile(x, dense.P, weights=weights, method="inverted_cdf")
    assert np.array_equal(fit.quantiles, quantiles)
    terms = ((x <= quantiles[:, None]) - dense.P[:, None]) * weights / weights.sum()
    assert_allclose(fit.cov, sandwich(fit, terms @ terms.T), rtol=0.01)


def test_blocks_have_their_own_covariance_and_students_t(rng):
    x = np.convolve(rng.normal(size=8019), np.ones(20), "valid")
    fit = qls.fit(qls.Sample(x, blocks=8))
    shares = (x.reshape(8, -1) <= dense.quantiles(x)[:, None, None]).mean(axis=-1)
    assert_allclose(fit.cov, sandwich(fit, np.cov(shares) / 8), rtol=1e-6)
    low, high = fit.confidence_interval()
    assert (high - low)[0] / 2 == pytest.approx(stats.t.ppf(0.975, 7) * fit.standard_error[0])


def test_limits_for_each_value_give_kaplan_and_meier_and_greenwood(rng):
    x, ends = rng.normal([[0], [1.5]], 1, (2, 20_000))
    times = np.minimum(x, ends)
    p = np.linspace(0.1, 0.8, 8)
    fit = qls.fit(qls.Sample(times, event=x <= ends), levels=p)
    estimate = stats.ecdf(stats.CensoredData.right_censored(times, x > ends)).cdf
    places = np.searchsorted(estimate.probabilities, p)
    assert np.array_equal(fit.quantiles, estimate.quantiles[places])
    at_risk = np.arange(x.size, 0, -1)
    greenwood = np.cumsum((x <= ends)[np.argsort(times)] / (at_risk * (at_risk - 1).clip(1)))[
        places
    ]
    covariance = np.outer(1 - p, 1 - p) * np.minimum.outer(greenwood, greenwood)
    assert_allclose(fit.cov, sandwich(fit, covariance, p), rtol=0.02, atol=1e-7)


def test_a_histogram_is_fitted_at_its_edges(rng):
    edges = np.array([-np.inf, -1, -0.3, 0.4, 1.2, np.inf])
    counts = np.histogram(rng.normal(size=5000), edges)[0]
    fit = qls.fit(qls.Sample.from_histogram(counts, edges))
    p = np.cumsum(counts)[:-1] / 5000
    matrix = dense.weights(dense.design(stats.norm, p), dense.sigma(stats.norm, p))
    assert_allclose([fit.loc, fit.scale], matrix @ edges[1:-1], atol=1e-8)


def test_a_prior_is_one_more_observation(rng):
    x = stats.genextreme.rvs(-0.1, size=400, random_state=rng)
    alone = qls.fit(x, "gev")
    fit = qls.fit(x, "gev", prior={"xi": (0.12, 0.03)})
    precisions = np.array([1 / alone.cov[2, 2], 1 / 0.03**2])
    expected = precisions @ [alone.shapes["xi"], 0.12] / precisions.sum()
    assert fit.shapes["xi"] == pytest.approx(expected, abs=0.003)
    assert fit.cov[2, 2] == pytest.approx(1 / precisions.sum(), rel=0.03)


def test_influence_at_a_corner_in_a_batch(rng):
    fits = qls.fit(rng.normal(size=(500, 2)), levels=[0.25, 0.5, 0.75])
    assert_allclose(fits.influence(fits.loc), fits.influence(fits.loc - 1e-6))
    assert not np.allclose(fits.influence(fits.loc), fits.influence(fits.loc + 1e-6))


def joined_scores(e):
    """Return gQLS's score of each cell, joined by straight lines between the cells' middles."""
    edges = np.r_[0, dense.P, 1]
    z = stats.norm.ppf(dense.P)
    nodes = stats.norm.ppf(edges[:-1] + np.diff(edges) / 2)
    cells = [-np.diff(np.r_[0, stats.norm.pdf(z) * c, 0]) / np.diff(edges) for c in (1, z)]
    everywhere = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    return [np.interp(e, nodes, c) - np.interp(everywhere, nodes, c).mean() for c in cells]


def test_a_rows_score_is_that_of_its_cell():
    e = np.linspace(-6, 6, 41)
    table = scores_at(NUMPY, make_model("normal", None), [], np.array(1000.0))
    assert_allclose(scored(NUMPY, table, e, None)[0], joined_scores(e), atol=2e-3)


def test_a_regression_solves_its_equations_and_has_their_sandwich(rng):
    x = rng.normal(size=20_000)
    y = 1 + 2 * x + rng.standard_t(5, x.size) * (1 + x**2 / 4)
    model = qls.regress(y, x)

    def rows(theta):
        location, scale = joined_scores((y - theta[0] - theta[1] * x) / np.exp(theta[2]))
        return np.array([location, location * x, scale])

    theta = np.r_[model.coef, model.scale_coef]
    assert_allclose(rows(theta).mean(axis=1), 0, atol=1e-3)
    steps = 0.01 * np.eye(3)
    slope = np.transpose([(rows(theta + h) - rows(theta - h)).sum(axis=1) / 0.02 for h in steps])
    influences = np.linalg.solve(slope, rows(theta))
    assert_allclose(model.standard_error, np.linalg.norm(influences, axis=1), rtol=0.03)


def test_the_variance_between_groups_is_its_maximum_likelihood(rng):
    noise = rng.uniform(0.1, 3, 3000)
    values = 2 + rng.normal(size=noise.size) * np.sqrt(0.7 + noise)
    best = optimize.minimize(
        lambda t: -stats.norm.logpdf(values, t[0], np.sqrt(np.exp(t[1]) + noise)).sum(), [1, 0]
    ).x
    estimates = credibility.common_and_between(values, noise, noise > 0)
    assert_allclose(estimates, [best[0], np.exp(best[1])], rtol=0.005)


def test_a_pooled_scale_is_buhlmanns(rng):
    sizes = rng.integers(100, 600, 40)
    keys = np.repeat(np.arange(40), sizes)
    x = rng.lognormal(0, np.exp(rng.normal(0, 0.06, 40))[keys])
    alone, pooled = (qls.fit(x, "lognormal", by=keys, pool=pool) for pool in (False, True))
    noise = (alone.standard_error[:, 1] / alone.scale) ** 2
    common, between = credibility.common_and_between(np.log(alone.scale), noise, sizes > 0)
    shares = between / (between + noise)
    assert_allclose(pooled.credibility, shares)
    assert_allclose(pooled.scale, alone.scale**shares * np.exp(common * (1 - shares)), rtol=0.005)


def test_a_contrast_combines_the_margins_that_point_each_way(rng):
    a, b = (qls.splice(rng.lognormal(0, scale, 900)) for scale in (0.5, 0.6))
    (a_low, a_high), (b_low, b_high) = (side.ppf_interval(0.99) for side in (a, b))
    qa, qb = (side.ppf(0.99) for side in (a, b))

    def ends(ratio):
        down = np.hypot(qb - b_low, ratio * (a_high - qa))
        up = np.hypot(b_high - qb, ratio * (qa - a_low))
        return qb - ratio * qa + np.array([-down, up])

    change = qls.contrast(a, b, 0.99)
    assert_allclose(change.difference_interval, ends(1))
    roots = [optimize.brentq(lambda r, end=end: ends(r)[end], 0.01, 100) for end in (0, 1)]
    assert_allclose(change.ratio_interval, roots)
    margin = qb - qa - ends(1)[0]
    assert change.pvalue == pytest.approx(2 * stats.norm.sf(Z * (qb - qa) / margin), rel=1e-4)


def test_a_band_has_the_level_of_the_bridges_maximum():
    p = np.array([0.5, 0.9, 0.95, 0.99])
    covariance = np.minimum.outer(p, p) - np.outer(p, p)
    reach = stats.norm.isf((1 - 0.95 ** (1 / effective_tests(tuple(p)))) / 2) * np.sqrt(p - p**2)
    inside = stats.multivariate_normal(cov=covariance, seed=0).cdf(reach, lower_limit=-reach)
    assert inside == pytest.approx(0.95, abs=0.003)
