"""Chunks that a user's function or collection gives, and several files as one table."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..adapters.labels import column_names
from ..adapters.values import is_on_gpu, on_host, without_unit
from ..arrays.dispatch import library_of
from ..runtime.types import Array
from .codes import without_codes
from .files import naming
from .table import Chunks, ReadOptions, Table


class ChunkTable(Table):
    """Each chunk is an array; or with ``named``, a table that has the same columns."""

    repeatable = thread_safe = False

    def __init__(
        self, chunks: Callable[[], Iterable[Any]], named: bool, options: ReadOptions
    ) -> None:
        self._chunks = chunks
        self._codes = options.missing_numbers()
        self._columns = _columns_of(next(iter(chunks()), None)) if named else None
        if named and self._columns is None:
            raise ValueError("column= is for chunks that are tables; these have no named columns")
        self.headers = [[str(name) for name in self._columns or ["values"]]]
        self.numeric = range(len(self.headers[0]))

    def parts(self, numbers: Sequence[int], keys: Sequence[int]) -> Sequence[Chunks]:
        return [partial(self._read, numbers, keys)]

    def _read(self, numbers: Sequence[int], keys: Sequence[int]) -> Iterator[list[Any]]:
        """Yield the wanted columns of each chunk."""
        for chunk in self._chunks():
            if self._columns:
                columns = [self._floats(chunk[self._columns[index]]) for index in numbers]
                yield columns + [chunk[self._columns[index]] for index in keys]
                continue
            names = _columns_of(chunk) or ()
            values = (
                self._floats(chunk[names[0]] if len(names) == 1 else chunk)
                if len(names) < 2
                else None
            )
            if values is None:
                raise ValueError(f"the chunks are tables; name one of {names} with column=")
            yield [values]

    def _floats(self, chunk: Any) -> Array:
        """As floats, chunks of integers agree with those in which nulls became NaN."""
        values = without_unit(chunk)[0]
        if self._codes or not is_on_gpu(values):
            values = on_host(values)
        library = library_of(values)
        with library.scope():
            floats = library.xp.astype(values, library.result_dtype(values.dtype), copy=False)
        return without_codes(floats, self._codes)


def _columns_of(chunk: Any) -> list[Any] | None:
    if isinstance(chunk, Mapping):
        return list(chunk)
    return (
        column_names(chunk)
        or list(getattr(getattr(chunk, "dtype", None), "names", None) or ())
        or None
    )


class JoinedTable(Table):
    """The rows of several files, whose columns are matched by name."""

    def __init__(self, tables: Mapping[str, Table]) -> None:
        self._tables = tables
        first = next(iter(tables.values()))
        self.headers = first.headers
        self.numeric = first.numeric

    def parts(self, numbers: Sequence[int], keys: Sequence[int]) -> Sequence[Chunks]:
        """Return the parts of every file, with the columns matched by name."""
        all_parts: list[Chunks] = []
        for name, table in self._tables.items():
            with naming(name):
                positions = [
                    [table.find(self.names[at]) for at in some] for some in (numbers, keys)
                ]
                all_parts += [
                    partial(_in_doubles, part, len(numbers)) for part in table.parts(*positions)
                ]
                if any(table.censoring(index) is not None for index in positions[0]):
                    raise ValueError(
                        "it has censored values, which are read from one file at a time"
                    )
        return all_parts


def _in_doubles(part: Chunks, numbers: int) -> Iterator[list[Any]]:
    for chunk in part():
        yield [on_host(column).astype(np.float64, copy=False) for column in chunk[:numbers]] + [
            *chunk[numbers:]
        ]
