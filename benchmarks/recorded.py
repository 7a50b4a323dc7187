"""The speed of weights, blocks and histograms."""

import numpy as np

import qls_xp as qls

from .harness import LEVELS, Row, Rows, check, normal, power, race


def run(largest: int) -> Rows:
    x = normal(min(largest, 10**7))
    weights = np.exp(x[::-1] / 2)
    histogram = qls.Sample.from_histogram(*np.histogram(x, 200))
    times, answers = race(
        {
            "weights": lambda: qls.fit(qls.Sample(x, weights=weights)),
            "numpy": lambda: np.quantile(x, LEVELS, weights=weights, method="inverted_cdf"),
            "blocks": lambda: qls.fit(qls.Sample(x, blocks=50)),
            "plain": lambda: qls.fit(x),
            "histogram": lambda: qls.fit(histogram),
        }
    )
    check(answers["weights"].quantiles, answers["numpy"])
    check(
        [answers[name].scale for name in ("blocks", "histogram")], answers["plain"].scale, rtol=0.01
    )
    yield Row(
        f"weights, {power(x.size)}", times["weights"], "np.quantile", times["numpy"], at_least=10
    )
    yield Row(
        f"50 blocks, {power(x.size)}", times["blocks"], "a plain fit", times["plain"], at_most=2
    )
    yield Row("a histogram of 200 bins", times["histogram"])
