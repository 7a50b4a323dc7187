"""Every library that the parity tests run on."""

import functools
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass

import array_api_compat as compat
import numpy as np
import pytest

from qls_backends.arrays.dispatch import library_of

from . import stand_in

NAMES = ("numpy", "strict", "jax", "jax32", "jit", "jit32", "cupy", "torch", "torch_grad")
FEWER = tuple(name for name in NAMES if name not in ("jax", "jax32", "jit"))


@functools.cache
def cupy_or_stand_in():
    """Return CuPy, on a GPU if there is one, and else on the stand-in for its driver."""
    if not importlib.util.find_spec("cupy"):
        pytest.skip("CuPy is not installed")
    if stand_in.has_gpu():
        return importlib.import_module("cupy")
    if not stand_in.can_run():
        pytest.skip("the stand-in for the CUDA driver needs Linux on x86-64, and a C compiler")
    return stand_in.install()


@dataclass
class Library:
    name: str
    put: Callable
    dtype: type = np.float64  # The widest float that it has.

    @property
    def traced(self):
        return self.name.startswith("jit")

    @property
    def rtol(self):
        return 1e-10 if self.dtype == np.float64 else 2e-4

    def run(self, function, x):
        """Return ``function(x)`` with x in this library, and remember where x was."""
        self.x = self.put(x)
        if self.traced:
            import jax

            function = jax.jit(function)
        return function(self.x)

    def get(self, array, dtype=None):
        """Return a result's values, after checking its library, device and type."""
        assert compat.array_namespace(array) is compat.array_namespace(self.x)
        assert compat.device(array) == compat.device(self.x)
        values = library_of(array).to_host(array)
        assert values.dtype == (dtype or self.dtype)
        return values


def library(name):
    if name == "numpy":

        def read_only(x):
            x = x.copy()
            x.flags.writeable = False
            return x

        return Library(name, read_only)
    if name == "strict":
        strict = pytest.importorskip("array_api_strict")
        return Library(name, functools.partial(strict.asarray, device=strict.Device("device1")))
    if name == "cupy":
        cupy = cupy_or_stand_in()

        def on_last_device(x):
            with cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1):
                return cupy.asarray(x)

        return Library(name, on_last_device)
    if name.startswith("torch"):
        torch = pytest.importorskip("torch")
        return Library(
            name,
            lambda x: torch.tensor(x, requires_grad=name == "torch_grad" and x.dtype.kind == "f"),
        )
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", not name.endswith("32"))
    return Library(name, jax.numpy.asarray, np.float32 if name.endswith("32") else np.float64)
