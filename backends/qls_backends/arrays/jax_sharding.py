"""Under ``shard_map``, JAX tracks the mesh axes along which each array varies."""

from typing import Any

import jax
from jax import lax

from ..runtime.types import Array


def varying_axes(array: Array) -> frozenset[Any]:
    """Return the axes of ``shard_map`` along which an array differs between devices."""
    return frozenset(jax.typeof(array).manual_axis_type.varying)


def varying(array: Array, axes: frozenset[Any]) -> Array:
    missing = tuple(axes - varying_axes(array))
    return lax.pcast(array, missing, to="varying") if missing else array
