"""Under ``shard_map``, JAX tracks the mesh axes along which each array varies."""

from typing import Any

import jax
from jax import lax

from ..runtime.types import Array


def varying_axes(array: Array) -> frozenset[Any]:
    """Return the axes of ``shard_map`` along which an array differs between devices."""
    kind = jax.typeof(array)  # Older releases of JAX have `vma`, and `pvary` below.
    return frozenset(
        kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma
    )


def varying(array: Array, axes: frozenset[Any]) -> Array:
    missing = tuple(axes - varying_axes(array))
    if not missing:
        return array
    return (
        lax.pcast(array, missing, to="varying")
        if hasattr(lax, "pcast")
        else lax.pvary(array, missing)
    )
