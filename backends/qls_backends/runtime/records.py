"""Immutable dataclasses that are JAX pytrees whenever JAX is imported, without importing it."""

import dataclasses
import functools
import importlib.util
import pickle
import sys
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, cast, dataclass_transform

import numpy as np

STATIC = {"role": "static"}  # Part of the structure.
HOST_ONLY = {"role": "dropped"}  # A transformation leaves it at its default.

Nested = TypeVar("Nested")

_unregistered: list[type] = []


class SharedSize(int):
    """The size of every sample in a batch. It is no leaf, so the batch can be mapped over."""


class Deferred(Generic[Nested]):
    """A value that is worked out when it is first asked for."""

    def __init__(self, function: Callable[[], Nested]) -> None:
        self._function = function

    @functools.cached_property
    def value(self) -> Nested:
        return self._function()


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
class Record:
    """Makes each subclass a frozen dataclass. A field without metadata holds leaves."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        as_tree_node(cls)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"

    def _replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return type(self)(**vars(self) | changes)

    def _mapped(self, function: Callable[[Any], Any], leaf: Any) -> Self:
        kind: Any = type(self)
        fields = vars(self).copy()
        for name in _fields(kind, None):
            if name in fields:  # An old pickle lacks those that were added since.
                fields[name] = map_arrays(function, fields[name], leaf)
        return cast(Self, kind(**fields))


def as_tree_node(kind: type) -> None:
    """Make a record a pytree. A saved ``jax.export`` can then return it, or a named tuple."""
    _unregistered.append(kind)
    if "jax" in sys.modules:
        _register_with_jax()


def map_arrays(function: Callable[[Any], Any], tree: Nested, leaf: Any = ()) -> Nested:
    """Apply a function to each array in nested records, tuples and lists, and to each ``leaf``."""
    if tree is None:
        return tree
    if type(tree) is np.ndarray or isinstance(tree, leaf):
        return function(tree)
    if isinstance(tree, Record):
        return tree._mapped(function, leaf)
    if isinstance(tree, tuple | list):
        parts = [map_arrays(function, part, leaf) for part in tree]
        return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)
    if isinstance(tree, Deferred):
        return map_arrays(function, tree.value, leaf)
    return function(tree) if hasattr(tree, "dtype") else tree


def arrays_in(tree: Any) -> list[Any]:
    """Return the arrays in the order in which `map_arrays` meets them."""
    leaves: list[Any] = []
    map_arrays(leaves.append, tree)
    return leaves


@functools.cache
def _fields(kind: Any, role: str | None) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.metadata.get("role") == role]


def _flattened(key: Callable[[str], Any], record: Record) -> tuple[list[Any], tuple[Any, ...]]:
    kind: Any = type(record)
    leaves = [(key(name), getattr(record, name)) for name in _fields(kind, None)]
    return leaves, tuple(getattr(record, name) for name in _fields(kind, "static"))


def _rebuilt(kind: Any, statics: tuple[Any, ...], leaves: Any) -> Record:
    names = _fields(kind, "static") + _fields(kind, None)
    return kind(**dict(zip(names, (*statics, *leaves), strict=True)))


def _register_with_jax() -> None:
    """Make the records that have been defined so far into pytrees that JAX can export."""
    from jax import export, tree_util

    while _unregistered:
        kind = _unregistered.pop()
        name = f"{kind.__module__}.{kind.__qualname__}"
        if issubclass(kind, tuple):
            export.register_namedtuple_serialization(kind, serialized_name=name)
            continue
        if issubclass(kind, Record):
            # Older releases' register_dataclass cannot drop a field.
            flatten = functools.partial(_flattened, tree_util.GetAttrKey)
            tree_util.register_pytree_with_keys(kind, flatten, functools.partial(_rebuilt, kind))
        else:
            tree_util.register_static(kind)
        export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=pickle.dumps,
            deserialize_auxdata=pickle.loads,
        )


class _JaxWatcher:
    """An import hook, since JAX has no way for a class to declare itself a pytree."""

    searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        """Arrange for the records to be registered once JAX has been imported."""
        if name != "jax" or self.searching:
            return None
        self.searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def executed(module: Any) -> None:
                execute(module)
                _register_with_jax()

            spec.loader.exec_module = executed
        return spec


as_tree_node(SharedSize)
if "jax" not in sys.modules:
    sys.meta_path.insert(0, _JaxWatcher())
