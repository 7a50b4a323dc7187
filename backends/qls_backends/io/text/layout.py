"""Finds the header and the data among a table's first rows."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from ...runtime.errors import warn
from ...runtime.text import folded
from ..table import ReadOptions
from .numbers import Cell, evident_mark, is_missing, is_not_detected, is_number, plain_value

Row = tuple[int, list[Cell]]  # The line on which it starts, and its cells.

HEAD_ROWS = 300
HEAD_CELLS = 30_000
COMMENT = re.compile(r"\s*(#(?!N/A|NV|DIV|VALUE|REF|NAME|NUM|NULL)+|//|%(?!$)|\x1a)\s*")
_SECTION = re.compile(r"\s*\[[^]]+\]\s*")
_CODE = re.compile(r"-9{2,}([.,])0+\b")  # For a missing value. It shows the decimal mark.
_DATE = re.compile(r"\s*(\d{1,4}[-/.:]\d|\d{1,2}[ -]\w{3,9}\.?[ -]\d|\w{3,9}\.? \d{1,2}, \d{4})")


class Layout(NamedTuple):
    first_line: int
    headers: list[list[str]]
    numeric: list[int]
    likely_mark: str | None = None
    has_comments: bool = False  # Whether a row that starts with a comment mark is one.
    is_plain: bool = False  # Whether every row is data, as in JSON.


def is_blank(cells: Sequence[Cell]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in cells)


def is_comment(cells: Sequence[Cell]) -> bool:
    return isinstance(cells[0], str) and bool(cells[0] == "%" or COMMENT.match(cells[0]))


def usual_width(rows: Iterable[Sequence[Cell]]) -> int:
    """Return the commonest number of cells, the later rows' if it is a tie."""
    return Counter(map(len, reversed(list(rows)))).most_common(1)[0][0]


def kind_of(cell: Cell) -> str:
    if is_missing(cell):
        return "missing"
    if is_number(cell) or is_not_detected(cell):
        return "number"
    return "date" if _DATE.match(str(cell)) else "text"


def as_name(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def find_layout(
    head: Sequence[Row], options: ReadOptions, is_quoted: Callable[[int], bool] | None = None
) -> Layout:
    """``is_quoted`` says whether a line starts with a quote."""
    head = [row for row in head if not is_blank(row[1])]
    if not head:
        raise ValueError("the file is empty")
    # Labels such as #1 on every row are no comments.
    has_comments = not all(is_comment(cells) for _, cells in head[-5:]) or not any(
        is_number(cell) for cell in head[-1][1][1:]
    )
    named = _row_with_name(head, options)
    body = head if named is None else _first_table(head[named + 1 :]) or head[named:]
    body = [row for row in body if not (has_comments and is_comment(row[1]))] or head[-1:]
    body = (
        body[: max(8, min(HEAD_ROWS, HEAD_CELLS // len(body[-1][1])))]
        if named is not None
        else body
    )
    width = usual_width([cells for _, cells in body if any(map(is_number, cells))] or [body[-1][1]])
    full = [cells for _, cells in body if len(cells) == width][-max(8, HEAD_CELLS // width) :]
    codes = {code.strip().lower() for code in options.missing}

    def kinds_of(cells: list[Cell]) -> list[str]:
        return [
            "missing" if as_name(cell).strip().lower() in codes else kind_of(cell) for cell in cells
        ]

    usual = [_usual_kind(column) for column in zip(*map(kinds_of, full), strict=True)]
    rows = _Rows(head, kinds_of, usual, has_comments)
    start = rows.first_data_row() if named is None else rows.first_after(named)
    if width == 1:
        start = _under_lone_name(head[:start], options.names)
    data = [cells for _, cells in head[start:] if len(cells) == width][: len(full)]
    first_line = head[start][0] if start < len(head) else head[-1][0] + 1
    above = head[:start] if named is None else head[max(0, named - 2) : start]
    if named is None and width > 1:  # What lies before a line such as [Values] is another section.
        titles = [
            at
            for at, (_, cells) in enumerate(above)
            if len(cells) == 1 and _SECTION.fullmatch(str(cells[0]))
        ]
        above = above[titles[-1] + 1 :] if titles else above
    main = None if named is None else head[named]
    quoted_rows = bool(is_quoted and is_quoted(first_line))
    headers = _headers(above, main, usual, data, quoted_rows)
    numeric = [index for index, kind in enumerate(usual) if kind == "number"]
    cells = (row[index] for row in data for index in numeric)
    mark = evident_mark(cell for cell in cells if isinstance(cell, str))
    if code := _CODE.search(" ".join(as_name(cell) for _, row in head[:start] for cell in row)):
        mark = mark or code[1]
    return Layout(first_line, headers, numeric, mark, has_comments)


def _uncommented(cells: list[Cell]) -> list[Cell]:
    """A header may stand behind a comment mark."""
    if not is_comment(cells):
        return cells
    first = COMMENT.sub("", str(cells[0]), count=1).lstrip("#%")
    return [first, *cells[1:]] if first else cells[1:]


def _row_with_name(head: Sequence[Row], options: ReadOptions) -> int | None:
    """Return the first row that holds the wanted name, above numbers in about as many cells."""
    if not options.names:
        return None
    wanted = folded(options.names[0])
    for index, (_, cells) in enumerate(head):
        names = [folded(as_name(cell)) for cell in (*cells, *_uncommented(cells)[:1])]
        if wanted not in names:
            continue
        below = [row for _, row in head[index + 1 :] if not is_comment(row)][:12]
        below = [row for row in below if any(map(is_number, row))]
        if is_number(wanted):  # A column's number, unless there are not so many; or a value.
            is_count = wanted.isdecimal() and int(wanted) <= len(cells)
            earlier = (row for _, row in head[:index] if len(row) == len(cells))
            if is_count or any(any(map(is_number, row)) for row in earlier):
                return None
        width = usual_width(below) if below else len(cells)
        is_prose = is_comment(cells) and (
            len(_uncommented(cells)) != width
            or any(
                is_comment(row) and wanted in map(folded, map(as_name, _uncommented(row)))
                for _, row in head[index + 1 : index + 200]
            )
        )
        if len(cells) >= width - 1 and not is_prose and (width > 1 or len(cells) <= 2):
            return index
    return None


def _first_table(rows: Sequence[Row]) -> Sequence[Row]:
    """Stop where, after some numbers, a gap is followed by a row without any."""
    numbers = 0
    for index, ((before, _), (line, cells)) in enumerate(itertools.pairwise(rows), 1):
        has_numbers = any(map(is_number, cells))
        if numbers > 1 and line > before + 1 and not has_numbers:
            return rows[:index]
        numbers += has_numbers
    return rows


def _usual_kind(kinds: Sequence[str]) -> str:
    """Judge a column without its first cells if it can be, since they may be headers."""
    for some in (kinds[len(kinds) // 2 :], kinds[1:]):
        counts = Counter(kind for kind in some if kind != "missing")
        if counts:
            return max(("number", "date", "text"), key=lambda kind: counts[kind])
    return "missing"


class _Rows(NamedTuple):
    """Any row that may be data is: a bad cell must be an error, never a skipped line."""

    head: Sequence[Row]
    kinds_of: Callable[[list[Cell]], list[str]]
    usual: list[str]
    has_comments: bool

    def kinds(self, index: int) -> list[str]:
        return self.kinds_of(self.head[index][1])

    def votes(self, index: int) -> tuple[int, int]:
        """In the columns of numbers or dates, count the cells that are such, and the text."""
        pairs = zip(self.kinds(index), self.usual, strict=False)
        typed = [kind for kind, expected in pairs if expected in ("number", "date")]
        return sum(kind in ("number", "date") for kind in typed), typed.count("text")

    def is_header(self, index: int) -> bool:
        cells = self.head[index][1]
        width = len(self.usual)
        if (self.has_comments and is_comment(cells)) or _are_units(cells):
            return True
        like, unlike = self.votes(index)
        all_text = index and self.kinds(index - 1) == self.kinds(index) == ["text"] * width
        if all_text and width > 1 and unlike == 1:
            return False  # One cell is all that tells a second header from a bad row.
        return not like and (unlike > 0 or (width > 1 and len(cells) == 1))

    def first_after(self, header: int) -> int:
        later = range(header + 1, len(self.head))
        return next((index for index in later if not self.is_header(index)), len(self.head))

    def first_data_row(self) -> int:
        """Return the first row that looks like those after it, and not like a header."""

        def is_typical(index: int) -> bool:
            like, unlike = self.votes(index)
            is_full = len(self.head[index][1]) == len(self.usual)
            return is_full and like > 0 and not unlike and not self.is_header(index)

        start = next(filter(is_typical, range(len(self.head))), 1)
        if start + 1 < len(self.head) and _are_years(*(c for _, c in self.head[start : start + 2])):
            return self.first_after(start)
        while start > 0 and not self.is_header(start - 1):
            start -= 1
        like, unlike = self.votes(0)
        has_names = unlike or (not like and "text" in self.kinds(0))
        return 1 if start == 0 and (has_names or _is_default_header(self.head[0][1])) else start


def _are_units(cells: list[Cell]) -> bool:
    """Such as (m) or [kg], a rule of dashes, or the formats of a USGS table."""
    texts = [text for cell in cells if (text := as_name(cell).strip())]
    patterns = (r"[(\[][^\d].*[)\]]", r"\d+[snd]", r"[-=_+ ]{4,}")
    return any(all(re.fullmatch(pattern, text) for text in texts) for pattern in patterns)


def _are_years(cells: list[Cell], following: list[Cell]) -> bool:
    def has_years(row: list[Cell]) -> bool:
        years = [year for cell in row if (year := plain_value(cell, ".")) is not None]
        steps = {after - before for before, after in itertools.pairwise(years)}
        is_regular = len(steps) == 1 or all(0 < step <= 10 for step in steps)
        return len(years) > 1 and is_regular and all(y in range(1700, 2200) for y in years)

    return has_years(cells) and not has_years(following)


def _is_default_header(cells: list[Cell]) -> bool:
    """As pandas writes above unnamed columns, after an index or not."""
    counted = [str(number) for number in range(len(cells))]
    return len(cells) > 1 and (
        cells == ["", *counted[:-1]] or (len(cells) > 2 and cells == counted)
    )


def _headers(
    rows: Sequence[Row], main: Row | None, usual: list[str], data: list[list[Cell]], quoted: bool
) -> list[list[str]]:
    """Return the rows above the data at its width, the main one first."""
    width = len(usual)
    header_rows = []
    for row in reversed(rows[-6:] if main is None or main in rows[-6:] else [main, *rows[-5:]]):
        line, cells = row
        bare = _uncommented(cells)
        if is_comment(cells) and len(bare) != width and len(cells) != width:
            continue
        names = [as_name(cell) for cell in (bare if len(bare) >= width else cells)]
        while len(names) > width and not names[-1].strip():
            names.pop()
        is_prose = is_comment(cells) and any(name.endswith(":") for name in names)
        if width > 1 and len(names) < width - 1 and row != main:
            continue
        if not is_prose and (not is_comment(cells) or row in (main, rows[-1])):
            distinct = len({name.strip() for name in names} - {""})
            header_rows.append(
                (
                    row != main,
                    _are_units(cells),
                    is_comment(cells),
                    -distinct,
                    line if width > 1 else -line,
                    names,
                )
            )
    if not header_rows:
        return [[""] * width]
    *_, line, names = min(header_rows)
    if len(names) == width - 1 and usual[-1] != "missing":
        names = _with_one_unnamed(names, line, data, quoted)
    others = [other for *_, other in sorted(header_rows)[1:] if len(other) == width]
    return [[*names, *[""] * (width - len(names))], *others]


def _with_one_unnamed(
    names: list[str], line: int, data: list[list[Cell]], quoted: bool
) -> list[str]:
    """R leaves its row names unnamed, and quotes them. Other writers leave out the last name."""
    firsts = [as_name(cells[0]) for cells in data]
    is_index = all(text.isdecimal() for text in firsts) or not any(map(is_number, firsts))
    if quoted and is_index:
        return ["", *names]
    is_first = is_index and len(set(firsts)) == len(firsts)
    warn(
        f"line {line} has one name too few, so the {'first' if is_first else 'last'} column is "
        "taken as the unnamed one; if it is not, give the column's number in place of its name"
    )
    return ["", *names] if is_first else [*names, ""]


def _under_lone_name(rows: Sequence[Row], names: Sequence[str]) -> int:
    """In a lone column, text under the name cannot be told from a bad cell, unless it is a unit."""
    texts = [as_name(cells[0]).strip() for _, cells in rows]
    named = [at for at, text in enumerate(texts) if names and folded(text) == folded(names[0])]
    start = named[0] + 1 if named else len(rows)
    while not named and start > 1 and rows[start - 1][0] == rows[start - 2][0] + 1:
        if is_comment(rows[start - 1][1]) or not re.search(r"^#|\d", texts[start - 1]):
            break
        start -= 1
    while start < len(rows) and (_are_units(rows[start][1]) or is_comment(rows[start][1])):
        start += 1
    return start
