"""Tells a table's data from the rest of its rows, and reads columns from them."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ...runtime.cures import Cure
from ...runtime.errors import warn
from ...runtime.text import quoted
from ..table import ReadOptions
from .columns import ColumnReader, Numbers
from .layout import Layout, Row, as_name, is_blank, is_comment, kind_of
from .numbers import Cell, evident_mark, is_number, parse

SUMMARY = re.compile(
    r"\W*(((grand |sub-?)?totals?|totale|summe|gesamt|average|mittelwert|moyenne)( .{0,30})?"
    r"|sum|avg|mean|median|std?\.? ?dev\w*|standard (deviation|error)|std|sd|var(iance)?"
    r"|count|n|m(in|ax)(imum)?|range|overall)\W*",
    re.IGNORECASE,
)
NOTE_LINES = 3  # A row that does not fit may be a note above the table, if it is among the first.
QUALIFIED = re.compile(r"\W*(totals?|totale|average) \W*\w.*", re.IGNORECASE)  # Perhaps a name.
ORDINARY = re.compile(r"\W*(n|count|range|var|sd|min|max)\W*", re.IGNORECASE)  # Also as data.


def read_columns(
    rows: Iterable[Row],
    layout: Layout,
    numbers: Sequence[int],
    keys: Sequence[int],
    options: ReadOptions,
    point_is_usual: bool,
) -> tuple[list[Numbers], list[NDArray]]:
    """Parse some columns as numbers and some as keys, cell by cell."""
    names = layout.headers[0]
    readers = [(at, ColumnReader(names[at].strip() or str(at + 1), options)) for at in numbers]
    labels: list[list[Cell]] = [[] for _ in keys]
    distinct: dict[Cell, Cell] = {}
    if not layout.is_plain:
        rows = _without_summaries(_data_rows(rows, layout, numbers, keys), layout, numbers[:1])
    for line, cells in rows:
        for index, reader in readers:
            reader.add(line, cells[index])
        for index, label_column in zip(keys, labels, strict=True):
            label_column.append(distinct.setdefault(cells[index], as_name(cells[index]).strip()))
    columns = [reader.finish(layout.likely_mark, point_is_usual) for _, reader in readers]
    return columns, [np.fromiter(label_column, object) for label_column in labels]


def _data_rows(
    rows: Iterable[Row], layout: Layout, numbers: Sequence[int], keys: Sequence[int]
) -> Iterator[Row]:
    """Leave out blank rows, comments and notes, and stop at a second table."""
    width = len(layout.headers[0])
    wanted = {*numbers, *keys}
    after_gap = False
    title = None
    second = 0
    commented = []
    remarks = []
    prose = list[int]()
    for line, cells in rows:
        if line < layout.first_line:
            continue
        if is_blank(cells):
            after_gap = True
        elif layout.has_comments and is_comment(cells):
            if len(cells) >= width and sum(map(is_number, cells)) >= len(layout.numeric) - 1:
                commented.append(line)
        elif _is_note(cells, wanted, after_gap and width > 1):
            title = title or (line, cells)
        elif (
            after_gap
            and not second
            and _is_prose(cells, layout)
            and (prose or len(cells) > width + 2)
        ):
            prose.append(line)
        elif cells in layout.headers and not (title or second):  # Files were joined, or pages.
            if after_gap:
                warn(f"the header comes again on line {line}; the rows under both were read")
        elif (
            second
            or cells in layout.headers
            or ((after_gap or title) and _is_header(cells, layout))
        ):
            if second and any(map(is_number, cells)):
                warn(
                    f"a second table starts on line {second}, and only the first was read; "
                    f"for the second, pass {Cure('skip', second - 1)}"
                )
                break
            second = second or line  # Unless it is a footnote, and nothing follows.
        else:
            if title and after_gap:
                text = quoted(as_name(title[1][0]))
                warn(f"line {title[0]}, {text}, interrupts the table; later rows were read too")
            after_gap = False
            title = None
            if _has_remark(cells, layout):
                remarks.append(line)
                cells = cells[:width]
            if any(map(_holds_rows, cells)):
                warn(
                    f"line {line} opens a quote that takes in the rows after it; if it is a stray "
                    "one, remove it"
                )
            yield line, cells if len(cells) == width else _fitted(line, cells, layout, numbers)
    if remarks:
        warn(
            f"{len(remarks):,} rows end in a remark, from line {remarks[0]}, and were read without "
            "it"
        )
    if prose:
        warn(f"line {prose[0]} starts a note under the table, which was left out")
    if commented:
        warn(
            f"{len(commented):,} rows are commented out, from line {commented[0]}, "
            "and were left out"
        )


def _without_summaries(rows: Iterable[Row], layout: Layout, judged: Sequence[int]) -> Iterator[Row]:
    """Drop such rows as Total and Mean from the end, with any notes under them.

    A word that labels several rows, or a row in the table's midst, is data. So is a row such as
    Total Energies, if its number in the ``judged`` column sums up nothing.
    """
    held: list[Row] = []
    labels: set[Cell] = set()
    has_labels = len(layout.headers[0]) > 1
    count = 0
    above: list[Cell] = []
    for row in rows:
        label = row[1][0] or row[1][has_labels]
        is_summary = (
            has_labels
            and isinstance(label, str)
            and label not in labels
            and SUMMARY.fullmatch(label)
        )
        is_repeat = any(label == (cells[0] or cells[1]) for _, cells in held)
        if (is_summary and not is_repeat) or (
            held and len(held) < 50 and not any(map(is_number, row[1]))
        ):
            held.append(row)
            continue
        labels.update(cells[0] or cells[1] for _, cells in held)
        yield from (*held, row)
        count = count + len(held) + 1
        above += (cells[place] for _, cells in (*held, row) for place in judged)
        held = []
    if not held:
        return
    first, cells = held[0]
    last = held[-1][0]
    is_alone = not any(
        map(is_number, (cell for _, later_cells in held[1:] for cell in later_cells))
    )
    label = str(cells[0] or cells[1])
    is_ordinary = ORDINARY.fullmatch(label) and count not in (parse(cell, ".") for cell in cells)
    is_name = judged and QUALIFIED.fullmatch(label) and not _sums_up(cells[judged[0]], above)
    if is_alone and (is_ordinary or is_name):
        warn(f"line {first} is labelled {quoted(str(cells[0] or cells[1]))}, and was read as data")
        yield held[0]
    elif first == last:
        warn(f"line {first} is a summary row, and was left out")
    else:
        warn(f"lines {first} to {last} are summary rows, and were left out")


def _sums_up(cell: Cell, above: list[Cell]) -> bool:
    """Whether a cell is about the sum or the mean of those above it, or is no number at all."""
    mark = evident_mark([cell, *above[:200]]) or "."
    value = parse(cell, mark)
    numbers = [
        number for one in above if (number := parse(one, mark)) is not None and number == number
    ]
    if value is None or not numbers:
        return True
    return any(
        math.isclose(value, sum(numbers) / count, rel_tol=0.01) for count in (1, len(numbers))
    )


def _is_header(cells: list[Cell], layout: Layout) -> bool:
    kinds = [kind_of(cell) for cell in cells]
    under_numbers = [kinds[index] for index in layout.numeric if index < len(cells)]
    return (
        kinds.count("text") > (len(cells) > 1 and bool(cells[0])) and "number" not in under_numbers
    )


def _is_prose(cells: list[Cell], layout: Layout) -> bool:
    """Whether words stand where the table has numbers, in a row of another width."""
    kinds = [kind_of(cell) for cell in cells]
    has_words = any(kinds[index] == "text" for index in layout.numeric if index < len(cells))
    return (
        has_words
        and kinds.count("number") <= 1
        and (len(cells) != len(layout.headers[0]) or "number" in kinds)
    )


def _has_remark(cells: list[Cell], layout: Layout) -> bool:
    """Words after a whole row shift no column."""
    width = len(layout.headers[0])
    if len(cells) <= width or width - 1 not in layout.numeric or is_blank(cells[width:]):
        return False
    is_whole = all(kind_of(cells[index]) in ("number", "missing") for index in layout.numeric)
    return is_whole and kind_of(cells[width]) == "text"


def _holds_rows(cell: Cell) -> bool:
    if not isinstance(cell, str) or "\n" not in cell:
        return False
    return all(
        any(map(is_number, re.split(r"[,;\t|]", line)[1:])) for line in cell.split("\n")[:-1]
    )


def _is_note(cells: list[Cell], wanted: set[int], after_gap: bool) -> bool:
    """A remark in a first column that is not wanted, or after a gap."""
    first = cells[0]
    if not isinstance(first, str) or (len(cells) > 1 and not (after_gap and is_blank(cells[1:]))):
        return False
    if (0 in wanted and not after_gap) or kind_of(first) != "text":
        return False
    return not any(map(is_number, re.split(r"[;\t|]", first)[1:]))


def _fitted(line: int, cells: list[Cell], layout: Layout, numbers: Sequence[int]) -> list[Cell]:
    """Some writers drop or add empty cells at the end. Any other misfit could shift a column."""
    width = len(layout.headers[0])
    numbers_cut = min(numbers, default=0) < len(cells) <= max(layout.numeric, default=0)
    if numbers_cut or not is_blank(cells[width:]):
        is_near_top = line < layout.first_line + NOTE_LINES
        skip = f"If the table starts after it, pass {Cure('skip', line)}. " if is_near_top else ""
        raise ValueError(
            f"line {line} has {len(cells)} cells where the table has {width}: "
            f"{quoted(' | '.join(map(str, cells)))}. {skip}Mend it, or pass {Cure('delimiter')}"
        )
    return [*cells, *[""] * width][:width]
