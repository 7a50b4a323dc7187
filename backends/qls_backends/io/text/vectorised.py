"""Large regular files are read by PyArrow. Anything irregular is left to the reader of rows."""

import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from ..table import ReadOptions
from .body import SUMMARY
from .columns import Numbers
from .dialect import LONGEST_LINE
from .layout import Layout
from .numbers import MISSING, is_missing, undressed

BLOCK = 2 * LONGEST_LINE
MAX_SHAPES = 2000
_IS_UNUSUAL = np.isin(np.arange(256), list(b"#/%\r\n"))  # At the start of a line.
_BREAK = re.compile(rb"(#(?!N/A)|//|%|[,;\t| ]*\r?\n[,;\t|\r\n ]*[^,;\t|\r\n ])")


class Watched(io.RawIOBase):
    """Notes what PyArrow would let pass: a quote that swallows lines, a comment or a gap."""

    def __init__(self, stream: Any, text: io.TextIOWrapper | None, skipped: int) -> None:
        self._stream = stream
        self._text = text
        self.has_quotes = self.has_breaks = False
        self.lines = -skipped
        self.tail = b""

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        """Read a block, and note any quotes or breaks that the quick parser would misread."""
        block = self._text.read(size // 4).encode() if self._text else self._stream.read(size)
        self.has_quotes = self.has_quotes or b'"' in block
        codes = np.frombuffer(block, np.uint8)
        ends = np.flatnonzero(codes == ord("\n"))
        starts = ends[max(0, -self.lines - 1) :] + 1
        if self.tail.endswith(b"\n") and self.lines >= 0:
            starts = np.append(0, starts)
        starts = starts[starts < codes.size]
        unusual = starts[_IS_UNUSUAL[codes[starts]]]
        self.has_breaks |= any(_BREAK.match(block, start, start + 80) for start in unusual)
        self.lines += ends.size
        self.tail = (self.tail + block[-4096:])[-4096:]
        return block


def read_regular(
    stream: Watched,
    layout: Layout,
    wanted: tuple[Sequence[int], Sequence[int]],
    dialect: tuple[str, str, str],
    options: ReadOptions,
    dressed: bool,
) -> tuple[list[Numbers], list[Any]] | None:
    """``dialect`` is the delimiter, the decimal mark and the encoding."""
    numbers, keys = wanted
    delimiter, mark, encoding = dialect
    if set(numbers) & set(keys):
        return None
    types = {str(index): pa.binary() if dressed else pa.float64() for index in numbers}
    types |= {str(index): pa.dictionary(pa.int32(), pa.binary()) for index in keys}
    names = [str(index) for index in range(len(layout.headers[0]))]
    words = {*MISSING, *options.missing}
    nulls = {spelling for word in words for spelling in (word, word.upper(), word.title())}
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
    lines = stream.lines - tail[len(tail.rstrip()) :].count("\n") + 1
    last = [
        c.strip('"') for line in tail.rstrip().splitlines()[-8:] for c in line.split(delimiter)[:2]
    ]
    swallowed = stream.has_quotes and lines != table.num_rows
    if swallowed or stream.has_breaks or any(map(SUMMARY.fullmatch, last)):
        return None
    columns = []
    for index in numbers:
        chunks = table[str(index)].chunks
        parts = [_undress(c, mark, encoding, words) if dressed else _floats(c) for c in chunks]
        if any(part is None for part in parts):
            return None
        columns.append(Numbers(np.concatenate([np.empty(0), *parts])))
    return columns, [_labels(table[str(index)], encoding) for index in keys]


def _labels(column: Any, encoding: str) -> Any:
    column = column.unify_dictionaries().combine_chunks()
    texts = [text.decode(encoding, "backslashreplace") for text in column.dictionary.to_pylist()]
    return np.fromiter(map(str.strip, texts), object)[_indices(column)]


def _indices(encoded: Any) -> Any:
    return np.from_dlpack(encoded.indices)


def _floats(chunk: Any) -> NDArray:
    """Arrow's own conversions import pandas, which takes longer than most files do."""
    nan = pa.Array.from_buffers(pa.float64(), 1, [None, pa.py_buffer(np.array([np.nan]))])[0]
    return np.from_dlpack(pc.coalesce(chunk, nan) if chunk.null_count else chunk)


def _undress(cells: Any, mark: str, encoding: str, missing: set[str]) -> NDArray | None:
    """Read such numbers as ($1,234.50). With their digits made alike, there are few shapes.

    Each shape is parsed once. It gives a sign and an exponent to the digits of all its cells.
    """
    offsets = np.frombuffer(cells.buffers()[1], np.int32)[cells.offset :][: len(cells) + 1]
    text = np.frombuffer(cells.buffers()[2], np.uint8)[: offsets[-1]]
    is_digit = text - np.uint8(ord("0")) < 10
    # A leading zero is part of the shape, since 0,123 is not in thousands.
    is_inner = np.roll(is_digit | (text == ord(mark)), 1)
    is_inner[offsets[:-1][offsets[:-1] < text.size]] = False
    alike = np.where(is_digit & (is_inner | (text != ord("0"))), np.uint8(ord("1")), text)
    shapes = _strings(offsets, alike).dictionary_encode()
    if len(shapes.dictionary) > MAX_SHAPES:
        return None
    signs = []
    endings = []
    percents = set()
    for shape in shapes.dictionary.to_pylist():
        cell = shape.decode(encoding, "replace")
        digits = re.sub(f"[^0-9{mark}]", "", cell).replace(mark, ".")
        number = undressed(cell, mark)
        if is_missing(cell) or (cell in missing and not number):
            signs.append(np.nan)
        elif number and number.digits == digits and not number.flag and not number.censoring:
            signs.append(-1.0 if number.sign else 1.0)
            percents.update([number.suffix == "%"] if "1" in digits else [])
        else:
            return None
        endings.append(f"e{number.exponent}" if number else "")
    if len(percents) > 1:
        return None
    factors = np.array(signs)[_indices(shapes)]
    is_kept = (is_digit | (text == ord(mark))) & np.repeat(factors == factors, np.diff(offsets))
    kept = np.where(text == ord(mark), np.uint8(ord(".")), text)[is_kept]
    bare = _strings(np.append(0, is_kept.cumsum(dtype=np.int32))[offsets].astype(np.int32), kept)
    zero, nothing = _listed(["0", ""])
    whole = pc.binary_join_element_wise(zero, bare, _listed(endings).take(shapes.indices), nothing)
    return factors * _floats(whole.cast(pa.string()).cast(pa.float64()))


def _listed(texts: list[str]) -> Any:
    offsets = np.cumsum([0, *map(len, texts)], dtype=np.int32)
    return _strings(offsets, np.frombuffer("".join(texts).encode("ascii"), np.uint8))


def _strings(offsets: NDArray[np.int32], text: NDArray[np.uint8]) -> Any:
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(text)]
    return pa.Array.from_buffers(pa.binary(), offsets.size - 1, buffers)
