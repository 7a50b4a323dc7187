"""A table whose columns are parsed when they are first asked for, and then kept in memory."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..codes import warn_of_codes, without_codes
from ..table import Chunks, ReadOptions, Table
from .body import read_columns
from .columns import Numbers
from .layout import Layout, Row

MOST_COLUMNS = 10_000  # Each costs tens of kilobytes to parse, however short it is.


class ParsedTable(Table):
    in_memory = True
    point_is_usual = True

    def __init__(self, layout: Layout, options: ReadOptions) -> None:
        self.layout = layout
        self.options = options
        self.headers = layout.headers
        self.numeric = layout.numeric
        self._numbers: dict[int, Numbers] = {}
        self._keys: dict[int, NDArray] = {}

    def all_rows(self) -> Iterable[Row]:
        raise NotImplementedError

    def parse(self, numbers: Sequence[int], keys: Sequence[int]) -> tuple[list[Numbers], list[Any]]:
        arguments = self.layout, numbers, keys, self.options, self.point_is_usual
        return read_columns(self.all_rows(), *arguments)

    def parts(self, numbers: Sequence[int], keys: Sequence[int]) -> Sequence[Chunks]:
        """Parse the wanted columns once, and return them as one part."""
        if len(numbers) > MOST_COLUMNS:
            raise ValueError(
                f"at most {MOST_COLUMNS:,} columns of such a table are read at once, and this asks "
                f"for {len(numbers):,}; name fewer, or save the numbers as a .npy file"
            )
        if {*numbers} - {*self._numbers} or {*keys} - {*self._keys}:
            columns, labels = self.parse(numbers, keys)
            names = self.names
            for index, (values, censoring) in zip(numbers, columns, strict=True):
                values = without_codes(values, self.options.missing_numbers())
                if index not in self._numbers:
                    warn_of_codes(
                        values if censoring is None else values[censoring == 0], names[index]
                    )
                self._numbers[index] = Numbers(values, censoring)
            for index, column in zip(keys, labels, strict=True):
                column[column == ""] = None
                self._keys[index] = column
        chunk = [self._numbers[index].values for index in numbers] + [self._keys[i] for i in keys]
        return [lambda: [chunk]]

    def censoring(self, column: int) -> NDArray[np.int8] | None:
        return self._numbers[column].censoring

    def preview(self, rows: int) -> list[Sequence[Any]]:
        width = len(self.headers[0])
        data = (cells for line, cells in self.all_rows() if line >= self.layout.first_line)
        head = [cells for cells in itertools.islice(data, rows) if len(cells) == width]
        return list(zip(*head, strict=True))
