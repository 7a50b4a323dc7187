"""Finds the back end of an array, importing a library's module only when it is met."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import array_api_compat as compat
import numpy as np

from ..query import Array
from ..sources.stream import STREAM, Stream
from .base import Backend
from .coerce import to_numpy
from .numpy_library import NUMPY

_HOST_TYPES = (np.ndarray, np.generic, float, int)
Function = TypeVar("Function", bound=Callable[..., Any])


def backend_of(array: Any) -> Backend:
    """Return the back end that holds ``array``. Anything unknown is NumPy's to convert."""
    if isinstance(array, _HOST_TYPES):
        return NUMPY
    if compat.is_jax_array(array):
        from .jax_library import jax_backend

        return jax_backend(array)
    if compat.is_cupy_array(array):
        from .cupy_library import cupy_backend

        return cupy_backend(array.device.id)
    if compat.is_torch_array(array):
        from .torch_library import torch_backend

        return torch_backend(array.device)
    if hasattr(array, "__array_namespace__"):
        return _portable(compat.array_namespace(array), compat.device(array))
    return NUMPY


def open_sample(x: Any) -> tuple[Backend, Any]:
    """Return the back end that can select from ``x``, and ``x`` in the form that it takes."""
    if type(x) is not np.ndarray:
        if isinstance(x, Stream):
            return STREAM, x
        if type(x).__module__.startswith("xarray"):  # It wraps any of the others.
            return open_sample(x.data)
        if hasattr(x, "__dask_graph__"):
            from ..sources.dask_backend import DASK, to_dask_array

            return DASK, to_dask_array(x)
    backend = backend_of(x)
    return backend, to_numpy(x) if backend is NUMPY else x


def on_its_device(function: Function) -> Function:
    """Run ``function`` with its first argument's device current, as CuPy needs."""
    first = function.__code__.co_varnames[0]

    @functools.wraps(function)
    def scoped(*arguments: Any, **options: Any) -> Any:
        x = arguments[0] if arguments else options.get(first)
        if type(x) is np.ndarray:
            return function(*arguments, **options)
        with backend_of(x).scope():
            return function(*arguments, **options)

    return cast(Function, scoped)


def simulator_for(rng: Any, backend: Backend) -> Backend:
    """Return the back end that makes replicates: that of ``rng`` if it has a device."""
    if compat.is_jax_array(rng):
        return backend_of(rng)
    cupy = sys.modules.get("cupy")
    if cupy and isinstance(rng, cupy.random.Generator):
        from .cupy_library import cupy_backend

        return cupy_backend(cupy.cuda.Device().id)
    return backend.simulator


def moved(array: Any, target: Backend, dtype: Any = None) -> Array:
    """Return a small array in the target's library, as ``dtype`` or else its working type."""
    origin = backend_of(array)
    if origin.xp is not target.xp:
        array = origin.to_host(array)
    return target.asarray(array, target.work_dtype if dtype is None else dtype)


def dtype_like(result: Array, target: Backend) -> Any:
    """Return the target's float type for values that derive from ``result``."""
    single = result.dtype == backend_of(result).xp.float32
    return target.xp.float32 if single else target.work_dtype


_portable = functools.cache(Backend)
