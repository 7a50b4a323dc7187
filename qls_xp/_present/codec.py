"""Any result as a tree of JSON values, and back. docs/api.md describes the format.

Only types that are `saved_as` something can be made, so no code from a file is ever run.
"""

import dataclasses
import functools
import json
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from qls_backends import Labels, SharedSize

from .._common.saved import NAMES, STORED_FIELDS, TYPES, UPGRADES, as_document
from .._qls.levels import Levels, as_levels
from ..families._family import ArrayFamily
from ..families._saved import described, from_description
from . import json_files

Attach = Callable[[Any], int]  # Keeps a thing beside the document, and returns its place.

TYPES["labels"] = Labels
NAMES[Labels] = "labels"


def content_of(value: Any, attach: Attach | None = None) -> Any:
    """Return a value as JSON's types. ``attach`` keeps its arrays outside the document."""
    if isinstance(value, SharedSize):
        return {"type": "shared size", "value": int(value)}
    if hasattr(value, "dtype") or (isinstance(value, float) and not math.isfinite(value)):
        if attach:
            return {"type": "attached", "place": attach(value)}
        return {"type": "float" if type(value) is float else "array", **json_files.encoded(value)}
    if isinstance(value, Levels):
        return {"type": "levels", "fractions": [*map(str, value.fractions)]}
    if isinstance(value, ArrayFamily):
        return {"type": "family", **described(value, attach)}
    if type(value) in NAMES:
        fields = _fields(type(value)).items()
        parts = {saved: content_of(getattr(value, name), attach) for saved, name in fields}
        return {"type": NAMES[type(value)], **parts}
    if isinstance(value, dict):
        return {"type": "mapping", "items": content_of(list(value.items()), attach)}
    if isinstance(value, tuple | list):
        return [content_of(part, attach) for part in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return {"type": "attached", "place": attach(value)} if attach else str(value)


def value_of(content: Any, custom: ArrayFamily | None, attached: Sequence[Any] = ()) -> Any:
    """Invert `content_of`. Only the types that are listed here can be made."""
    if isinstance(content, list):
        return tuple(value_of(part, custom, attached) for part in content)
    if not isinstance(content, dict):
        return content
    match content["type"]:
        case "shared size":
            return SharedSize(content["value"])
        case "attached":
            return attached[content["place"]]
        case "array":
            array = np.asarray(json_files.decoded(content))
            return array if array.dtype.kind in "OMm" else array[()]
        case "float":
            return np.asarray(json_files.decoded(content)).item()
        case "levels":
            return levels_from(tuple(content["fractions"]))
        case "family":
            return from_description(content, custom, attached)
        case "mapping":
            return dict(value_of(content["items"], custom, attached))
    kind = TYPES[content["type"]]
    fields = ((name, content[saved]) for saved, name in _fields(kind).items() if saved in content)
    values = {name: value_of(part, custom, attached) for name, part in fields}
    if kind in UPGRADES:
        values = UPGRADES[kind](values, lambda name: value_of(content[name], custom, attached))
    return kind(**values)


@functools.lru_cache(maxsize=64)
def levels_from(texts: tuple[str, ...]) -> Levels:
    levels = Levels(Fraction(*map(int, text.split("/"))) for text in texts)
    as_levels(sorted(set(levels)))
    return levels


@as_document.register(object)
def _pickled(value: object) -> tuple[Any, ...]:
    attached: list[Any] = []

    def attach(part: Any) -> int:
        attached.append(part)
        return len(attached) - 1

    text = json.dumps({"format": json_files.FORMAT, "value": content_of(value, attach)})
    return _unpickled, (text, attached)


def _unpickled(text: str, attached: Sequence[Any]) -> Any:
    return value_of(json_files.checked(json.loads(text), "the pickle")["value"], None, attached)


_unpickled.__module__ = "qls_xp"


def _fields(kind: Any) -> dict[str, str]:
    """Return each field's name, under that in a file."""
    names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    stored = STORED_FIELDS.get(kind, {})
    return {stored.get(name.lstrip("_"), name.lstrip("_")): name for name in names}
