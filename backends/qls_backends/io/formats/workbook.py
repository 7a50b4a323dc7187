"""Excel and OpenDocument workbooks."""

import datetime
from collections.abc import Iterable
from typing import Any

from ...runtime.cures import Cure
from ...runtime.errors import warn
from ...runtime.lazy import LazyModule
from ...runtime.text import folded, quoted
from ..files import ZIP, File
from ..table import ReadOptions, listed
from ..text.layout import HEAD_ROWS, Row, as_name, find_layout
from ..text.numbers import Cell, is_number
from ..text.parsed import ParsedTable

calamine = LazyModule("python_calamine")
SIGNATURES = (ZIP, b"\xd0\xcf\x11\xe0")
FEWEST_ROWS = 5  # With numbers, for a sheet to be more than a cover.


def recognises(file: File, start: bytes) -> bool:
    return start.startswith(SIGNATURES)


class WorkbookTable(ParsedTable):
    def __init__(self, file: File, options: ReadOptions) -> None:
        try:
            with file.local().open() as stream:
                self._rows = _chosen_sheet(calamine.CalamineWorkbook.from_filelike(stream), options)
        except calamine.CalamineError as error:
            raise ValueError(f"this is not a workbook that can be read ({error})") from None
        super().__init__(find_layout(self._rows[: 2 * HEAD_ROWS], options), options)

    def all_rows(self) -> Iterable[Row]:
        return self._rows


open_table = WorkbookTable


def _chosen_sheet(workbook: Any, options: ReadOptions) -> list[Row]:
    """Return the first sheet that is a table, and has the wanted name if any sheet has."""
    names = workbook.sheet_names
    if options.sheet is not None and options.sheet not in names:
        raise ValueError(
            f"there is no sheet {quoted(options.sheet)}; the sheets are {listed(names)}"
        )
    sheets = []
    for name in [options.sheet] if options.sheet else names:
        sheet = workbook.get_sheet_by_name(name)
        head = (
            [[*map(_cell, row)] for row in sheet.to_python(nrows=2 * HEAD_ROWS)]
            if sheet.height
            else []
        )
        texts = {folded(as_name(cell)) for row in head for cell in row}
        has_name = bool(options.names) and folded(options.names[0]) in texts
        rows = min(FEWEST_ROWS, sum(any(map(is_number, row)) for row in head))
        sheets.append(((rows > 1 and has_name, rows, bool(head)), name))
    merit, name = max(sheets, key=lambda sheet: sheet[0])
    if merit[1] == FEWEST_ROWS and sum(other_merit == merit for other_merit, _ in sheets) > 1:
        warn(
            f"several sheets hold such a table, and {quoted(name)} was read; "
            f"{Cure('sheet')} picks another"
        )
    sheet = workbook.get_sheet_by_name(name)
    cells = sheet.to_python(skip_empty_area=False) if merit[2] else []
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():  # A label for several rows.
        if (
            top < len(cells)
            and left < len(cells[top])
            and (left == 0 or isinstance(cells[top][left], str))
        ):
            for row in cells[top + 1 : bottom + 1]:
                row[left] = cells[top][left] if any(is_number(_cell(cell)) for cell in row) else ""
    return [(line, [*map(_cell, row)]) for line, row in enumerate(cells, 1) if line > options.skip]


def _cell(value: Any) -> Cell:
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    return float(value) if type(value) in (int, float) else str(value)
