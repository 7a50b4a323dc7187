"""How often the answers are right: ``python -m benchmarks.accuracy [PART ...]``."""

import argparse
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import qls_xp as qls

from .rivals import gev_by_l_moments
from .truths import (
    RECORDINGS,
    SMALL_TRUTHS,
    TRUTHS,
    coverage_and_level,
    interval_coverage,
    with_outliers,
)

Lines = Iterator[list[str]]

FIVE = {
    "cauchy": stats.cauchy,
    "gumbel": stats.gumbel_r,
    "laplace": stats.laplace,
    "logistic": stats.logistic,
    "normal": stats.norm,
}
LOGS = {
    "lognormal": stats.lognorm(1),
    "loglogistic": stats.fisk(2),
    "weibull": stats.weibull_min(1.5),
    "frechet": stats.invweibull(2),
    "pareto": stats.pareto(2),
}
CASES = ((30, 0), (100, 0), (300, 0), (1000, 0), (1000, 0.01), (1000, 0.03), (10_000, 0.03))


def pick_rate(x: NDArray, true: str, families: Any) -> float:
    table = qls.compare(x, list(families), axis=1, n_resamples=1, rng=0)
    return float(np.mean(table.to_pandas().family == true))


def aic_rate(x: NDArray, true: str) -> float:
    def picks(row: NDArray) -> str:
        return max(
            FIVE,
            key=lambda name: np.nan_to_num(
                FIVE[name].logpdf(row, *FIVE[name].fit(row)).sum(), nan=-np.inf
            ),
        )

    return float(np.mean([picks(row) == true for row in x]))


def ranking(runs: int) -> Lines:
    rng = np.random.default_rng(0)

    def drawn(law: Any, n: int, share: float) -> NDArray:
        return with_outliers(law.rvs(size=(runs, n), random_state=rng), share, rng)

    yield ["n", "outliers", *(f"{name} (AIC)" for name in FIVE)]
    for n, share in CASES:
        samples = {name: drawn(law, n, share) for name, law in FIVE.items()}
        rates = (
            f"{pick_rate(x, name, FIVE):.2f} ({aic_rate(x[: runs // 4], name):.2f})"
            for name, x in samples.items()
        )
        yield [f"{n:,}", f"{share:.0%}", *rates]
    seven = [*FIVE, "t", "gev"]
    shares = [pick_rate(drawn(law, 1000, 0.03), name, seven) for name, law in FIVE.items()]
    yield ["1,000", "3%, with `t` and `gev` too", *(f"{rate:.2f}" for rate in shares)]
    for n in (100, 1000, 10_000):
        x = np.where(
            rng.random((runs, n)) < 0.05, rng.normal(1, 3, (runs, n)), rng.normal(size=(runs, n))
        )
        yield [
            f"{n:,}",
            "5% of N(1, 3²)",
            "",
            "",
            "",
            "",
            f"{pick_rate(x, 'normal', FIVE):.2f} ({aic_rate(x[: runs // 4], 'normal'):.2f})",
        ]
    yield ["", "", *LOGS]
    for n, share in ((100, 0), (1000, 0), (1000, 0.03)):
        yield [
            f"{n:,}",
            f"{share:.0%}",
            *(f"{pick_rate(drawn(law, n, share), name, LOGS):.2f}" for name, law in LOGS.items()),
        ]


def recorded(runs: int) -> Lines:
    yield ["Data", *(f"{family}: coverage; level" for family in TRUTHS)]
    for recording in RECORDINGS:
        found = (coverage_and_level(recording, family, runs) for family in TRUTHS)
        yield [
            recording,
            *(f"{cover.min():.2f} to {cover.max():.2f}; {level:.3f}" for cover, level in found),
        ]


def intervals(runs: int) -> Lines:
    yield [
        "Family",
        "n",
        "Bootstrap: worst parameter",
        "Bootstrap: 99% point",
        "`Fit.ppf_interval`",
    ]
    for family, (_, true) in SMALL_TRUTHS.items():
        for n in (30 if len(true) == 2 else 50, 300):
            yield [family, str(n), *(f"{rate:.2f}" for rate in interval_coverage(family, n, runs))]


def errors(runs: int) -> Lines:
    rng = np.random.default_rng(0)
    yield ["Case", "Figure"]
    for low in (False, True):
        x = with_outliers(rng.lognormal(size=(runs, 5000)), 0.03, rng, low)
        for policy in ("keep", "omit"):
            bias = (
                qls.fit(x, "lognormal", axis=1, outlier_policy=policy).ppf(0.995).mean()
                / stats.lognorm(1).ppf(0.995)
                - 1
            )
            where = "on each side" if low else "above"
            yield [f"lognormal 99.5% point, 3% outliers {where}, {policy}", f"{bias:+.1%}"]
    for n, xi in itertools.product((30, 50, 100), (-0.2, 0.1, 0.3)):
        law = stats.genextreme(-xi)
        x = law.rvs(size=(runs, n), random_state=rng)
        cells = []
        fits = (qls.fit(x, "gev", axis=1, prior=prior) for prior in (None, {"xi": (0.0, 0.2)}))
        found: list[Any] = [(fit.shapes["xi"], fit.return_level(100)) for fit in fits]
        for shape, level in (*found, gev_by_l_moments(x.T)):
            squares = (shape - xi) ** 2, (level / law.isf(0.01) - 1) ** 2
            cells.append(", ".join(f"{np.sqrt(np.nanmean(own)):.2f}" for own in squares))
        yield [
            f"GEV({xi}), n = {n}: shape, 100-year level; plain; with the prior; L-moments",
            "; ".join(cells),
        ]


PARTS: dict[str, Callable[[int], Lines]] = {
    part.__name__: part for part in (ranking, recorded, intervals, errors)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--runs", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # Wrong families are fitted on purpose.
    for name in options.parts or PARTS:
        print(f"\n## {name}\n")
        for number, cells in enumerate(PARTS[name](options.runs)):
            print(
                f"| {' | '.join(cells)} |" + ("" if number else "\n" + "|---" * len(cells) + "|"),
                flush=True,
            )


if __name__ == "__main__":
    main()
