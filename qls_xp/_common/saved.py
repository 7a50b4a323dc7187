"""The names under which types are saved. A name never changes, wherever its class moves."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from qls_backends import as_tree_node

Kind = TypeVar("Kind", bound=type)

TYPES: dict[str, type] = {}
NAMES: dict[type, str] = {}
STORED_FIELDS: dict[type, dict[str, str]] = {}
# For a type that has gained fields: from those in a file, and a way to read its others, to today's.
UPGRADES: dict[type, Callable[[dict[str, Any], Callable[[str], Any]], dict[str, Any]]] = {}


@functools.singledispatch
def as_document(value: object) -> tuple[Any, ...]:
    """A pickle holds the saved document, and names no class that could move.

    The codec knows every type, and so lies above them all: it registers the body.
    """
    raise NotImplementedError


def saved_as(name: str, **stored_fields: str) -> Callable[[Kind], Kind]:
    """Let a record or a named tuple be part of a saved result.

    ``stored_fields`` gives the name in files of each field that has since been renamed.
    """

    def register(kind: Kind) -> Kind:
        TYPES[name] = kind
        NAMES[kind] = name
        STORED_FIELDS[kind] = stored_fields | {"diagnostics": "noticed"}
        kind.__reduce__ = as_document  # type: ignore[method-assign]
        if issubclass(kind, tuple):
            as_tree_node(kind)
        return kind

    return register
