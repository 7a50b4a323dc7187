"""The study of the paper's Figures 4.1 to 4.3: six estimators on contaminated normal data."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import stats
from tqdm import tqdm

import qls_xp as qls

from .tables import contaminated

SHARES = (0, 0.03, 0.05, 0.08)
SIZES = (100, 1000)


def _gqls(a: float, x: NDArray) -> NDArray:
    fit = qls.fit(x, levels=qls.levels(a, 1 - a), axis=1)
    return np.column_stack([fit.loc, fit.scale])


def _m_estimates(norm: object, x: NDArray) -> NDArray:
    """The scale is statsmodels' default: the rescaled median absolute residual."""
    fits = (sm.RLM(row, np.ones(row.size), M=norm).fit() for row in x)
    return np.array([(fit.params[0], fit.scale) for fit in fits])


ESTIMATORS: dict[str, Callable[[NDArray], NDArray]] = {
    "MLE": lambda x: np.array([stats.norm.fit(row) for row in x]),
    **{f"gQLS {a:.2f}": partial(_gqls, a) for a in (0.02, 0.05, 0.10)},
    "Huber": partial(_m_estimates, sm.robust.norms.HuberT(1.345)),
    "Tukey": partial(_m_estimates, sm.robust.norms.TukeyBiweight(4.685)),
}


def run_study(runs: int, path: Path) -> str:
    """Save the boxplots, and return a table of the median estimates."""
    figure = Figure(figsize=(13, 11), layout="constrained")
    panels = figure.subplots(2 * len(SIZES), len(SHARES), sharex=True, sharey="row")
    lines = [
        f"| n | Contamination | {' | '.join(ESTIMATORS)} |",
        "|---" * (2 + len(ESTIMATORS)) + "|",
    ]
    for row, column in tqdm(list(np.ndindex(len(SIZES), len(SHARES))), "study", leave=False):
        n = SIZES[row]
        share = SHARES[column]
        x = contaminated(np.random.default_rng([row, column]), (runs, n), share)
        found = [estimate(x) for estimate in ESTIMATORS.values()]
        medians = ("{:.2f}, {:.2f}".format(*np.median(values, axis=0)) for values in found)
        lines.append(f"| {n} | {share:.0%} | {' | '.join(medians)} |")
        for truth, name in enumerate(("location", "scale")):
            ax = panels[2 * truth + row, column]
            ax.boxplot([values[:, truth] for values in found], showfliers=False)
            ax.axhline(truth, color="C3", linewidth=0.8)
            ax.set_title(f"{name}, n = {n}, {share:.0%} from N(1, 9)", fontsize="medium")
    for ax in panels[-1]:
        ax.set_xticks(range(1, len(ESTIMATORS) + 1), list(ESTIMATORS), rotation=45, ha="right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
    return "\n".join(lines)
