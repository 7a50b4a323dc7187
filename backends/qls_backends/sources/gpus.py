"""Whether our kernels may be used on a GPU. Nothing here imports CuPy before it meets one."""

import functools
import importlib
import os
from typing import Any

import numpy as np

from ..adapters.values import is_on_gpu
from ..arrays.dispatch import library_of
from ..kernels.keys import key_format
from ..runtime.errors import SlowPathWarning, warn
from ..runtime.text import shortened
from ..runtime.types import Array


def reachable_on_gpu(chunk: Array) -> Array | None:
    """Return CuPy's view of a chunk if it is on a GPU, and our kernels can read it there."""
    if not is_on_gpu(chunk) or not can_use_cuda(else_sorted=False):
        return None
    from .cuda_source import reachable

    return reachable(library_of(chunk), chunk)


def can_use_cuda(else_sorted: bool) -> bool:
    """Whether CuPy is there to launch our kernels, and the user has not turned them off."""
    setting = os.environ.get("QLS_CUDA_KERNELS", "").strip().lower() or "on"
    if setting not in ("on", "off"):
        raise ValueError(f'QLS_CUDA_KERNELS must be "on" or "off", got {setting!r}')
    return setting == "on" and has_cupy(else_sorted)


@functools.cache
def has_cupy(else_sorted: bool) -> bool:
    """Say once if the CUDA kernel is out of reach, and the sample will be sorted for that."""
    try:
        importlib.import_module("cupy")
    except Exception as error:  # A CuPy for another CUDA fails in many ways.
        if else_sorted:
            warn(
                f"CuPy cannot be imported ({shortened(str(error))}), so samples on the GPU are "
                "sorted; install the extra cuda12 or cuda13 for the selection kernel",
                SlowPathWarning,
            )
        return False
    return True


def cuda_routes(short_rows: int) -> list[Any]:
    """Return each route through freshly compiled kernels, for float32 on the current device."""
    from ..kernels.cuda.module import Module
    from ..kernels.cuda.self_check import routes

    return routes(Module(key_format(np.dtype(np.float32))), short_rows)
