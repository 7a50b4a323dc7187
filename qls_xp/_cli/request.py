"""Which columns are wanted, how they are found by name, and how they become samples."""

import difflib
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .text import quoted, shortened

MAX_LISTED = 30


class Request(NamedTuple):
    column: str | None = None
    minus: str | None = None
    by: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None


class Group(NamedTuple):
    label: str | None
    values: Any  # An array with NaN for missing cells, or a scan.
    rows: int


class Choice(NamedTuple):
    """The positions of the wanted columns."""

    numbers: tuple[int, ...]  # The column, and the one to subtract if there is one.
    by: int | None
    title: str


class Labels(NamedTuple):
    codes: NDArray[np.integer]
    names: Sequence[str]


def folded(name: str) -> str:
    """Return a name without the differences that people do not see or mean."""
    visible = "".join(char for char in name if unicodedata.category(char) != "Cf")
    return " ".join(unicodedata.normalize("NFKC", visible).casefold().split())


def choose(headers: Sequence[Sequence[str]], numeric: Sequence[int], request: Request) -> Choice:
    """``headers`` are rows of names, the main one first."""
    names = [name.strip() or str(number) for number, name in enumerate(headers[0], 1)]
    minus, by = (
        None if name is None else _find(headers, names, name)
        for name in (request.minus, request.by)
    )
    if request.column is not None:
        column = _find(headers, names, request.column)
    else:
        candidates = [index for index in numeric if index not in (minus, by)] or [0] * (
            len(names) == 1
        )
        if not candidates:
            raise ValueError(f"no column holds numbers; the columns are {_listed(names)}")
        if len(candidates) > 1:
            raise ValueError(
                "several columns are numeric; pick one with --column: "
                f"{_listed([names[i] for i in candidates])}"
            )
        column = candidates[0]
    numbers = (column,) if minus is None else (column, minus)
    return Choice(numbers, by, " - ".join(shortened(names[index]) for index in numbers))


def split(columns: Sequence[NDArray], labels: Labels | None) -> list[Group]:
    """Return the groups in the order in which they first appear."""
    with np.errstate(invalid="ignore"):
        values = columns[0] if len(columns) == 1 else np.subtract(*columns, dtype=np.float64)
    if np.isnan(values).all():
        raise ValueError("the column holds no number")
    if labels is None:
        return [Group(None, values, values.size)]
    names = [name.strip() for name in labels.names]
    places = {name: place for place, name in enumerate(dict.fromkeys(names))}
    codes = np.array([places[name] for name in names])[labels.codes]
    ends = np.cumsum(np.bincount(codes, minlength=len(places)))
    parts = np.split(values[np.argsort(codes, kind="stable")], ends[:-1])
    return [
        Group(name, part, part.size) for name, part in zip(places, parts, strict=True) if part.size
    ]


def _find(headers: Sequence[Sequence[str]], names: Sequence[str], wanted: str) -> int:
    for same in (str.strip, folded):
        for row in headers:
            found = [index for index, name in enumerate(row) if same(name) == same(wanted)]
            if len(found) > 1:
                numbers = " and ".join(str(index + 1) for index in found)
                raise ValueError(
                    f"columns {numbers} are each called {quoted(wanted)}; give its number instead"
                )
            if found:
                return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    near = difflib.get_close_matches(wanted, names, n=1)
    hint = f" (did you mean {quoted(near[0])}?)" if near else ""
    raise ValueError(f"there is no column {quoted(wanted)}{hint}; the columns are {_listed(names)}")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(quoted, names[:MAX_LISTED])) + ", ..." * (len(names) > MAX_LISTED)
