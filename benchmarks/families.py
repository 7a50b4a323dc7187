"""Six families against the estimators that people use now, which run under a time cap."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from statsmodels.robust.scale import Huber

import qls_xp as qls

from .harness import Row, Rows, by_sorting, capped, check, draw, power, race

CAP_SECONDS = 10
Generator = np.random.Generator

FAMILIES: dict[str, tuple[Any, Callable[[Generator, int], NDArray]]] = {
    "cauchy": (stats.cauchy, Generator.standard_cauchy),
    "exponential": (stats.expon, Generator.standard_exponential),
    "laplace": (stats.laplace, lambda rng, n: rng.laplace(size=n)),
    "levy": (stats.levy, lambda rng, n: rng.standard_normal(n) ** -2),
    "logistic": (stats.logistic, lambda rng, n: rng.logistic(size=n)),
    "normal": (stats.norm, Generator.standard_normal),
}


def run(largest: int) -> Rows:
    for n in sorted({10**6, min(largest, 10**8)}):
        for name, (law, sampler) in FAMILIES.items():
            x = draw(sampler, n)
            times, answers = race({"fit": partial(qls.fit, x, name)})
            check(answers["fit"].quantiles, by_sorting(x))
            check(answers["fit"].scale, 1, rtol=0.02)
            for peer, estimate in (("SciPy's `fit`", law.fit), ("Huber", Huber(maxiter=200))):
                seconds = capped(partial(estimate, x), CAP_SECONDS)
                yield Row(
                    f"{name}, {power(n)}",
                    times["fit"],
                    peer,
                    seconds or CAP_SECONDS,
                    capped=not seconds,
                )
