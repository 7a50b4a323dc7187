"""Immutable results that are JAX pytrees, without importing JAX."""

import dataclasses
import sys
from typing import Any

import numpy as np

STATIC = {"static": True}

_unregistered: list[type] = []


class Record:
    """Base of frozen dataclasses. A field is a leaf unless its metadata is ``STATIC``."""

    def __init_subclass__(cls) -> None:
        _unregistered.append(cls)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            for part in value if isinstance(value, tuple) else (value,):
                if type(part) is np.ndarray:
                    part.flags.writeable = False
        register_with_jax()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


def register_with_jax() -> None:
    """Register every record, if the program uses JAX."""
    tree_util = sys.modules.get("jax.tree_util")
    while tree_util and _unregistered and dataclasses.is_dataclass(_unregistered[-1]):
        tree_util.register_dataclass(_unregistered.pop())
