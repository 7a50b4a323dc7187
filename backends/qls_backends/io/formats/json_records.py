"""JSON and JSON Lines."""

import io
import itertools
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from ..files import File
from ..table import ReadOptions
from ..text.dialect import find_encoding, lines_of
from ..text.layout import Layout, Row, kind_of
from ..text.numbers import Cell, evident_mark
from ..text.parsed import ParsedTable

SIGNATURES = ()
LARGEST_DOCUMENT = 1 << 28
MAX_DEPTH = 8
HEAD_RECORDS = 1000
_START = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|(-?\d[\d.eE+-]*|null|NaN)\s*[,\]]))')


def recognises(file: File, start: bytes) -> bool:
    return bool(
        _START.match(start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1"))
    )


class JsonTable(ParsedTable):
    """A record's number stands for its line. Nested names are joined by dots."""

    def __init__(self, file: File, options: ReadOptions) -> None:
        """Tell a document from lines of records, and take the columns from the first records."""
        self._opened = file.unpacked
        with file.unpacked() as stream:
            start = stream.read(1 << 21)
        self._encoding = find_encoding(start, options)[0]
        first, *others = start.decode(self._encoding, "replace").strip().split("\n", 1)
        self._document = None
        if not (
            others and first.rstrip().endswith(("}", "]")) and others[0].lstrip()[0] == first[0]
        ):
            self._document = self._whole_document()
        head = [record for _, record in itertools.islice(self._records(), HEAD_RECORDS)]
        names = list(dict.fromkeys(name for record in head for name in record))
        if not names:
            raise ValueError("the file is empty")
        columns = [[record[name] for record in head if name in record] for name in names]
        numeric = [
            at
            for at, cells in enumerate(columns)
            if {*map(kind_of, cells)} - {"missing"} == {"number"}
        ]
        mark = evident_mark(cell for at in numeric for cell in columns[at] if isinstance(cell, str))
        super().__init__(Layout(1, [names], numeric, mark, is_plain=True), options)

    def all_rows(self) -> Iterable[Row]:
        names = self.headers[0]
        return (
            (line, [record.get(name, "") for name in names]) for line, record in self._records()
        )

    def _records(self) -> Iterator[tuple[int, dict[str, Cell]]]:
        if self._document is not None:
            yield from enumerate(map(_flattened, self._document), 1)
            return
        with self._opened() as stream, io.TextIOWrapper(stream, self._encoding) as text:
            for number, line in enumerate(lines_of(text), 1):
                if line.strip():
                    yield number, _flattened(_loaded(line, f"line {number}"))

    def _whole_document(self) -> list[Any]:
        with self._opened() as stream:
            data = stream.read(LARGEST_DOCUMENT + 1)
        if len(data) > LARGEST_DOCUMENT:
            raise ValueError("it is past the limit of 256 MB for one JSON document; use JSON Lines")
        return _records_in(_loaded(data.decode(self._encoding), "it"))


open_table = JsonTable


def _loaded(text: str, place: str) -> Any:
    try:
        return json.loads(
            text, parse_int=lambda digits: float(digits) if len(digits) < 16 else digits
        )
    except RecursionError:
        raise _too_deep() from None
    except json.JSONDecodeError as error:
        raise ValueError(f"{place} is not valid JSON: {error}") from None


def _too_deep() -> ValueError:
    return ValueError(f"it is nested more than {MAX_DEPTH} deep, which is the limit")


def _records_in(document: Any, depth: int = 0) -> list[Any]:
    """Take a list of records, named columns, the forms that pandas writes, or one wrapped up."""
    if depth > MAX_DEPTH:
        raise _too_deep()
    if isinstance(document, list):
        has_header = bool(document) and _is_header(document[0])
        return (
            _records_in({"columns": document[0], "data": document[1:]}) if has_header else document
        )
    lists = {name: part for name, part in document.items() if isinstance(part, list) and part}
    dicts = {name: part for name, part in document.items() if isinstance(part, dict) and part}
    records = _in_lists(lists) if lists else _in_dicts(dicts, depth) if dicts else None
    if records is not None:
        return records
    if not lists and not dicts and len(document) > 1:
        return list(document.values())
    raise ValueError("it is JSON, but not one table: a list of records, or columns of one length")


def _is_header(row: Any) -> bool:
    return isinstance(row, list) and all(isinstance(c, str) and kind_of(c) == "text" for c in row)


def _in_lists(lists: dict[str, list[Any]]) -> list[Any] | None:
    """Return the records that an object of lists holds, by rows or by columns."""
    names = lists.get("columns", [])
    rows = lists.get("data", [])
    if names and rows and all(isinstance(row, list) and len(row) == len(names) for row in rows):
        return [dict(zip(map(str, names), row, strict=True)) for row in rows]
    tables = [part for part in lists.values() if isinstance(part[0], dict | list)]
    if len(tables) == 1:
        return _records_in(tables[0])
    if not tables and len({*map(len, lists.values())}) == 1:
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    return None


def _in_dicts(dicts: dict[str, dict[str, Any]], depth: int) -> list[Any] | None:
    """Return the records that an object of objects holds, by rows or by columns."""
    first, *others = dicts.values()
    if not others and any(isinstance(value, list | dict) for value in first.values()):
        return _records_in(first, depth + 1)
    # pandas writes by column unless it is told otherwise, and a column's name may be a number.
    is_by_column = all(name.isdecimal() for name in first) or len(first) > max(20, len(dicts))
    if all(name.isdecimal() for name in dicts) and not is_by_column:
        return list(dicts.values())
    if all(list(column) == list(first) for column in others):
        return [{name: column[row] for name, column in dicts.items()} for row in first]
    return None


def _flattened(record: Any, prefix: str = "", depth: int = 0) -> dict[str, Cell]:
    """Return a nested record as cells, whose names are joined by dots."""
    if depth > MAX_DEPTH:
        raise _too_deep()
    if isinstance(record, list):
        record = {str(number): value for number, value in enumerate(record, 1)}
    if not isinstance(record, dict):
        record = {"value": record}
    flat: dict[str, Cell] = {}
    for name, value in record.items():
        if isinstance(value, dict | list):
            flat |= _flattened(value, f"{prefix}{name}.", depth + 1)
        else:
            flat[prefix + name] = (
                value if type(value) is float else "" if value is None else str(value)
            )
    return flat
