"""JAX and PyTorch, on their default devices. Every timing waits for the device."""

import importlib.util
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qls_xp as qls

from .harness import LEVELS, Row, Rows, by_sorting, check, normal, power, race


def run(largest: int) -> Rows:
    jax.config.update("jax_enable_x64", True)
    where = f"JAX {jax.default_backend()}"
    n = min(largest, 10**7)
    select = partial(qls.quantiles, levels=LEVELS, strategy="select")
    for dtype in ("float32", "float64"):
        yield from _against_sort(
            f"{where}, pure selection, {power(n)} {dtype}", select, normal(n, dtype), 25
        )
        program = jax.jit(select).lower(jax.ShapeDtypeStruct((10**8,), dtype)).compile()
        temporaries = program.memory_analysis().temp_size_in_bytes / 1e6
        size = 100 * np.dtype(dtype).itemsize
        yield Row(
            f"its temporaries at 10^8 {dtype}",
            temporaries,
            "the input",
            size,
            at_most=0.25,
            unit="MB",
        )
    rows = normal(n).reshape(-1, 1000)
    batch = jax.vmap(lambda x: (lambda fit: (fit.quantiles, fit.loc, fit.scale))(qls.fit(x)))
    yield from _against_sort(f"{where}, `jit(vmap(fit))`, {len(rows):,} of 1,000", batch, rows, 10)

    x = normal(min(largest, 10**8))
    arrays = {where: jnp.asarray(x).block_until_ready()}
    if importlib.util.find_spec("torch"):
        import torch

        arrays["PyTorch cpu"] = torch.from_numpy(x).clone()
    for name, array in arrays.items():
        times, answers = race({"ours": partial(_fitted, array), "numpy": partial(_fitted, x)})
        check(answers["ours"], answers["numpy"], rtol=1e-12)
        yield Row(
            f"{name}, eager, {power(x.size)}",
            times["ours"],
            "our NumPy time",
            times["numpy"],
            at_most=1.3,
        )
    compiled = jax.jit(lambda x: qls.fit(x).scale).lower(arrays[where]).compile()
    times, answers = race(
        {"ours": lambda: float(compiled(arrays[where])), "numpy": partial(_fitted, x)}
    )
    check(answers["ours"], answers["numpy"], rtol=1e-12)
    case = f"{where}, `jit(fit)`, {power(x.size)}"
    yield Row(case, times["ours"], "our NumPy time", times["numpy"], at_most=1.5)


def _fitted(x: Any) -> float:
    return float(qls.fit(x).scale)


def _against_sort(case: str, function: Any, host: np.ndarray, target: float) -> Rows:
    x = jnp.asarray(host)
    start = time.perf_counter()
    ours = jax.jit(function).lower(x).compile()
    compiling = time.perf_counter() - start
    sort = jax.jit(jnp.sort).lower(x).compile()
    times, answers = race(
        {
            "ours": lambda: jax.block_until_ready(ours(x)),
            "sort": lambda: sort(x).block_until_ready(),
        }
    )
    check(jax.tree.leaves(answers["ours"])[0], by_sorting(host))
    yield Row(case, times["ours"], "jnp.sort", times["sort"], at_least=target)
    yield Row("its compilation", compiling)
