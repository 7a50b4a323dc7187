"""Numbers as people write them. A column has one decimal mark, which its cells must settle."""

import math
import re
from array import array
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from .text import quoted

Cell = str | float  # A workbook's numbers arrive as numbers.

MARKS = (".", ",")
MISSING = {"", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "?", "\\n", "#n/a", "#nv", "<na>"}
MISSING |= {"na", "n/a", "n.a.", "nan", "-nan", "null", "none", "missing"}

_CURRENCY = (
    r"(?:[A-Z]{0,3}\$|[£¤¥\u20a0-\u20c0\uffe1\uffe5円元]"
    r"|USD|EUR|GBP|CHF|JPY|CAD|AUD|[SDN][EKO]K|kr\.?|zł|Kč)"
)
_DRESSED = re.compile(
    rf"(?P<open>\()?\s*(?P<sign>[-+])?\s*(?:{_CURRENCY}\s*)?(?P<inner>[-+(])?"
    rf"(?P<digits>[\d.,](?:[\d.,' ]*[\d.,])?)(?:[eEdD](?P<exponent>[-+]?\d+))?"
    rf"(?P<after>-)?\s*(?P<early>\))?\s*{_CURRENCY}?\s*(?P<close>\))?"
)
_DIGITS = {
    mark: re.compile(
        # Groups of three, or Indian groups of two before the last.
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[{other}' ])"
        r"(?:(?:\d{3}(?P=gap))*|(?:\d\d(?P=gap))*)\d{3})"
        rf"(?:[{mark}](?P<fraction>\d*))?"
    )
    for mark, other in (MARKS, MARKS[::-1])
}
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2013\uff0d", "-")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | dict.fromkeys("\u200b\u200e\u200f\ufeff", "")
    | {"\u2019": "'", "\uff0e": ".", "\uff0c": ","}
)
_LONGEST = 400


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.strip().lower() in MISSING


def parse(cell: Cell, mark: str) -> float | None:
    """Return the cell's value if it is a number with that decimal mark."""
    if not isinstance(cell, str):
        return cell
    if "_" not in cell and (mark == "." or "." not in cell):
        try:
            return float(cell.replace(mark, "."))
        except ValueError:
            pass
    # Spreadsheets write '12 and ="12" to keep a number as text.
    text = cell.translate(_LOOKALIKES).strip().removeprefix("=").strip("\"'")
    dressed = len(text) < _LONGEST and _DRESSED.fullmatch(text)
    digits = dressed and _DIGITS[mark].fullmatch(dressed["digits"])
    if not (dressed and digits and (digits["whole"] or digits["fraction"])):
        return None
    signs = "".join(
        dressed[part] or "" for part in ("open", "sign", "inner", "after", "early", "close")
    )
    if signs not in ("", "+", "-", "()"):
        return None
    whole = digits["whole"].replace(digits["gap"] or " ", "")
    size = float(f"{whole or 0}.{digits['fraction'] or 0}e{dressed['exponent'] or 0}")
    return size if signs in ("", "+") else -size


def is_number(cell: Cell) -> bool:
    return not is_missing(cell) and any(parse(cell, mark) is not None for mark in MARKS)


def evident_mark(cells: Iterable[Cell]) -> str | None:
    """Return the decimal mark if some cells allow only it, and none only the other."""
    shown = set()
    for cell in cells:
        allowed = [mark for mark in MARKS if parse(cell, mark) is not None]
        if len(allowed) == 1:
            shown.add(allowed[0])
    return shown.pop() if len(shown) == 1 else None


class Column:
    """Reads a column under both decimal marks, until a cell rules one out."""

    def __init__(self, name: str, given_mark: str | None) -> None:
        self._name = quoted(name)
        self._values = {mark: array("d") for mark in ([given_mark] if given_mark else MARKS)}
        self._evidence = f" with --decimal '{given_mark}'"
        self._doubtful: tuple[int, str] | None = None
        self._has_whole_numbers = False

    def add(self, line: int, cell: Cell) -> None:
        missing = is_missing(cell)
        readings = {mark: math.nan if missing else parse(cell, mark) for mark in self._values}
        for mark, value in readings.items():
            if value is not None:
                self._values[mark].append(value)
            elif len(self._values) > 1 and is_number(cell):
                del self._values[mark]
                self._evidence = f" in the format of {quoted(str(cell))} on line {line}"
            else:
                why = self._evidence * is_number(cell)
                raise ValueError(
                    f"line {line}: {quoted(str(cell))} in column {self._name} is not a number{why}"
                )
        self._has_whole_numbers |= isinstance(cell, str) and cell.strip(" -").isdecimal()
        if not self._doubtful and not missing and len(set(readings.values())) > 1:
            self._doubtful = line, str(cell)

    def finish(self, likely_mark: str | None, point_is_usual: bool) -> NDArray[np.float64]:
        """``likely_mark`` is what the other columns show."""
        mark = next(iter(self._values))
        if len(self._values) > 1 and self._doubtful:
            line, text = self._doubtful
            # With three decimals throughout, 987 would have been written 987.000.
            if not likely_mark and ("," in text or not point_is_usual or self._has_whole_numbers):
                raise ValueError(
                    f"line {line}: {quoted(text)} in column {self._name} is ambiguous, as its mark "
                    "may separate decimals or thousands; pass --decimal . or --decimal ,"
                )
            mark = likely_mark or "."
        return np.frombuffer(self._values[mark])
