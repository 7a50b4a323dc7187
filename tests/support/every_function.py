"""Every public function that takes data, as a call whose numbers can be compared across devices.

A call takes x, a positive sample of n values, and `beside`, which puts another array where x is.
"""

import numpy as np

import qls_xp as qls

LEVELS = [0.1, 0.5, 0.99]


def covariate(n):
    return np.resize(np.linspace(-1, 1, 101), n)


def events(n):
    return np.resize([1, 1, 0], n)


CALLS = {
    "quantiles": lambda x, n, beside: qls.quantiles(x, LEVELS),
    "fit": lambda x, n, beside: qls.fit(x, "lognormal").scale,
    "fit with shapes": lambda x, n, beside: qls.fit(x, "gamma").scale,
    "fit without outliers": lambda x, n, beside: qls.fit(x, outlier_policy="omit").scale,
    "describe": lambda x, n, beside: qls.describe(x).location,
    "splice": lambda x, n, beside: qls.splice(x).ppf(0.999),
    "goodness_of_fit": lambda x, n, beside: qls.goodness_of_fit(x, n_resamples=99, rng=0).statistic,
    "bootstrap": lambda x, n, beside: qls.bootstrap(x, n_resamples=99, rng=0).fit.scale,
    "compare": lambda x, n, beside: qls.compare(x, n_resamples=19, rng=0).best.quantiles,
    "report": lambda x, n, beside: qls.report(x, rng=0).ppf(0.99),
    "contrast": lambda x, n, beside: qls.contrast(x, x, 0.9).ratio_interval.high,
    "sketch": lambda x, n, beside: qls.quantiles(qls.sketch(x, 64), LEVELS),
    "screen_outliers": lambda x, n, beside: qls.screen_outliers(x).upper_fence,
    "censored": lambda x, n, beside: qls.fit(qls.Sample(x, censored=(None, 3.0))).scale,
    "blocks": lambda x, n, beside: qls.fit(qls.Sample(x, blocks=8)).standard_error,
    "event": lambda x, n, beside: qls.fit(qls.Sample(x, event=beside(events(n))), "weibull").scale,
    "weights": lambda x, n, beside: qls.fit(qls.Sample(x, weights=beside(1.0 + events(n)))).scale,
    "by": lambda x, n, beside: qls.fit(x, by=beside(events(n))).scale,
    "pool": lambda x, n, beside: qls.splice(x, by=beside(events(n)), pool=True).ppf(0.999),
    "regress": lambda x, n, beside: qls.regress(x, beside(covariate(n)), "lognormal").coef,
}
# These take one sample at a time.
NO_BATCH = {"event", "by", "pool", "regress", "compare", "report"}


def sample(shape):
    return np.random.default_rng(0).lognormal(0, 0.5, shape)
