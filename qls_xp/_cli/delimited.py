"""Delimited text. PyArrow reads large regular files; csv reads the rest, and names faults."""

import io
import itertools
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .dialect import LONGEST_LINE, SPACES, find_delimiter, find_encoding, lines_of, rows_of
from .layout import HEAD_ROWS, TOTAL, Layout, find_layout, is_blank, read_rows
from .numbers import MISSING
from .request import Group, Labels, Request, split

Opener = Callable[[], AbstractContextManager[Any]]

SMALL_FILE = 1 << 18
BLOCK = 2 * LONGEST_LINE


def read_delimited(opened: Opener, request: Request) -> tuple[str, list[Group]]:
    with opened() as stream:
        start = stream.read(SMALL_FILE)
    encoding = find_encoding(start, request)

    def as_text(stream: Any) -> io.TextIOWrapper:
        return io.TextIOWrapper(stream, encoding, "backslashreplace", newline="")

    with opened() as stream, as_text(stream) as text:
        lines = list(itertools.islice(lines_of(text), 2 * HEAD_ROWS))
    delimiter = find_delimiter(lines, request)
    head = list(
        itertools.islice(rows_of(lines, delimiter, whole=len(lines) < 2 * HEAD_ROWS), HEAD_ROWS)
    )
    layout = find_layout([row for row in head if not lines[row[0] - 1].startswith("sep=")], request)
    # Where semicolons separate the cells, a point may well separate thousands.
    point_is_usual = delimiter != ";"

    def head_is_regular() -> bool:
        rows = [cells for line, cells in head if line >= layout.first_line]
        try:
            with warnings.catch_warnings(action="error"):
                read_rows(head, layout, request, point_is_usual)
        except (ValueError, Warning):
            return False
        return not any(len(cells) > 1 and is_blank(cells) for cells in rows)

    if len(start) == SMALL_FILE and delimiter != SPACES and head_is_regular():
        mark = request.decimal or layout.likely_mark or ("." if point_is_usual else "\x1e")
        wide = encoding.startswith(("utf-16", "utf-32"))  # The rest agree with ASCII.
        with opened() as stream, as_text(stream) as text:
            watched = _Watched(stream, text if wide else None)
            groups = _read_with_arrow(
                watched, layout, delimiter, mark, "utf-8" if wide else encoding
            )
        if groups:
            return layout.choice.title, groups
    with opened() as stream, as_text(stream) as text:
        rows = rows_of(lines_of(text), delimiter)
        return layout.choice.title, read_rows(rows, layout, request, point_is_usual)


class _Watched(io.RawIOBase):
    """Notes what PyArrow would let pass: a quote that swallows lines, or a row of totals."""

    def __init__(self, stream: Any, text: io.TextIOWrapper | None) -> None:
        self._stream, self._text = stream, text
        self.has_quotes = False
        self.lines = 0
        self.tail = b""

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        block = self._text.read(size // 4).encode() if self._text else self._stream.read(size)
        self.has_quotes = self.has_quotes or b'"' in block
        self.lines += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
        self.tail = (self.tail + block[-4096:])[-4096:]
        return block


def _read_with_arrow(
    stream: _Watched, layout: Layout, delimiter: str, mark: str, encoding: str
) -> list[Group] | None:
    """Return None if anything is irregular."""
    import pyarrow as pa
    from pyarrow import csv

    choice = layout.choice
    types = {str(index): pa.float64() for index in choice.numbers}
    if choice.by in choice.numbers:
        return None
    if choice.by is not None:
        types[str(choice.by)] = pa.dictionary(pa.int32(), pa.binary())
    names = [str(index) for index in range(len(layout.headers[0]))]
    nulls = {spelling for word in MISSING for spelling in (word, word.upper(), word.title())}
    try:
        table = csv.read_csv(
            stream,
            csv.ReadOptions(column_names=names, skip_rows=layout.first_line - 1, block_size=BLOCK),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=nulls,
                decimal_point=mark,
            ),
        )
    except pa.ArrowInvalid:
        return None
    tail = stream.tail.decode(encoding, "replace")
    lines = stream.lines - tail[len(tail.rstrip()) :].count("\n") + 1 - (layout.first_line - 1)
    if (stream.has_quotes and lines != table.num_rows) or TOTAL.fullmatch(
        tail.rstrip().splitlines()[-1].split(delimiter)[0]
    ):
        return None
    columns = [floats_of(table[str(index)]) for index in choice.numbers]
    if choice.by is None:
        return split(columns, None)
    labels = table[str(choice.by)].unify_dictionaries().combine_chunks()
    names = [label.decode(encoding, "backslashreplace") for label in labels.dictionary.to_pylist()]
    return split(columns, Labels(np.from_dlpack(labels.indices).astype(np.intp), names))


def floats_of(column: Any) -> NDArray:
    """Arrow's own conversion imports pandas, which takes longer than most files do."""
    chunks = [
        chunk.to_numpy(zero_copy_only=False) if chunk.null_count else np.from_dlpack(chunk)
        for chunk in column.chunks
    ]
    return np.concatenate(chunks) if chunks else np.empty(0)
