"""The main calls on a GPU, and a fit from JAX and PyTorch too. Every timing waits for the device.

Without a GPU it runs on the stand-in, which shows that it works and times nothing real.
"""

from collections.abc import Iterator
from functools import partial
from importlib import import_module, util
from typing import Any

import numpy as np

import qls_xp as qls
from qls_backends import NUMPY, to_device

from .gpu_model import stand_in
from .harness import NO_LIMIT, Row, Rows, by_sorting, check, normal, power, race, ranks

STAND_IN_LARGEST = 10**6
NINTH_DECILE = 1.2815516
BYTES_FOR_EACH = 16  # The peers sort, which takes about four times the data.


def run(largest: int) -> Rows:
    is_real = stand_in().has_gpu()
    cupy = import_module("cupy") if is_real else stand_in().install()
    room = cupy.cuda.Device().mem_info[0] // BYTES_FOR_EACH if is_real else STAND_IN_LARGEST
    host = normal(min(largest, room), np.float32)
    x = cupy.asarray(host)
    expected = by_sorting(host)
    where = "" if is_real else " (stand-in: not a GPU time)"

    def finished(call: Any) -> Any:
        result = call()
        cupy.cuda.runtime.deviceSynchronize()  # For every stream, and so for every library.
        return result

    peers = {
        "one read": x.max,
        "cupy.sort": lambda: cupy.sort(x)[:1].copy(),
        "cupy.partition": lambda: cupy.partition(x, ranks(x.size).tolist())[:1].copy(),
    }
    for name, array in (("CuPy", x), *(_views(x) if is_real else ())):
        calls = {"ours": partial(qls.fit, array), **peers}
        calls = {key: partial(finished, call) for key, call in calls.items()}
        for call in calls.values():  # They compile at first use.
            call()
        times, answers = race(calls)
        check(to_device(answers["ours"].quantiles, NUMPY), expected)
        for peer in peers:
            most = (1.5 if is_real else NO_LIMIT) if peer == "one read" else None
            yield Row(
                f"{name}, {power(x.size)} float32{where}",
                times["ours"],
                peer,
                times[peer],
                at_most=most,
            )
    others: dict[str, Any] = {
        "splice": qls.splice,
        "bootstrap": qls.bootstrap,
        "report": qls.report,
    }
    for name, call in others.items():
        calls = {"ours": partial(finished, partial(call, x)), "one read": partial(finished, x.max)}
        calls["ours"]()
        times, answers = race(calls)
        result = answers["ours"].fit if name == "bootstrap" else answers["ours"]
        check(float(result.ppf(0.9)), NINTH_DECILE, rtol=10 / x.size**0.5)
        case = f"`{name}`, CuPy, {power(x.size)} float32{where}"
        yield Row(case, times["ours"], "one read", times["one read"])


def _views(x: Any) -> Iterator[tuple[str, Any]]:
    if util.find_spec("jax") and (jax := import_module("jax")).default_backend() == "gpu":
        yield "JAX", jax.numpy.from_dlpack(x).block_until_ready()
    if util.find_spec("torch") and (torch := import_module("torch")).cuda.is_available():
        yield "PyTorch", torch.from_dlpack(x)
