"""The costs that do not grow with the data: small calls, and JAX's first compilation."""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import qls_xp as qls

from .harness import LEVELS, Row, Rows, by_sorting, check, normal, race

COMPILED: dict[str, Any] = {
    "`splice` with an interval": lambda x: qls.splice(x).ppf_interval(0.99).high,
    "the gradient of `splice`": lambda x: _gradient(lambda x: qls.splice(x).ppf(0.99))(x).sum(),
    "`regress`": lambda x: qls.regress(x, np.linspace(0, 1, x.size), "lognormal").coef[0],
}


def run(largest: int) -> Rows:
    yield from _reports()
    yield from _fits()
    for name in COMPILED:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield Row(f"the first jitted call of {name}", pool.submit(_first_call, name).result())


def _reports() -> Rows:
    rng = np.random.default_rng(0)
    peer = partial(np.quantile, normal(10**6), [0.01, 0.5, 0.99])
    samples = {
        "lognormal": rng.lognormal(size=10**4),
        "normal": rng.normal(size=10**4),
        "t": rng.standard_t(4, 10**4),
    }
    for name, x in samples.items():
        times, answers = race({"ours": partial(qls.report, x), "peer": peer})
        check(answers["ours"].ppf(0.9), np.quantile(x, 0.9), rtol=0.02)
        case = f"`report`, 10^4 {name} values"
        yield Row(case, times["ours"], "np.quantile of 10^6", times["peer"], at_most=2)


def _fits() -> Rows:
    x = np.random.default_rng(0).gamma(3, size=1000)
    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "floats": (x, {}),
        "integers": ((1e6 * x).astype(int), {}),
        "tied integers": ((3 * x).astype(int), {}),
        "a given shape": (x, {"family": "gamma", "shapes": {"a": 3}}),
        "a free shape": (x, {"family": "gamma"}),
        "a given `loc`": (x, {"family": "exponential", "loc": 0}),
        "10 columns": (x.reshape(-1, 10), {}),
    }
    for name, (values, options) in cases.items():
        calls = {
            "ours": partial(qls.fit, values, **options),
            "peer": partial(np.quantile, values, LEVELS, axis=0),
        }
        with warnings.catch_warnings(action="ignore", category=qls.QLSWarning):
            times, answers = race(calls, 100)
        check(answers["ours"].quantiles, by_sorting(values.T))
        yield Row(f"`fit`, 10^3, {name}", times["ours"], "np.quantile", times["peer"], at_most=1.5)


def _gradient(function: Any) -> Any:
    import jax

    return jax.grad(function)


def _first_call(name: str) -> float:
    import jax

    x = jax.numpy.asarray(np.random.default_rng(0).lognormal(size=20_000))
    start = time.perf_counter()
    answer = float(jax.jit(COMPILED[name])(x))
    seconds = time.perf_counter() - start
    check(answer, float(COMPILED[name](x)), rtol=1e-2)
    return seconds
