"""Families with shape parameters against SciPy's maximum likelihood."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import qls_xp as qls

from .harness import Row, Rows, check, power, race

LOOP_EVERY = 5
CASES = {"gamma": ("gamma", 2.5), "t": ("t", 4), "gev": ("genextreme", -0.15)}


def run(largest: int) -> Rows:
    warnings.simplefilter("ignore")  # SciPy's optimiser strays outside the support.
    for name, (scipy_name, shape) in CASES.items():
        law = getattr(stats, scipy_name)
        x = law.rvs(shape, 3, 2, size=min(largest, 10**6), random_state=0)
        times, answers = race({"ours": partial(qls.fit, x, name), "scipy": partial(law.fit, x)})
        check(answers["ours"].ppf([0.1, 0.5, 0.9]), law.ppf([0.1, 0.5, 0.9], shape, 3, 2), rtol=0.2)
        check(answers["ours"].scale, 2, rtol=0.02)
        yield Row(
            f"{name}, {power(x.size)}", times["ours"], "SciPy's `fit`", times["scipy"], at_least=100
        )
        rows = x.reshape(-1, 1000)
        times, answers = race(
            {
                "ours": partial(qls.fit, rows, name, axis=1),
                "scipy": partial(_loop, law, rows[::LOOP_EVERY]),
            }
        )
        check(
            np.median(answers["ours"].scale[::LOOP_EVERY]), np.median(answers["scipy"]), rtol=0.02
        )
        yield Row(
            f"{name}, {len(rows):,} of 1,000",
            times["ours"],
            f"a loop of them, timed on every {LOOP_EVERY}th",
            LOOP_EVERY * times["scipy"],
            at_least=30,
        )


def _loop(law: Any, rows: np.ndarray) -> list[float]:
    return [law.fit(row)[-1] for row in rows]
