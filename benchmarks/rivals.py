"""Robust estimators side by side: ``python -m benchmarks.rivals``.

Each estimates a location and a scale. All but the last two ignore 5% of the sample at each end.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

import qls_xp as qls

TRIM = 0.05
LAWS = {
    "normal": stats.norm,
    "logistic": stats.logistic,
    "gumbel": stats.gumbel_r,
    "cauchy": stats.cauchy,
}
Estimator = Callable[[str, NDArray], NDArray]  # Samples are columns.


def gev_by_l_moments(x: NDArray) -> tuple[NDArray, NDArray]:
    """Return the shape and the 100-year level, by Hosking, Wallis and Wood (1985)."""
    first, second, ratio = stats.lmoment(x, order=[1, 2, 3])
    c = 2 / (3 + ratio) - np.log(2) / np.log(3)
    k = 7.859 * c + 2.9554 * c**2
    scale = second * k / (1 - 2**-k) / special.gamma(1 + k)
    return -k, stats.genextreme(k, first - scale * (1 - special.gamma(1 + k)) / k, scale).ppf(0.99)


def matched(
    summaries: Callable[[NDArray], tuple[NDArray, NDArray]], family: str, x: NDArray
) -> NDArray:
    """Match a location and a spread to those of the standard law's quantiles."""
    centre, spread = summaries(LAWS[family].ppf((np.arange(len(x)) + 0.5) / len(x))[:, None])
    own_centre, own_spread = summaries(x)
    return np.array([own_centre - centre * own_spread / spread, own_spread / spread])


def trimmed(x: NDArray) -> tuple[NDArray, NDArray]:
    inner = stats.trimboth(x, TRIM)
    return inner.mean(axis=0), inner.std(axis=0)


def winsorised(x: NDArray) -> tuple[NDArray, NDArray]:
    inner = stats.trimboth(x, TRIM)
    clipped = x.clip(inner.min(axis=0), inner.max(axis=0))
    return clipped.mean(axis=0), clipped.std(axis=0)


def l_moments(share: float, x: NDArray) -> tuple[NDArray, NDArray]:
    import lmo

    first, second = lmo.l_moment(x, [1, 2], trim=round(share * len(x)), axis=0)
    return first, second


def by_quantiles(method: Any, family: str, x: NDArray) -> NDArray:
    fit = qls.fit(x, family, method=method)
    return np.array([fit.loc, fit.scale])


def by_likelihood(family: str, x: NDArray) -> NDArray:
    return np.transpose([LAWS[family].fit(column) for column in x.T])


ESTIMATORS: dict[str, Estimator] = {
    "gQLS": partial(by_quantiles, "gqls"),
    "oQLS": partial(by_quantiles, "oqls"),
    "trimmed moments": partial(matched, trimmed),
    "winsorised moments": partial(matched, winsorised),
    "trimmed L-moments": partial(matched, partial(l_moments, TRIM)),
    "L-moments": partial(matched, partial(l_moments, 0)),
    "maximum likelihood": by_likelihood,
}


def main(n: int = 400, runs: int = 4000) -> None:
    rng = np.random.default_rng(0)
    found = dict[str, list[Any]]()
    for family, law in LAWS.items():
        x = law.rvs(size=(n, runs), random_state=rng)
        volumes = {name: np.linalg.det(np.cov(own(family, x))) for name, own in ESTIMATORS.items()}
        for name, volume in volumes.items():
            found.setdefault(name, []).append(
                f"{(volumes['maximum likelihood'] / volume) ** 0.5:.2f}"
            )
    dirty = rng.standard_normal((n, runs))
    large = rng.gumbel(size=(10**6, 1))
    dirty[: round(0.03 * n)] += 100
    print(f"| Estimator | {' | '.join(LAWS)} | Scale's error, 3% outliers | 10^6 Gumbel values |")
    for name, own in ESTIMATORS.items():
        error = np.sqrt(np.mean((own("normal", dirty)[1] - 1) ** 2))
        sample = large[:2000] if name == "trimmed L-moments" else large
        start = time.perf_counter()
        own("gumbel", sample)
        seconds = (
            f"{1e3 * (time.perf_counter() - start):,.0f} ms"
            if sample is large
            else "too slow to run"
        )
        print(f"| {name} | {' | '.join(found[name])} | {error:.3f} | {seconds} |")


if __name__ == "__main__":
    main()
