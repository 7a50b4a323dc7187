"""Accuracy on real samples: ``python -m benchmarks.real SAMPLES.npz``.

Subsamples are drawn from each large sample, whose own quantile is then the truth. The error is
``|log((estimate - median) / (truth - median))|``, and a width is over ``truth - median``. Each
figure is the median over the samples of a sample's median; coverage is their mean.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import qls_xp as qls

CASES = ((30, 0.99), (60, 0.998), (200, 0.998), (1000, 0.995), (1000, 0.999), (5000, 0.9997))
Samples = dict[str, NDArray]


def scipy_pareto(x: NDArray, p: float) -> float:
    """Maximum likelihood on the top tenth."""
    threshold = np.quantile(x, 0.9)
    excess = x[x > threshold] - threshold
    shape, _, scale = stats.genpareto.fit(excess, floc=0)
    return float(threshold + stats.genpareto.isf((1 - p) * x.size / excess.size, shape, 0, scale))


def pyextremes_peaks(x: NDArray, p: float) -> float:
    """Peaks over the 95% point, without declustering, since the draws are independent."""
    import pandas as pd
    from pyextremes import EVA

    analysis = EVA(pd.Series(x, pd.date_range("2000", periods=x.size, freq="D")))
    analysis.get_extremes("POT", threshold=np.quantile(x, 0.95), r="1h")
    analysis.fit_model()
    return float(analysis.get_return_value(1 / (1 - p), return_period_size="1D")[0])


RIVALS: dict[str, Callable[[NDArray, float], float]] = {
    "np.quantile": lambda x, p: float(np.quantile(x, p)),
    "SciPy": scipy_pareto,
    "pyextremes": pyextremes_peaks,
}


def error(estimates: NDArray, whole: NDArray, p: float) -> NDArray:
    middle, truth = np.quantile(whole, [0.5, p])
    return np.abs(np.log(np.maximum(estimates - middle, 1e-300) / (truth - middle)))


def subsamples(samples: Samples, n: int, p: float, draws: int) -> Iterator[tuple[NDArray, NDArray]]:
    rng = np.random.default_rng([n, draws])
    for whole in samples.values():
        if whole.size >= 4 * n and whole.size * (1 - p) >= 6:
            yield whole, rng.choice(whole, (draws, n))


def against_rivals(samples: Samples, draws: int, rivals: list[str]) -> None:
    print(f"| n | p | Samples | Error | Worst | Covers | Least | Width | {' | '.join(rivals)} |")
    for n, p in CASES:
        rows = []
        for whole, x in subsamples(samples, n, p, draws):
            model = qls.splice(x, axis=1, outlier_policy="auto")  # Those are a report's figures.
            middle, truth = np.quantile(whole, [0.5, p])
            low, high = model.ppf_interval(p)
            # The tails of SciPy and pyextremes need more values than the smallest samples have.
            others = (
                np.array(
                    [
                        RIVALS[name](row, p) if n >= 200 or name == "np.quantile" else np.nan
                        for row in x
                    ]
                )
                for name in rivals
            )
            errors = [np.median(error(found, whole, p)) for found in (model.ppf(p), *others)]
            covers = np.mean((low <= truth) & (truth <= high))
            rows.append([covers, np.median(high - low) / (truth - middle), *errors])
        covers, widths, ours, *theirs = np.transpose(rows)
        figures = np.median(ours), ours.max(), covers.mean(), covers.min(), np.median(widths)
        cells = " | ".join(f"{value:.3f}" for value in (*figures, *map(np.median, theirs)))
        print(f"| {n:,} | {p} | {len(rows)} | {cells} |")


def with_errors(samples: Samples, draws: int, n: int = 1000, p: float = 0.995) -> None:
    errors = []
    alarms = []
    for whole, x in subsamples(samples, n, p, draws):
        kept, auto = (qls.splice(x, axis=1, outlier_policy=way).ppf(p) for way in ("keep", "auto"))
        alarms.append(np.mean(~np.isclose(kept, auto)))
        x[:, : n // 100] *= 1000
        errors.append(
            np.median(error(qls.splice(x, axis=1, outlier_policy="auto").ppf(p), whole, p))
        )
    print(
        f'1% times 1,000, n = {n:,}, "auto": error {np.median(errors):.3f}, worst {max(errors):.3f}'
    )
    print(f"subsamples with values left out: {np.mean(alarms):.3f}, worst {max(alarms):.3f}")


def by_halves(samples: Samples, p: float = 0.995) -> None:
    """Fit one half of each sample, and check on the other."""
    rng = np.random.default_rng(0)
    rows = []
    for whole in samples.values():
        fitted, held = np.array_split(rng.permutation(whole), 2)
        report = qls.report(fitted)
        truth = np.quantile(held, p)
        models = report, qls.splice(fitted), report.comparison.best
        found = np.array([*(model.ppf(p) for model in models), np.quantile(fitted, p)])
        rows.append(np.abs(np.log(found / truth)))
    for name, errors in zip(
        ("report", "splice", "best family", "np.quantile"), np.transpose(rows), strict=True
    ):
        print(f"halves, {name}: error {np.median(errors):.3f}, worst {errors.max():.3f}")
    worse = [name for name, row in zip(samples, rows, strict=True) if row[0] > row[1] + 1e-9]
    print("the report is further off than the splice for", worse)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samples", help="a .npz file with one sample under each name")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--rivals", nargs="*", choices=RIVALS, default=list(RIVALS))
    options = parser.parse_args()
    samples = {name: x.astype(np.float64) for name, x in np.load(options.samples).items()}
    warnings.simplefilter("ignore")
    against_rivals(samples, options.draws, options.rivals)
    with_errors(samples, options.draws)
    by_halves(samples)


if __name__ == "__main__":
    main()
