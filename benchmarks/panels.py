"""Pooling and contrasts on real data: ``python -m benchmarks.panels FOLDER``.

The folder holds panels.npz, floods.npz, rain_maxima.npz and samples.npz. Small samples are drawn
from large ones, whose own quantiles are then the truth. Errors are as in `benchmarks.real`.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

import qls_xp as qls

from .harness import race

YEARS = 25
RARE = 0.98


def split(values: NDArray, keys: NDArray) -> list[NDArray]:
    return [values[keys == key].astype(np.float64) for key in np.unique(keys)]


def panels(folder: Path) -> Iterator[tuple[str, list[NDArray]]]:
    """Yield each panel's groups of 500 values or more."""
    stored = np.load(folder / "panels.npz")
    for name in (key.removesuffix("__value") for key in stored if key.endswith("__value")):
        groups = split(stored[f"{name}__value"], stored[f"{name}__group"])
        if len(large := [group for group in groups if group.size >= 500]) >= 5:
            yield name, large


def pooled_quantiles(folder: Path, n: int, runs: int, p: float = 0.99) -> None:
    """Print the mean errors of the median panel and of the worst, and the coverage."""
    rng = np.random.default_rng(n)
    rows = []
    for _, groups in panels(folder):
        middle, truth = np.transpose([np.quantile(group, [0.5, p]) for group in groups])
        figures = []
        for _ in range(runs):
            x = np.transpose([rng.choice(group, n) for group in groups])
            model = qls.splice(x, pool=True)
            low, high = model.ppf_interval(p)
            estimates = np.array([model.ppf(p), qls.splice(x).ppf(p), np.quantile(x, p, axis=0)])
            ratios = np.maximum(estimates - middle, 1e-3 * (truth - middle)) / (truth - middle)
            figures.append(
                [
                    *np.nanmean(np.abs(np.log(ratios)), axis=1),
                    np.mean((low <= truth) & (truth <= high)),
                ]
            )
        rows.append(np.mean(figures, axis=0))
    pooled, alone, plain, covers = np.transpose(rows)
    print(
        f"n = {n}, {len(rows)} panels: over np.quantile, median {np.median(pooled / plain):.2f}; "
        f"over the unpooled splice, median {np.median(pooled / alone):.2f} and worst "
        f"{np.max(pooled / alone):.2f}; covers {covers.mean():.3f}, least {covers.min():.3f}"
    )


def index_flood(x: NDArray, p: float) -> NDArray:
    """Hosking and Wallis: each column's mean, times a GEV with the mean L-moment ratios."""
    mean, spread, skew = stats.lmoment(x, [1, 2, 3], axis=0)
    c = 2 / (3 + skew.mean()) - np.log(2) / np.log(3)
    k = 7.859 * c + 2.9554 * c**2
    scale = np.mean(spread / mean) * k / ((1 - 2**-k) * special.gamma(1 + k))
    return mean * (1 + scale * (special.gamma(1 + k) - (-np.log(p)) ** k) / k)


def annual_maxima(name: str, regions: list[list[NDArray]], runs: int) -> None:
    """Print the pinball loss on the other years, relative to a gauge's mean, over the rival's."""
    rng = np.random.default_rng(0)
    losses = []
    for gauges in regions * runs:
        shuffled = [rng.permutation(gauge) for gauge in gauges]
        x = np.transpose([gauge[:YEARS] for gauge in shuffled])
        models = qls.splice(x, pool=True), qls.fit(x, "gev", pool=True), qls.splice(x)
        estimates = np.array([index_flood(x, RARE), *(model.ppf(RARE) for model in models)])
        for gauge, levels in zip(shuffled, estimates.T, strict=True):
            excess = (gauge[YEARS:, None] - levels) / gauge.mean()
            losses.append(np.mean(excess * (RARE - (excess < 0)), axis=0))
    rival, *ours = np.nanmean(losses, axis=0)
    shown = ", ".join(
        f"{what} {loss / rival:.3f}"
        for what, loss in zip(("pooled splice", "pooled GEV", "splice alone"), ours, strict=True)
    )
    print(f"{name}, loss over the index-flood method's: {shown}")


def regions_in(path: Path) -> list[list[NDArray]]:
    """Return each region's gauges of 40 years or more."""
    stored = np.load(path)
    values = stored["value"]
    regions = stored["region"][stored["group"]] if "region" in stored else np.zeros(values.size)
    gauges = [
        split(values[regions == region], stored["group"][regions == region])
        for region in np.unique(regions)
    ]
    long = [[gauge for gauge in some if gauge.size >= 40] for some in gauges]
    return [some for some in long if len(some) >= 5]


def contrasts(folder: Path, runs: int) -> None:
    """Print coverage for pairs from one sample, and power beside resampled order statistics."""
    rng = np.random.default_rng(0)
    samples = [x.astype(np.float64) for x in np.load(folder / "samples.npz").values()]
    for n, p in ((50, 0.5), (50, 0.9), (300, 0.99), (3000, 0.5), (3000, 0.99)):
        draws = min(runs, 2_000_000 // n)
        changes = [
            qls.contrast(rng.choice(whole, (n, draws)), rng.choice(whole, (n, draws)), p)
            for whole in samples
            if whole.size >= 1000
        ]
        covers = np.array([np.mean(change.pvalue >= 0.05) for change in changes])
        print(f"contrast, n = {n:,}, p = {p}: covers {covers.mean():.3f}, least {covers.min():.3f}")
    holds = []
    for whole in (x for x in samples if x.size >= 1000):
        values, counts = np.unique(whole, return_counts=True)
        for _ in range(3):
            a, b = (qls.Sample(values, rng.multinomial(10**6, counts / whole.size)) for _ in "ab")
            holds.append(qls.contrast(a, b, 0.99).pvalue >= 0.05)
    print(f"contrast, n = 1,000,000, p = 0.99: covers {np.mean(holds):.3f}")
    powers = []
    for whole in (x for x in samples if x.size >= 3000):
        a, b = np.sort(rng.choice(whole, (2, 3000, runs)), axis=1)
        b = b + np.ptp(np.quantile(whole, [0.985, 0.994]))
        ranks = np.ceil(3000 * rng.beta(2970, 31, (2, 999))).astype(int) - 1
        resampled = np.quantile(b[ranks[1]] - a[ranks[0]], 0.025, axis=0) > 0
        powers.append(
            [np.mean(qls.contrast(a, b, 0.99).difference_interval.low > 0), resampled.mean()]
        )
    print(
        "power at the 99% point of 3,000 values: {:.3f}; by resampling, {:.3f}".format(
            *np.mean(powers, axis=0)
        )
    )


def costs() -> None:
    """Print the time of pooling 10^4 groups, and of a contrast, over that of their splices."""
    rng = np.random.default_rng(0)
    groups = rng.lognormal(size=(50, 10_000))
    a, b = rng.lognormal(size=(2, 10**6))
    times = race(
        {
            "pooled": lambda: qls.splice(groups, pool=True),
            "alone": lambda: qls.splice(groups),
            "contrast": lambda: qls.contrast(a, b),
            "splices": lambda: [qls.splice(x).ppf_interval(0.99) for x in (a, b)],
        }
    )[0]
    print(f"pooling takes {times['pooled'] / times['alone']:.2f} of {times['alone']:.1f} s")
    print(f"a contrast takes {times['contrast'] / times['splices']:.2f} of its two splices")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for n in (50, 100):
        pooled_quantiles(options.folder, n, options.runs)
    for name in ("floods", "rain_maxima"):
        annual_maxima(name, regions_in(options.folder / f"{name}.npz"), max(1, options.runs // 3))
    contrasts(options.folder, 20 * options.runs)
    costs()


if __name__ == "__main__":
    main()
