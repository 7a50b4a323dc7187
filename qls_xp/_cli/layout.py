"""Finds the header and the data among a table's first rows, and reads the rest."""

import re
import warnings
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

import qls_xp as qls

from .numbers import Cell, Column, evident_mark, is_missing, is_number
from .request import Choice, Group, Labels, Request, choose, folded, split
from .text import quoted

Row = tuple[int, list[Cell]]  # The line on which it starts, and its cells.

HEAD_ROWS = 300
TOTAL = re.compile(
    r"\W*((grand |sub)?totals?|sum|summe|gesamt|totale?|mean|average)\W*", re.IGNORECASE
)
_DATE = re.compile(r"\s*(\d{1,4}[-/.:]\d|\d{1,2}[ -]\w{3,9}\.?[ -]\d|\w{3,9}\.? \d{1,2}, \d{4})")


class Layout(NamedTuple):
    first_line: int
    headers: list[list[str]]
    numeric: list[int]
    choice: Choice
    likely_mark: str | None


def is_blank(cells: Sequence[Cell]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in cells)


def usual_width(rows: Iterable[Sequence[Cell]]) -> int:
    """Return the commonest number of cells, the later rows' if it is a tie."""
    return Counter(map(len, reversed(list(rows)))).most_common(1)[0][0]


def find_layout(head: Sequence[Row], request: Request) -> Layout:
    head = [row for row in head if not is_blank(row[1])]
    if not head:
        raise ValueError("the file is empty")
    width = usual_width([cells for _, cells in head if any(map(is_number, cells))] or [head[-1][1]])
    kinds = [[_kind(cell) for cell in cells] for _, cells in head]
    usual = [
        _usual_kind([row[index] for row in kinds if len(row) == width]) for index in range(width)
    ]
    start = _first_data_row(head, kinds, usual, request)
    if width == 1:
        start = _under_lone_name(head[:start], request.column)
    last_is_empty = usual[-1] == "missing"
    headers = _headers(head[:start], width, last_is_empty)
    numeric = [index for index, kind in enumerate(usual) if kind == "number"]
    choice = choose(headers, numeric, request)
    cells = [cells for _, cells in head[start:] if len(cells) == width]
    mark = evident_mark(
        row[index] for row in cells for index in numeric if isinstance(row[index], str)
    )
    first_line = head[start][0] if start < len(head) else head[-1][0] + 1
    return Layout(first_line, headers, numeric, choice, mark)


def read_rows(
    rows: Iterable[Row], layout: Layout, request: Request, point_is_usual: bool
) -> list[Group]:
    names, choice = layout.headers[0], layout.choice
    columns = {
        index: Column(names[index].strip() or str(index + 1), request.decimal)
        for index in choice.numbers
    }
    label_codes: dict[str, int] = {}
    codes = array("q")

    def add(line: int, cells: list[Cell]) -> None:
        for index, column in columns.items():
            column.add(line, cells[index])
        if choice.by is not None:
            label = cells[choice.by]
            text = label if isinstance(label, str) else f"{label:.15g}"
            codes.append(label_codes.setdefault(text, len(label_codes)))

    totals: list[Row] = []  # Dropped if they end the table; in its midst, "Total" is a label.
    for line, cells in rows:
        if (
            line < layout.first_line
            or is_blank(cells)
            or cells in layout.headers
            or _is_note(cells, layout)
        ):
            continue
        cells = _fitted_to_header(line, cells, layout)
        if isinstance(cells[0], str) and TOTAL.fullmatch(cells[0]) and len(names) > 1:
            totals.append((line, cells))
            continue
        while totals:
            add(*totals.pop(0))
        add(line, cells)
    for line, _ in totals:
        warnings.warn(
            f"line {line} is a summary row, and was left out", qls.QLSWarning, stacklevel=1
        )
    values = [columns[index].finish(layout.likely_mark, point_is_usual) for index in choice.numbers]
    return split(
        values, None if choice.by is None else Labels(np.asarray(codes), list(label_codes))
    )


def _kind(cell: Cell) -> str:
    if is_missing(cell):
        return "missing"
    return "number" if is_number(cell) else "date" if _DATE.match(str(cell)) else "text"


def _usual_kind(kinds: Sequence[str]) -> str:
    """Judge a column without its first cells if it can be, since they may be headers."""
    for some in (kinds[len(kinds) // 2 :], kinds[1:]):
        counts = Counter(kind for kind in some if kind != "missing")
        if counts:
            return max(("number", "date", "text"), key=lambda kind: counts[kind])
    return "missing"


def _first_data_row(
    head: Sequence[Row], kinds: list[list[str]], usual: list[str], request: Request
) -> int:
    """Any row that may be data is: a bad cell must be an error, never a skipped line."""

    def votes(row: list[str]) -> tuple[int, int]:
        """In the columns of numbers or dates, count the cells that are such, and the text."""
        typed = [
            kind
            for kind, expected in zip(row, usual, strict=False)
            if expected in ("number", "date")
        ]
        return sum(kind in ("number", "date") for kind in typed), typed.count("text")

    def is_all_text(index: int) -> bool:
        return kinds[index] == ["text"] * len(usual)

    def is_header(index: int) -> bool:
        like, unlike = votes(kinds[index])
        if index and len(usual) > 1 and unlike == 1 and all(map(is_all_text, (index - 1, index))):
            return False  # One cell is all that tells a second header from a bad row.
        return not like and (unlike > 0 or (len(usual) > 1 and len(kinds[index]) == 1))

    if request.column is not None and not is_number(request.column):
        wanted = folded(request.column)
        for index, (_, cells) in enumerate(head):
            if len(cells) >= len(usual) - 1 and any(folded(str(cell)) == wanted for cell in cells):
                return next(
                    (later for later in range(index + 1, len(head)) if not is_header(later)),
                    len(head),
                )
    typical = (
        i
        for i, row in enumerate(kinds)
        if len(row) == len(usual) and votes(row)[0] and not votes(row)[1]
    )
    start = next(typical, 1)
    while start > 0 and not is_header(start - 1):
        start -= 1
    if start == 0 and (
        votes(kinds[0])[1]
        or (not votes(kinds[0])[0] and "text" in kinds[0])
        or _is_default_header(head[0][1])
    ):
        return 1  # Names, some of which may be numbers such as years.
    return start


def _is_default_header(cells: list[Cell]) -> bool:
    """As pandas writes above an index and unnamed columns."""
    return len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]


def _headers(rows: Sequence[Row], width: int, last_is_empty: bool) -> list[list[str]]:
    """Return the rows above the data at its width, the one with the most names first."""
    headers = []
    for _, cells in rows if width > 1 else rows[::-1]:
        names = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in cells]
        if len(names) == width - 1 > 1 and not last_is_empty:  # R leaves its row names unnamed.
            names.insert(0, "")
        headers.append([*names, *[""] * width][: max(width, len(names) - is_blank(names[-1:]))])
    headers.sort(key=lambda names: -len({name.strip() for name in names} - {""}))
    return headers or [[""] * width]


def _under_lone_name(rows: Sequence[Row], name: str | None) -> int:
    """In a lone column, text under the name cannot be told from a bad cell, unless it is a unit."""
    texts = [str(cells[0]).strip() for _, cells in rows]
    named = [at for at, text in enumerate(texts) if name and folded(text) == folded(name)]
    start = named[0] + 1 if named else len(rows)
    while not named and start > 1 and rows[start - 1][0] == rows[start - 2][0] + 1:
        if not re.search(r"^#|\d", texts[start - 1]):
            break
        start -= 1
    while start < len(rows) and texts[start].startswith(("(", "[")):
        start += 1
    return start


def _is_note(cells: list[Cell], layout: Layout) -> bool:
    """A comment, an end-of-file mark, or a remark in a first column that is not wanted."""
    first = cells[0]
    if not isinstance(first, str) or not is_blank(cells[1:]):
        return False
    if first.startswith(("# ", "\x1a")):
        return True
    return (
        0 not in (*layout.choice.numbers, layout.choice.by)
        and _kind(first) == "text"
        and len(cells) == 1
        and not any(map(is_number, re.split(r"[;\t|]", first)[1:]))
    )


def _fitted_to_header(line: int, cells: list[Cell], layout: Layout) -> list[Cell]:
    """Some writers drop or add empty cells at the end. Any other misfit could shift a column."""
    width = len(layout.headers[0])
    if len(cells) == width:
        return cells
    numbers_cut = len(cells) <= max(layout.numeric, default=0) and len(cells) > min(
        layout.choice.numbers
    )
    if numbers_cut or not is_blank(cells[width:]):
        raise ValueError(
            f"line {line} has {len(cells)} cells where the table has {width}: "
            f"{quoted(' | '.join(map(str, cells)))}. Mend it, or pass --delimiter"
        )
    return [*cells, *[""] * width][:width]
