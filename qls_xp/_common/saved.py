"""The names under which types are saved. A name never changes, wherever its class moves."""

from collections.abc import Callable
from typing import Any, TypeVar

Kind = TypeVar("Kind", bound=type)

TYPES: dict[str, type] = {}
NAMES: dict[type, str] = {}


def as_document(value: object) -> tuple[Any, ...]:
    """A pickle holds the saved document and its arrays, and names no class that could move."""
    from .._export.codec import pickled

    return pickled(value)


def saved_as(name: str) -> Callable[[Kind], Kind]:
    """Let a record or a named tuple be part of a saved result."""

    def register(kind: Kind) -> Kind:
        TYPES[name], NAMES[kind] = kind, name
        kind.__reduce__ = as_document  # type: ignore[method-assign,assignment]
        return kind

    return register
