"""The command ``doctor``."""

import importlib
import platform
import timeit
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import qls_xp as qls
from qls_backends import NUMPY, cuda_routes, kernel_in_use, library_of, shortened, to_device

from .._present.document import Table, as_text

Devices = Iterator[tuple[str, Callable[[Any], Any]]]

TIMED = 1 << 25  # Long enough for the kernels to read it once.
NONE = ("", "", "")
SHORT_ROW = 20_000
ROUTE_ROWS = (
    5,
    100,
    1600,
)  # The routes' sample grows through so many short rows, while it is quick.
QUICK = 0.02


def doctor() -> int:
    """Print the versions, and check and time each back end that is installed."""
    print(f"qls-xp {qls.__version__}, Python {platform.python_version()}, {platform.machine()}")
    print(f"kernel: {kernel_in_use()}")
    print(f"threads: {qls.get_num_threads()}\n")
    rows: list[tuple[str, ...]] = [
        ("back end", "version", "device", "parity", "fit", "read", "sort")
    ]
    for name, devices in {
        "numpy": _numpy,
        "jax": _jax,
        "cupy": _cupy,
        "torch": _torch,
        "dask": _dask,
    }.items():
        version = ""
        try:
            module = importlib.import_module(name)
            version = module.__version__
            for device, place in devices(module):
                parity = _check(place)
                is_timed = parity == "ok" and (name == "numpy" or not device.startswith("cpu"))
                rows.append((name, version, device, parity, *(_times(place) if is_timed else NONE)))
        except ModuleNotFoundError:
            rows.append((name, version, "", "not installed", *NONE))
        except Exception as error:  # Each library has its own error for a missing driver.
            rows.append((name, version, "none", shortened(str(error)), *NONE))
    print(as_text([[Table(rows, text_columns=4)]]))
    print(f"Times are in ms, for {TIMED:,} float32 values.")
    outcomes = [row[3] for row in rows]
    for name, _, device, *_ in rows:
        if name == "cupy" and device.startswith("cuda:"):
            outcomes += _print_routes(importlib.import_module("cupy"), int(device[5:]))
    print("\nPaste all this into a bug report.")
    return any(outcome.startswith("FAILED") for outcome in outcomes)


def _print_routes(cupy: Any, index: int) -> list[str]:
    """Check and time each route through the CUDA kernels on one card. Return the outcomes."""
    runtime = cupy.cuda.runtime
    with cupy.cuda.Device(index) as device:
        card = runtime.getDeviceProperties(index)["name"].decode() or "unnamed"
        versions = f"driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"
        free, total = (round(size / 1e9) for size in device.mem_info)
        print(f"\ncuda:{index}: {card}, sm_{device.compute_capability}, {versions}", end="")
        print(f", {free} of {total} GB free")
        try:
            size, rows = _route_rows(cupy)
        except Exception as error:
            print(outcome := f"FAILED: {type(error).__name__}: {error}")
            return [outcome]
    print(as_text([[Table([("route", "parity", "time", "read", "sort"), *rows], text_columns=2)]]))
    print(f"Times are in ms, for {size:,} float32 values.")
    return [row[1] for row in rows]


def _route_rows(cupy: Any) -> tuple[int, list[tuple[str, ...]]]:
    """Return the size that was timed, and a row for each route."""

    def seconds(call: Callable[[], Any]) -> float:
        wait = cupy.cuda.Device().synchronize
        return min(timeit.repeat(lambda: (call(), wait()), number=1, repeat=2))

    for short_rows in ROUTE_ROWS:
        routes = cuda_routes(short_rows)
        outcomes = ["ok" if route.is_right() else "FAILED: differs from a sort" for route in routes]
        times = [seconds(route.run) for route in routes]
        if max(times) > QUICK:
            break
    x = cupy.asarray(np.random.default_rng(0).standard_normal(short_rows * SHORT_ROW, np.float32))
    peers = seconds(x.max), seconds(partial(cupy.sort, x))
    return x.size, [
        (route.name, outcome, *(f"{1000 * time:.2f}" for time in (own, *peers)))
        for route, outcome, own in zip(routes, outcomes, times, strict=True)
    ]


def _check(place: Callable[[Any], Any]) -> str:
    """Compare a back end's quantiles with a sort's, and return the outcome as text."""
    x = np.random.default_rng(0).standard_cauchy(200_000).astype(np.float32)
    x[::70] = 0
    x[1::1000] = np.inf
    expected = np.sort(x)[np.arange(1, 16) * 12_500 - 1]
    levels = np.arange(1, 16) / 16
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", qls.QLSWarning)
            for strategy in ("auto", "select"):
                if not np.array_equal(
                    to_device(qls.quantiles(place(x), levels, strategy=strategy), NUMPY), expected
                ):
                    return f"FAILED: {strategy} differs from sorting"
            fit = qls.fit(place(x), levels=levels)
            reference = qls.fit_quantiles(expected, levels=levels, n=x.size)
    except Exception as error:
        return f"FAILED: {error}"
    return (
        "ok"
        if np.isclose(float(fit.scale), reference.scale, rtol=1e-5)
        else "FAILED: the fit differs"
    )


def _times(place: Callable[[Any], Any]) -> tuple[str, ...]:
    """Each call ends in a number on the host, so the device has finished."""
    x = place(np.random.default_rng(0).standard_normal(TIMED, np.float32))
    xp = library_of(x).xp
    calls = lambda: float(qls.fit(x).scale), lambda: float(xp.max(x)), lambda: float(xp.sort(x)[0])
    return tuple(f"{1000 * min(timeit.repeat(call, number=1, repeat=2)):.1f}" for call in calls)


def _numpy(numpy: Any) -> Devices:
    yield "cpu", numpy.asarray


def _jax(jax: Any) -> Devices:
    for device in jax.local_devices():
        yield f"{device.platform}:{device.id}", partial(jax.device_put, device=device)


def _cupy(cupy: Any) -> Devices:
    for index in range(cupy.cuda.runtime.getDeviceCount()):
        with cupy.cuda.Device(index):
            yield f"cuda:{index}", cupy.asarray


def _torch(torch: Any) -> Devices:
    for device in ("cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))):
        yield device, partial(torch.asarray, device=device)


def _dask(dask: Any) -> Devices:
    yield "cpu", partial(importlib.import_module("dask.array").from_array, chunks=30_000)
