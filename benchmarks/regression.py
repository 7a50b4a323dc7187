"""Regression beside statsmodels: ``python -m benchmarks.regression [FOLDER/tables.csv]``.

That file names real tables, with their ``response`` and ``covariates``; each is in ``tables/``.
"""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import qls_xp as qls

ERRORS = {
    "normal": stats.norm(),
    "logistic": stats.logistic(),
    "gumbel": stats.gumbel_r(),
    "cauchy": stats.cauchy(),
    "gev": stats.genextreme(-0.1),
}
TRUE = np.array([1, 2, -1, 0.2, 0.3])
LEVELS = np.array([[0.5], [0.9], [0.99]])


def simulated(
    family: str, n: int, runs: int, dirty: float = 0, **options: Any
) -> tuple[NDArray, float]:
    """Return each coefficient's coverage, and the slopes' error."""
    rng = np.random.default_rng(0)
    covered = []
    errors = []
    for _ in range(runs):
        x = rng.standard_normal((n, 2))
        y = (
            TRUE[0]
            + x @ TRUE[1:3]
            + np.exp(TRUE[3] + TRUE[4] * x[:, 0]) * ERRORS[family].rvs(n, random_state=rng)
        )
        y[: round(dirty * n)] += 1000
        model = qls.regress(y, x, family, scale=x[:, 0], **options)
        low, high = model.confidence_interval()
        covered.append((low < TRUE) & (high > TRUE))
        errors.append(model.coef[1:] - TRUE[1:3])
    return np.mean(covered, axis=0), float(np.sqrt(np.mean(np.square(errors))))


def pinball(y: NDArray, predicted: NDArray) -> NDArray:
    return np.maximum(LEVELS * (y - predicted), (LEVELS - 1) * (y - predicted)).mean(axis=-1)


def on_a_table(y: NDArray, x: NDArray, rows: int, runs: int) -> tuple[float, NDArray]:
    """Return the coverage of the whole table's coefficients, and our loss over QuantReg's."""
    from statsmodels.api import QuantReg, add_constant

    whole = qls.regress(y, x, "loglogistic")
    rng = np.random.default_rng(0)
    covered = list[Any]()
    losses = []
    truth = np.append(whole.coef, whole.scale_coef)
    while len(covered) < runs:
        is_held = rng.permutation(len(y)) >= rows
        drawn = rng.integers(0, len(y), rows)
        if not (x[~is_held].std(axis=0).all() and x[drawn].std(axis=0).all()):
            continue
        low, high = qls.regress(y[drawn], x[drawn], "loglogistic").confidence_interval()
        covered.append(np.mean((low < truth) & (truth < high)))
        model = qls.regress(
            y[~is_held], x[~is_held], "loglogistic", scale=x[~is_held] if rows > 1000 else None
        )
        ours = model.predict(
            x[is_held], x[is_held] if rows > 1000 else None, residuals="splice"
        ).ppf(LEVELS)
        rival = QuantReg(np.log(y[~is_held]), add_constant(x[~is_held]))
        theirs = [np.exp(rival.fit(p).predict(add_constant(x)[is_held])) for p in LEVELS[:, 0]]
        losses.append([pinball(y[is_held], own) for own in (ours, np.array(theirs))])
    return float(np.mean(covered)), np.divide(*np.median(losses, axis=0))


def real_tables(index: Path) -> None:
    import pandas as pd

    for name, size, response, covariates in pd.read_csv(index).iloc[:, :4].to_numpy():
        if size < 4000:
            continue
        frame = pd.read_csv(next(index.parent.glob(f"tables/{name}.*")))
        x = pd.get_dummies(frame[covariates.split()], drop_first=True, dtype=float)
        x = x.loc[:, (x != 0).mean() > 0.03].to_numpy(float)  # Rare levels would miss a subsample.
        for rows in (3000, 300):
            covered, ratios = on_a_table(frame[response].to_numpy(float), x, rows, 30)
            print(
                f"| {name} | {rows} | {covered:.2f} | {' | '.join(f'{r:.3f}' for r in ratios)} |",
                flush=True,
            )


def timed(call: Callable[[], NDArray], truth: NDArray) -> float:
    start = time.perf_counter()
    np.testing.assert_allclose(call()[1:], truth, atol=0.02)
    return time.perf_counter() - start


def speed() -> None:
    from statsmodels.api import RLM, QuantReg, add_constant

    rng = np.random.default_rng(0)
    slopes = np.linspace(-1, 1, 10)
    x = rng.standard_normal((10**7, 10))
    y = x @ slopes + rng.logistic(size=len(x))
    n = 10**6
    ours = min(timed(lambda: qls.regress(y[:n], x[:n], "logistic").coef, slopes) for _ in range(3))
    print(
        f"10^6 rows: {ours:.2f} s; 10^7: "
        f"{timed(lambda: qls.regress(y, x, 'logistic').coef, slopes):.2f} s"
    )
    for rival in (QuantReg, RLM):
        theirs = timed(lambda rival=rival: rival(y[:n], add_constant(x[:n])).fit().params, slopes)  # type: ignore[misc]
        print(f"{rival.__name__} takes {theirs / ours:.1f} times as long")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for family in ERRORS:
        coverage, error = simulated(family, 300, 400)
        dirty = simulated(family, 300, 400, 0.03, outlier_policy="omit")[1]
        print(
            f"| {family} | {coverage.min():.3f} to {coverage.max():.3f} | {dirty / error:.2f} |",
            flush=True,
        )
    if sys.argv[1:]:
        real_tables(Path(sys.argv[1]))
    speed()
