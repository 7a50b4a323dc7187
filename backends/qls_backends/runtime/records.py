"""Immutable results that are JAX pytrees, without importing JAX."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

STATIC = {"static": True}

_unregistered: list[type] = []


class SharedSize(int):
    """The size of every sample in a batch. It is no leaf, so the batch can be mapped over."""


class Record:
    """Base of frozen dataclasses. A field is a leaf unless its metadata is ``STATIC``."""

    def __init_subclass__(cls) -> None:
        _unregistered.append(cls)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if type(value) is np.ndarray:
                value.setflags(write=False)
            elif type(value) is tuple:
                for part in value:
                    if type(part) is np.ndarray:
                        part.setflags(write=False)
        if _unregistered and "jax.tree_util" in sys.modules:
            register_with_jax()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


def register_with_jax() -> None:
    tree_util = sys.modules["jax.tree_util"]
    while _unregistered and dataclasses.is_dataclass(_unregistered[-1]):
        tree_util.register_dataclass(_unregistered.pop())
    if tree_util.tree_leaves(SharedSize(1)):
        tree_util.register_static(SharedSize)


def map_arrays(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply a function to each array in nested records, tuples and lists."""
    if isinstance(tree, Record):
        leaves = (field.name for field in dataclasses.fields(tree) if not field.metadata)  # type: ignore[arg-type]
        changes = {name: map_arrays(function, getattr(tree, name)) for name in leaves}
        return dataclasses.replace(tree, **changes)  # type: ignore[type-var]
    if isinstance(tree, tuple | list):
        parts = [map_arrays(function, part) for part in tree]
        return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)
    return function(tree) if hasattr(tree, "dtype") else tree
