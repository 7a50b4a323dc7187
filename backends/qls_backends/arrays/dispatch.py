"""Finds the library of an array, importing its module only when it is met."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import array_api_compat as compat
import numpy as np

from ..runtime.records import Nested, arrays_in, map_arrays
from ..runtime.types import Array
from .library import ArrayLibrary
from .numpy_library import NUMPY

_HOST_TYPES = (np.ndarray, np.generic, float, int)
Function = TypeVar("Function", bound=Callable[..., Any])


def library_of(array: Any) -> ArrayLibrary:
    """Return the library that holds ``array``. Anything unknown is NumPy's to convert."""
    if isinstance(array, _HOST_TYPES):
        return NUMPY
    if compat.is_jax_array(array):
        from .jax_library import jax_library

        return jax_library(array)
    if compat.is_cupy_array(array):
        from .cupy_library import cupy_library

        return cupy_library(array.device.id)
    if compat.is_torch_array(array):
        from .torch_library import torch_library

        return torch_library(array.device)
    if hasattr(array, "__array_namespace__"):
        return _portable(compat.array_namespace(array), compat.device(array))
    return NUMPY


def on_its_device(function: Function) -> Function:
    """Run ``function`` with its first argument's device current, as CuPy needs.

    An object that wraps an array shows it as ``_held``.
    """
    first = function.__code__.co_varnames[0]

    @functools.wraps(function)
    def scoped(*arguments: Any, **options: Any) -> Any:
        x = arguments[0] if arguments else options.get(first)
        if type(x) is np.ndarray:
            return function(*arguments, **options)
        with library_of(getattr(x, "_held", x)).scope():
            return function(*arguments, **options)

    return cast(Function, scoped)


def simulator_for(rng: Any, library: ArrayLibrary, count: float) -> ArrayLibrary:
    """Return the library that makes so many replicates: that of ``rng`` if it has a device."""
    if compat.is_jax_array(rng):
        return library_of(rng)
    cupy = sys.modules.get("cupy")
    if cupy and isinstance(rng, cupy.random.Generator):
        from .cupy_library import cupy_library, device_of

        return cupy_library(device_of(rng))
    return library if count > library.drawn_on_host else NUMPY


def to_device(array: Any, target: ArrayLibrary, dtype: Any = None) -> Array:
    """Return a small array in the target's library, as ``dtype`` or else its working type."""
    origin = library_of(array)
    if origin is target is NUMPY:
        return np.asarray(array, dtype or np.float64)
    if origin.xp is not target.xp:
        array = origin.to_host(array)
    return target.asarray(array, target.work_dtype if dtype is None else dtype)


def all_to_device(tree: Nested, target: ArrayLibrary) -> Nested:
    """The same for each array of a tree. Those on the host go together."""
    on_host = [
        np.asarray(leaf, np.float64) for leaf in arrays_in(tree) if library_of(leaf) is NUMPY
    ]
    sent = iter(target.from_host(on_host))
    return map_arrays(
        lambda leaf: to_device(next(sent) if library_of(leaf) is NUMPY else leaf, target), tree
    )


def on_host_if_free(tree: Nested) -> Nested:
    """Copy a tree's arrays to the host, unless one is traced or carries a gradient."""
    leaves = arrays_in(tree)
    if any(library_of(a).is_traced(a) or getattr(a, "requires_grad", False) for a in leaves):
        return tree
    return map_arrays(lambda array: library_of(array).to_host(array), tree)


def first_device_library(*arrays: Any) -> ArrayLibrary:
    """Return the library of the first array that is not NumPy's, or else NumPy."""
    return next((lib for lib in map(library_of, arrays) if lib is not NUMPY), NUMPY)


_portable = functools.cache(ArrayLibrary)
