"""Samples from a known truth, as they might be recorded, and how often the answers are right."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import signal, stats

import qls_xp as qls

Generator = np.random.Generator


class Truth(NamedTuple):
    law: Any
    parameters: tuple[float, ...]


TRUTHS = {
    "normal": Truth(stats.norm(10, 2), (10, 2)),
    "lognormal": Truth(stats.lognorm(0.5, scale=np.e), (1, 0.5)),
    "gev": Truth(stats.genextreme(-0.1, 10, 2), (10, 2, 0.1)),
}
SMALL_TRUTHS = {
    "normal": Truth(stats.norm(), (0, 1)),
    "exponential": Truth(stats.expon(), (0, 1)),
    "lognormal": Truth(stats.lognorm(1), (0, 1)),
    "gev": Truth(stats.genextreme(-0.1), (0, 1, 0.1)),
    "genpareto": Truth(stats.genpareto(0.2), (0, 1, 0.2)),
    "gamma": Truth(stats.gamma(3), (0, 1, 3)),
    "t": Truth(stats.t(5), (0, 1, 5)),
}


def with_outliers(x: NDArray, share: float, rng: Generator, low: bool = False) -> NDArray:
    """Replace a share of the last axis by gross outliers; with ``low``, as many below too."""
    count = round(share * x.shape[-1])
    x = x.copy()
    x[..., :count] = 1e6 * rng.uniform(1, 2, x[..., :count].shape)
    if low:
        x[..., count : 2 * count] = (1e-6 if x.min() > 0 else -1e6) * rng.uniform(
            1, 2, x[..., :count].shape
        )
    return rng.permuted(x, axis=-1)


def _weighted(law: Any, u: NDArray, rng: Generator) -> Any:
    """Importance sampling that favours high values."""
    u = np.where(rng.random(u.shape) < 0.5, u, np.sqrt(u))
    return qls.Sample(law.ppf(u), weights=1 / (0.5 + u))


def _own_limits(law: Any, u: NDArray, rng: Generator) -> Any:
    return qls.Sample(law.ppf(u), censored=(None, law.ppf(rng.random(u.size) ** 0.4)))


def _late_entry(law: Any, u: NDArray, rng: Generator) -> Any:
    entry = law.ppf(np.maximum(0.5 * rng.random(u.size) - 0.2, 1e-9))
    x = law.ppf(law.cdf(entry) + u * law.sf(entry))
    return qls.Sample(
        x,
        truncated=(entry, None),
        censored=(None, entry + 3 * law.std() * (1 + rng.random(u.size))),
    )


def _rounded(law: Any, u: NDArray, rng: Generator) -> Any:
    step = law.std() / 4
    return qls.Sample((law.ppf(u) / step).round() * step, rounded=step)


def _histogram(law: Any, u: NDArray, rng: Generator) -> Any:
    edges = np.concatenate([[-np.inf], np.linspace(law.ppf(0.005), law.ppf(0.995), 40), [np.inf]])
    return qls.Sample.from_histogram(rng.multinomial(10**9, np.diff(law.cdf(edges))), edges)


def _dependent(law: Any, u: NDArray, rng: Generator) -> Any:
    """AR(0.9), in blocks that are twenty times as long as the dependence."""
    z = signal.lfilter([0.19**0.5], [1, -0.9], rng.standard_normal(10_100))[100:]
    return qls.Sample(law.ppf(stats.norm.cdf(z)), blocks=50)


RECORDINGS: dict[str, Callable[[Any, NDArray, Generator], Any]] = {
    "plain": lambda law, u, rng: law.ppf(u),
    "3% outliers on each side, omitted": lambda law, u, rng: with_outliers(
        law.ppf(u), 0.03, rng, True
    ),
    "weights": _weighted,
    "censored": lambda law, u, rng: qls.Sample(law.ppf(u), censored=tuple(law.ppf([0.1, 0.8]))),
    "a limit for each value": _own_limits,
    "truncated": lambda law, u, rng: qls.Sample(
        law.ppf(0.15 + 0.85 * u), truncated=(law.ppf(0.15), None)
    ),
    "truncated and censored": lambda law, u, rng: qls.Sample(
        law.ppf(0.1 + 0.9 * u), truncated=(law.ppf(0.1), None), censored=(None, law.ppf(0.9))
    ),
    "late entry": _late_entry,
    "rounded": _rounded,
    "histogram of 10^9": _histogram,
    "point mass": lambda law, u, rng: qls.Sample(
        law.ppf(u) * (rng.random(u.size) > 0.3), point_mass=0
    ),
    "blocks, 10^4 values": _dependent,
}


def coverage_and_level(
    recording: str, family: str, runs: int, n: int = 1000, resamples: int = 99
) -> tuple[NDArray, float]:
    """Return how often each parameter's 95% interval covers it, and how often a 5% test rejects."""
    law, true = TRUTHS[family]
    rng = np.random.default_rng(0)
    policy: Any = "omit" if "omitted" in recording else "keep"
    covered = []
    rejected = []
    for _ in range(runs):
        sample = RECORDINGS[recording](law, rng.random(n), rng)
        with warnings.catch_warnings(action="ignore"):
            test = qls.goodness_of_fit(
                sample, family, outlier_policy=policy, n_resamples=resamples, rng=rng
            )
        low, high = test.fit.confidence_interval()
        covered.append((low < true) & (true < high))
        rejected.append(test.pvalue <= 0.05)
    return np.mean(covered, axis=0), float(np.mean(rejected))


def interval_coverage(family: str, n: int, runs: int, resamples: int = 399) -> list[float]:
    """Of the parametric bootstrap's worst parameter and its 99% point, and of the fit's own."""
    law, true = SMALL_TRUTHS[family]
    rng = np.random.default_rng(0)
    point = law.ppf(0.99)
    covered = []
    for _ in range(runs // 50):
        x = law.rvs(size=(n, 50), random_state=rng)
        with warnings.catch_warnings(action="ignore"):
            boot = qls.bootstrap(x, family, kind="parametric", n_resamples=resamples, rng=rng)
        found = boot.confidence_interval, boot.ppf_interval(0.99), boot.fit.ppf_interval(0.99)
        low, high = (np.column_stack(ends) for ends in zip(*found, strict=True))
        covered.append((low < [*true, point, point]) & (high > [*true, point, point]))
    *parameters, by_bootstrap, by_fit = np.concatenate(covered).mean(axis=0)
    return [min(parameters), by_bootstrap, by_fit]
