"""Whether the CUDA kernels can be used on the current device, and what happens if they fail."""

import threading
from collections.abc import Callable
from typing import TypeVar

import cupy
import numpy as np

from ...runtime.errors import SlowPathWarning, warn
from ...runtime.text import shortened
from ..keys import KeyFormat, has_keys, key_format
from .module import Module
from .self_check import wrong_route

Answer = TypeVar("Answer")

# CuPy's errors from the compiler, the driver and the runtime, and a full device.
FAILURES = (cupy.cuda.compiler.CompileException, RuntimeError, MemoryError, OSError)

# For each device and format: the kernels, or None once they have been found broken.
_modules: dict[tuple[int, KeyFormat], Module | None] = {}
_checking = threading.Lock()


class NoKernels(Exception):
    """The kernels cannot serve, and the user has been told. The caller takes another way."""


def ready_module(dtype: np.dtype, absolute: bool = False) -> Module | None:
    """Return the kernels for a type. At first use they are compiled, and checked against a sort."""
    if not has_keys(dtype):
        return None
    format = key_format(dtype, absolute)
    key = cupy.cuda.Device().id, format
    with _checking:
        if key not in _modules:
            try:
                module = Module(format)
                route = wrong_route(module)
            except FAILURES as error:
                _give_up(format, error)
                return None
            _modules[key] = None if route else module
            if route:
                _warn_of(format, f"disagrees with a sort (on the route '{route}')", "from now on")
        return _modules[key]


def attempted(dtype: np.dtype, absolute: bool, work: Callable[[Module], Answer]) -> Answer:
    """Do some work with the kernels. If they fail, warn and raise `NoKernels`."""
    if module := ready_module(dtype, absolute):
        try:
            return work(module)
        except FAILURES as error:
            _give_up(module.format, error)
    raise NoKernels


def _give_up(format: KeyFormat, error: BaseException) -> None:
    """Warn of a failure. A full device may have room again later, but anything else is final."""
    is_passing = isinstance(error, MemoryError)
    if not is_passing:
        _modules[cupy.cuda.Device().id, format] = None
    reason = f"failed ({type(error).__name__}: {shortened(str(error))})"
    _warn_of(format, reason, "this time" if is_passing else "from now on")


def _warn_of(format: KeyFormat, reason: str, how_long: str) -> None:
    warn(
        f"the CUDA kernel for {format.dtype} {reason}, so a slower way to the same answer is "
        f"taken {how_long}; `qls-xp doctor` has details, and QLS_CUDA_KERNELS=off does without it",
        SlowPathWarning,
    )
