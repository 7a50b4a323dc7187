"""Tells a table's data from the rest of its rows, and reads columns from them."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ...runtime.errors import warn
from ...runtime.text import quoted
from ..table import ReadOptions
from .columns import ColumnReader, Numbers
from .layout import Layout, Row, as_name, is_blank, is_comment, kind_of
from .numbers import Cell, is_number

SUMMARY = re.compile(
    r"\W*(((grand |sub-?)?totals?|totale|summe|gesamt|average|mittelwert|moyenne)( .{0,30})?"
    r"|sum|avg|mean|median|std?\.? ?dev\w*|standard (deviation|error)|std|sd|var(iance)?"
    r"|count|n|m(in|ax)(imum)?|range|overall)\W*",
    re.IGNORECASE,
)


def read_columns(
    rows: Iterable[Row],
    layout: Layout,
    numbers: Sequence[int],
    keys: Sequence[int],
    options: ReadOptions,
    point_is_usual: bool,
) -> tuple[list[Numbers], list[NDArray]]:
    names = layout.headers[0]
    readers = [(at, ColumnReader(names[at].strip() or str(at + 1), options)) for at in numbers]
    labels: list[list[Cell]] = [[] for _ in keys]
    distinct: dict[Cell, Cell] = {}
    if not layout.is_plain:
        rows = _without_summaries(_data_rows(rows, layout, numbers, keys), layout)
    for line, cells in rows:
        for index, reader in readers:
            reader.add(line, cells[index])
        for index, found in zip(keys, labels, strict=True):
            found.append(distinct.setdefault(cells[index], as_name(cells[index]).strip()))
    columns = [reader.finish(layout.likely_mark, point_is_usual) for _, reader in readers]
    return columns, [np.fromiter(found, object) for found in labels]


def _data_rows(
    rows: Iterable[Row], layout: Layout, numbers: Sequence[int], keys: Sequence[int]
) -> Iterator[Row]:
    """Leave out blank rows, comments and notes, and stop at a second table."""
    width, wanted = len(layout.headers[0]), {*numbers, *keys}
    after_gap, title, second, commented = False, None, 0, []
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
                    f"for the second, pass skip={second - 1}"
                )
                break
            second = second or line  # Unless it is a footnote, and nothing follows.
        else:
            if title and after_gap:
                text = quoted(as_name(title[1][0]))
                warn(f"line {title[0]}, {text}, interrupts the table; later rows were read too")
            after_gap, title = False, None
            yield line, cells if len(cells) == width else _fitted(line, cells, layout, numbers)
    if commented:
        warn(
            f"{len(commented):,} rows are commented out, from line {commented[0]}, "
            "and were left out"
        )


def _without_summaries(rows: Iterable[Row], layout: Layout) -> Iterator[Row]:
    """Drop such rows as Total and Mean from the end. In the table's midst they are labels."""
    held: list[Row] = []
    labels: set[Cell] = set()
    has_labels = len(layout.headers[0]) > 1
    for row in rows:
        label = row[1][0] or row[1][has_labels]
        if (
            has_labels
            and isinstance(label, str)
            and label not in labels
            and SUMMARY.fullmatch(label)
        ):
            held.append(row)
            continue
        if held:
            labels.update(cells[0] or cells[1] for _, cells in held)
            yield from held
            held = []
        yield row
    if len(held) == 1:
        warn(f"line {held[0][0]} is a summary row, and was left out")
    elif held:
        warn(f"lines {held[0][0]} to {held[-1][0]} are summary rows, and were left out")


def _is_header(cells: list[Cell], layout: Layout) -> bool:
    kinds = [kind_of(cell) for cell in cells]
    under_numbers = [kinds[index] for index in layout.numeric if index < len(cells)]
    return (
        kinds.count("text") > (len(cells) > 1 and bool(cells[0])) and "number" not in under_numbers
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
        raise ValueError(
            f"line {line} has {len(cells)} cells where the table has {width}: "
            f"{quoted(' | '.join(map(str, cells)))}. Mend it, or pass delimiter="
        )
    return [*cells, *[""] * width][:width]
