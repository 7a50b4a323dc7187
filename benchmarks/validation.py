"""Tests of fit and bootstraps."""

import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import qls_xp as qls

from .harness import Row, Rows, by_sorting, check, extra_mb, normal, power, race, ranks, read_once


def run(largest: int) -> Rows:
    warnings.simplefilter("ignore", qls.QLSWarning)
    sample = np.random.default_rng(0).logistic(size=1000)
    times, answers = race(
        {
            "ours": lambda: _uncached(qls.goodness_of_fit, sample, "logistic", rng=0),
            "scipy": lambda: stats.goodness_of_fit(stats.logistic, sample, rng=0),
        }
    )
    check(answers["ours"].fit.scale, answers["scipy"].fit_result.params.scale, rtol=0.05)
    yield Row(
        "`goodness_of_fit`, logistic, 10^3, nothing cached",
        times["ours"],
        "SciPy's",
        times["scipy"],
        at_least=100,
    )

    times, answers = race(
        {
            str(n): partial(qls.null_distribution, "normal", n, test="in", rng=0)
            for n in (10**3, 10**9)
        }
    )
    check(answers[str(10**9)].mean(), 23, rtol=0.02)
    yield Row("the null at 10^9", times[str(10**9)], "at 10^3", times["1000"], at_most=1.5)

    def estimator(resamples: NDArray, axis: int) -> NDArray:
        """By sorting, the fastest way that NumPy has to the same estimate."""
        fit = qls.fit_quantiles(by_sorting(resamples), levels=qls.levels(), n=10**5)
        return np.stack([fit.loc, fit.scale])

    x = normal(10**5)
    options: dict[str, Any] = {"n_resamples": 999, "rng": 0}
    times, answers = race(
        {
            "ours": lambda: qls.bootstrap(x, **options),
            "scipy": lambda: stats.bootstrap(
                (x,), estimator, method="percentile", batch=50, **options
            ),
        }
    )
    check(answers["ours"].standard_error, answers["scipy"].standard_error, rtol=0.1)
    yield Row(
        "`bootstrap`, 10^5, 999 replicates", times["ours"], "SciPy's", times["scipy"], at_least=100
    )
    for function in (qls.goodness_of_fit, qls.bootstrap):
        peak = extra_mb(partial(function, x, n_resamples=10**6))
        yield Row(
            f"`{function.__name__}`, 10^6 replicates", peak, "the limit", 500, at_most=1, unit="MB"
        )

    for family, values in (("gamma", np.exp(sample / 3)), ("t", sample)):
        times, answers = race({"ours": partial(qls.goodness_of_fit, values, family, rng=0)})
        check(np.nanmean(answers["ours"].null_distribution), 50, rtol=0.15)
        yield Row(f"`goodness_of_fit`, {family}, 9,999 replicates", times["ours"])
    times, answers = race({"ours": partial(qls.compare, np.exp(sample / 3), "auto", rng=0)})
    check(answers["ours"].best.ppf(0.5), 1, rtol=0.1)
    yield Row('`compare(x, "auto")`, 10^3', times["ours"], "the limit", 2, at_most=1)

    large = normal(min(largest, 5 * 10**8))
    calls: dict[str, Any] = {
        name: partial(getattr(qls, name), large, rng=0)
        for name in ("goodness_of_fit", "bootstrap", "compare")
    }
    calls |= {"99 levels": partial(qls.fit, large, levels=qls.levels(0.01, 0.99, 99))}
    calls |= {"outliers omitted": partial(qls.fit, large, outlier_policy="omit")}
    tails: dict[str, Any] = {
        "splice": partial(qls.splice, large),
        "report": partial(qls.report, large),
    }
    others: dict[str, Any] = {"fit": partial(qls.fit, large), "read": partial(read_once, large)}
    times, answers = race({**calls, **tails, **others})
    large.sort()
    for name, peer, limit in (("splice", "fit", 1.3), ("report", "read", 3)):
        check(answers[name].ppf(0.99), large[ranks(large.size, [0.99])], rtol=1e-4)
        yield Row(
            f"{name}, {power(large.size)}", times[name], f"one {peer}", times[peer], at_most=limit
        )
    for name, limit in zip(calls, (2.5, 3, 3, 2.5, 3), strict=True):
        fit = (
            answers[name][0].fit
            if name == "compare"
            else getattr(answers[name], "fit", answers[name])
        )
        check(fit.quantiles, large[ranks(large.size, fit.levels)])
        yield Row(
            f"{name}, {power(large.size)}", times[name], "one read", times["read"], at_most=limit
        )


def _uncached(function: Any, *arguments: Any, **options: Any) -> Any:
    for name, module in list(sys.modules.items()):
        for value in vars(module).values() if name.startswith("qls_") else ():
            if hasattr(value, "cache_clear"):
                value.cache_clear()
    return function(*arguments, **options)
