"""Coverage of the families averaged, and of the best alone: ``python -m benchmarks.averaging``."""

import sys
import warnings

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import qls_xp as qls

LAWS = {
    "gamma": stats.gamma(2, scale=3),
    "lognormal": stats.lognorm(0.8),
    "gev": stats.genextreme(-0.1, 50, 12),
    "normal": stats.norm(),
    "weibull": stats.weibull_min(1.5),
    "t": stats.t(4),
    "pareto": stats.pareto(2.5),
}
LEVELS = np.array([[0.05], [0.5], [0.99]])


def coverage(name: str, n: int, runs: int) -> tuple[NDArray, NDArray, float]:
    """Return the pooled intervals' rates, the best family's, and the share that is adequate."""
    law = LAWS[name]
    x = law.rvs((n, runs), random_state=n)
    truth = law.ppf(LEVELS)
    with warnings.catch_warnings(action="ignore"):
        table = qls.compare(x, "auto", n_resamples=199, rng=0)
    pooled = np.array(table.ppf_interval(LEVELS))
    alone = np.stack([fit.ppf_interval(LEVELS[:, 0]) for fit in table.best], axis=-1)
    rates = [np.mean((low <= truth) & (truth <= high), axis=-1) for low, high in (pooled, alone)]
    return rates[0], rates[1], float(np.mean(table.adequate))


if __name__ == "__main__":
    for n in (25, 40, 300):
        for name in LAWS:
            pooled, alone, adequate = coverage(name, n, int(sys.argv[1]) if sys.argv[1:] else 500)
            print(
                f"| {n} | {name} | {pooled.round(3)} | {alone.round(2)} | {adequate:.2f} |",
                flush=True,
            )
