"""Named columns that are read together, and how a column is found by its name."""

import difflib
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..adapters.values import on_host
from ..runtime.cures import Cure
from ..runtime.text import folded, quoted
from .codes import warn_of_codes

MAX_LISTED = 30

Chunks = Callable[[], Iterable[Sequence[Any]]]  # Each chunk has one array for each column.


class ReadOptions(NamedTuple):
    """What a file may leave unclear. ``names`` are the columns that will be asked for."""

    names: tuple[str, ...] = ()
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip: int = 0
    missing: tuple[str, ...] = ()
    detection_limit: float | None = None  # For cells such as ND.

    def missing_numbers(self) -> list[float]:
        codes = []
        for code in self.missing:
            try:
                codes.append(float(code.replace(",", ".")))
            except ValueError:
                continue
        return codes


class Table:
    headers: Sequence[Sequence[str]]  # Rows of names, the main one first.
    numeric: Sequence[int]
    origin: Hashable = None  # Equal for two scans of one table.
    rows: int | None = None
    repeatable = True
    thread_safe = True
    in_memory = False

    def parts(self, numbers: Sequence[int], keys: Sequence[int]) -> Sequence[Chunks]:
        """Return a reader for each part, of some columns of numbers and then some of keys."""
        raise NotImplementedError

    def load(self, numbers: Sequence[int], keys: Sequence[int]) -> list[NDArray]:
        """Return whole columns: the numbers as floats, and then the keys."""
        converters = [_as_floats] * len(numbers) + [_as_keys] * len(keys)
        parts: list[list[NDArray]] = [[] for _ in converters]
        for chunk in (chunk for part in self.parts(numbers, keys) for chunk in part()):
            for pieces_so_far, convert, column in zip(parts, converters, chunk, strict=True):
                pieces_so_far.append(convert(column))
        empty = np.empty(0, np.float32)
        columns = [
            pieces[0] if len(pieces) == 1 else np.concatenate(pieces or [empty]) for pieces in parts
        ]
        names = self.names
        for index, column in zip(() if self.in_memory else numbers, columns, strict=False):
            warn_of_codes(column, names[index])
        return columns

    def unit(self, column: int) -> str | None:
        return None

    def preview(self, rows: int) -> list[Sequence[Any]]:
        """Return the first few cells of every column."""
        parts = self.parts([], range(len(self.headers[0])))
        chunk = next((chunk for part in parts for chunk in part()), [])
        return [list(_as_keys(column[:rows])) for column in chunk]

    def censoring(self, column: int) -> NDArray[np.int8] | None:
        """Return -1 for each value that was written as <limit, and 1 for >limit, if any was."""
        return None

    @property
    def names(self) -> list[str]:
        return [name.strip() or str(number) for number, name in enumerate(self.headers[0], 1)]

    def find(self, wanted: str | int) -> int:
        """A position counts from 0 as an integer, and from 1 as text."""
        names = self.names
        if not isinstance(wanted, str) and 0 <= wanted < len(names):
            return int(wanted)
        text = str(wanted)
        for same in (str.strip, folded):
            for row in self.headers:
                matches = [index for index, name in enumerate(row) if same(name) == same(text)]
                if len(matches) > 1:
                    numbers = " and ".join(str(index + 1) for index in matches)
                    raise ValueError(
                        f"columns {numbers} are each called {quoted(text)}; give its number instead"
                    )
                if matches:
                    return matches[0]
        if isinstance(wanted, str) and text.isdecimal() and 1 <= int(text) <= len(names):
            return int(text) - 1
        near = difflib.get_close_matches(text, names, n=1)
        hint = f" (did you mean {quoted(near[0])}?)" if near else ""
        raise ValueError(
            f"there is no column {quoted(text)}{hint}; the columns are {listed(names)}"
        )

    def only_numeric(self, taken: Sequence[int] = ()) -> int:
        """Return the one numeric column that is not taken, or ask the user to choose."""
        names = self.names
        candidates = [0] if len(names) == 1 else [at for at in self.numeric if at not in taken]
        if not candidates:
            raise ValueError(f"no column holds numbers; the columns are {listed(names)}")
        if len(candidates) > 1:
            raise ValueError(
                f"several columns are numeric; pick one with {Cure('column')}: "
                f"{listed([names[index] for index in candidates])}"
            )
        return candidates[0]


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(map(quoted, names[:MAX_LISTED]))
    return f"{shown}, ..." if len(names) > MAX_LISTED else shown


def _as_floats(column: Any) -> NDArray:
    column = on_host(column)
    return np.ma.filled(column if column.dtype.kind == "f" else column.astype(float), np.nan)


def _as_keys(column: Any) -> NDArray:
    is_arrow = hasattr(column, "to_pylist")
    return np.asarray(column.to_pylist(), object) if is_arrow else np.asarray(column)
