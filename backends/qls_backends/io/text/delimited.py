"""Delimited and aligned text."""

import importlib.util
import io
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

from ...runtime.cures import Cure
from ...runtime.errors import warn
from ...runtime.text import quoted
from ..table import ReadOptions
from .aligned import find_alignment
from .body import read_columns
from .columns import Numbers
from .dialect import SPACES, find_delimiter, find_encoding, head_of, lines_of, rows_of
from .layout import Row, find_layout, is_blank
from .numbers import is_number, plain_value
from .parsed import ParsedTable

Opener = Callable[[], AbstractContextManager[Any]]

SMALL_FILE = 1 << 18


class DelimitedTable(ParsedTable):
    def __init__(self, opened: Opener, options: ReadOptions) -> None:
        """Find the encoding, the delimiter and the header from the start of the file."""
        self._opened = opened
        self.options = options
        with opened() as stream:
            start = stream.read(SMALL_FILE)
        self._is_large = len(start) == SMALL_FILE
        self._encoding, self._is_guess = find_encoding(start, options)
        lines, whole = head_of(self._lines())
        self._delimiter = find_delimiter(lines, options)
        self._alignment = find_alignment(lines) if self._delimiter == SPACES else None
        self._head = [
            row for row in self._split(lines, whole) if not lines[row[0] - 1].startswith("sep=")
        ]
        # Where semicolons separate the cells, a point may well separate thousands.
        self.point_is_usual = self._delimiter != ";"

        def is_quoted(line: int) -> bool:
            return line <= len(lines) and lines[line - 1].startswith('"')

        super().__init__(find_layout(self._head, options, is_quoted), options)
        if self._delimiter == SPACES:
            self._check_words()

    def all_rows(self) -> Iterable[Row]:
        return self._split(self._lines(), True)

    def parse(self, numbers: Sequence[int], keys: Sequence[int]) -> tuple[list[Numbers], list[Any]]:
        columns, labels = self._parse_quickly(numbers, keys) or super().parse(numbers, keys)
        for label in itertools.chain.from_iterable(map(set, labels)):
            if (self._is_guess and not label.isascii()) or "\\x" in label:
                warn(
                    f"the file is not in UTF-8, so labels such as {quoted(label)} may be garbled; "
                    f"name its code page with {Cure('encoding')}"
                )
                break
        return columns, labels

    def _lines(self) -> Iterator[str]:
        """Skipped lines are blank, so that the others keep their numbers."""
        with self._opened() as stream, self._as_text(stream) as text:
            lines = lines_of(text)
            yield from ("\n" for _ in itertools.islice(lines, self.options.skip))
            yield from lines

    def _as_text(self, stream: Any) -> io.TextIOWrapper:
        return io.TextIOWrapper(stream, self._encoding, "backslashreplace", newline="")

    def _split(self, lines: Iterable[str], whole: bool) -> Iterator[Row]:
        if self._alignment:
            return self._alignment.rows(lines)
        return rows_of(lines, self._delimiter, whole)

    def _check_words(self) -> None:
        """With spaces between cells, a name or a row of another length cannot be placed."""
        rows = [row for row in self._head if row[0] >= self.layout.first_line]
        widths = [len(cells) for _, cells in rows if any(map(is_number, cells))]
        names = self.headers[0]
        if widths and len(names) > max(widths):
            raise ValueError(
                f"the header has {len(names)} words, which do not line up with the {max(widths)} "
                f"columns; pass {Cure('skip', self.layout.first_line - 1)} and give the "
                "column's number"
            )

    def _parse_quickly(self, numbers: Sequence[int], keys: Sequence[int]) -> Any:
        """Parse a large, plain file with PyArrow. Return None if it needs the careful reader."""
        if (
            not self._is_large
            or self._delimiter == SPACES
            or not importlib.util.find_spec("pyarrow")
        ):
            return None
        layout = self.layout
        options = self.options
        rows = [cells for line, cells in self._head if line >= layout.first_line]
        try:
            with warnings.catch_warnings(action="error"):
                some = self._head[: len(self._head) - len(rows) + 50_000 // len(numbers) + 2]
                read_columns(some, layout, numbers, keys, options, self.point_is_usual)
        except (ValueError, Warning):
            return None
        if any(len(cells) > 1 and is_blank(cells) for cells in rows):
            return None
        from .vectorised import Watched, read_regular

        mark = options.decimal or layout.likely_mark or ("." if self.point_is_usual else "\x1e")
        cells = (row[index] for row in rows[:50] for index in numbers if index < len(row))
        is_dressed = any(plain_value(cell, mark) is None and is_number(cell) for cell in cells)
        wide = self._encoding.startswith(("utf-16", "utf-32"))  # The rest agree with ASCII.
        dialect = self._delimiter, mark, "utf-8" if wide else self._encoding
        for dressed in (False, True)[is_dressed : 2 if mark in ".," else 1]:
            with self._opened() as stream, self._as_text(stream) as text:
                watched = Watched(stream, text if wide else None, layout.first_line - 1)
                if parsed := read_regular(
                    watched, layout, (numbers, keys), dialect, options, dressed
                ):
                    return parsed
        return None
