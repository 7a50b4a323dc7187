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
from qls_backends import NUMPY, kernel_in_use, library_of, shortened, to_device

from .._present.document import Table, as_text

Devices = Iterator[tuple[str, Callable[[Any], Any]]]

TIMED = 1 << 25  # Long enough for the kernels to read it once.
NONE = ("", "", "")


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
    print(f"\nTimes are in ms, for {TIMED:,} float32 values. Paste all this into a bug report.")
    return any(row[3].startswith("FAILED") for row in rows)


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
