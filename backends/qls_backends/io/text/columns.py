"""A column of cells becomes numbers. It has one decimal mark, which its cells must settle."""

import math
from array import array
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...runtime.cures import Cure
from ...runtime.errors import warn
from ...runtime.text import quoted
from ..table import ReadOptions
from .numbers import (
    MARKS,
    POWERS,
    Cell,
    is_missing,
    is_not_detected,
    is_number,
    plain_value,
    undressed,
)


class Numbers(NamedTuple):
    values: NDArray[np.float64]
    censoring: NDArray[np.int8] | None = None


class ColumnReader:
    """Reads a column under both decimal marks, until a cell rules one out."""

    def __init__(self, name: str, options: ReadOptions) -> None:
        """Start a reading of the column for each decimal mark that it may have."""
        self._name = quoted(name)
        self._options = options
        marks = [options.decimal] if options.decimal else MARKS
        self._values = {mark: array("d") for mark in marks}
        self._missing = {code.strip().lower() for code in options.missing}
        self._evidence = f" with {Cure('decimal', options.decimal)}"
        self._doubtful: tuple[int, str] | None = None
        self._has_whole_numbers = False
        self._censored: dict[int, int] = {}
        self._first: dict[str, tuple[int, str]] = {}  # Of each kind of unusual cell.
        self._suffixes: set[str] = set()
        self._size = 0

    def add(self, line: int, cell: Cell) -> None:
        """Parse one more cell, under each decimal mark that is still possible."""
        self._size += 1
        readings = [plain_value(cell, mark) for mark in self._values]
        if None in readings:
            readings = self._unusual(line, cell, readings)
        elif readings[0] and not math.isnan(readings[0]):
            self._first.setdefault("bare", (line, str(cell)))
        for values, value in zip(self._values.values(), readings, strict=True):
            values.append(value)  # type: ignore[arg-type]
        if len(readings) > 1 and isinstance(cell, str):
            self._has_whole_numbers |= cell.strip(" -").isdecimal()

    def _unusual(self, line: int, cell: Cell, plain: list[float | None]) -> list[float | None]:
        """Read a cell that is no plain number: a missing one, a limit, or one with a unit."""
        text = str(cell)
        if is_missing(text) or text.strip().lower() in self._missing:
            return [math.nan] * len(plain)
        if is_not_detected(text):
            self._first.setdefault("undetected", (line, text))
            self._censored[self._size - 1] = -1
            return [math.nan] * len(plain)
        readings = {}
        for mark, value in zip(list(self._values), plain, strict=True):
            if value is None and (dressed := undressed(text, mark)):
                value = dressed.value
                self._suffixes.add(dressed.suffix)
                kind = "power" if dressed.suffix in POWERS else dressed.suffix
                self._first.setdefault("flag" if dressed.flag else kind, (line, text))
                if dressed.censoring:
                    self._censored[self._size - 1] = dressed.censoring
            elif value:
                self._first.setdefault("bare", (line, text))
            if value is not None:
                readings[mark] = value
        if not readings:
            why = (
                self._evidence
                if is_number(text)
                else f"; if it means no value, pass {Cure('missing')}"
            )
            raise self._fault((line, text), f"is not a number{why}")
        if len(readings) < len(plain):
            self._values = {mark: self._values[mark] for mark in readings}
            self._evidence = f" in the format of {quoted(text)} on line {line}"
        if not self._doubtful and len(set(readings.values())) > 1:
            self._doubtful = line, text
        return list(readings.values())

    def finish(self, likely_mark: str | None, point_is_usual: bool) -> Numbers:
        """``likely_mark`` is what the other columns show."""
        mark = next(iter(self._values))
        first = self._first
        if len(self._values) > 1 and self._doubtful:
            # With three decimals throughout, 987 would have been written 987.000.
            unclear = "," in self._doubtful[1] or not point_is_usual or self._has_whole_numbers
            if unclear and not likely_mark:
                raise self._fault(
                    self._doubtful,
                    "is ambiguous, as its mark may separate decimals or thousands; "
                    f"pass {Cure('decimal', '.')} or {Cure('decimal', ',')}",
                )
            mark = likely_mark or "."
        if "flag" in first and "power" in first:
            raise self._fault(
                first["power"], "may end in a flag or a power of ten; remove one kind"
            )
        if "flag" in first:
            warn(str(self._fault(first["flag"], "has a flag; such values are read without it")))
        if "%" in first and "bare" in first:
            warn(str(self._fault(first["bare"], "lacks the % of others, and is read as it stands")))
        values = np.array(self._values[mark])
        if self._suffixes == {"K"} and "bare" not in first:
            is_kelvin = first["power"][1].rstrip()[-2].isspace()
            meaning = "kelvins, not thousands" if is_kelvin else "thousands, not kelvins"
            warn(
                str(
                    self._fault(
                        first["power"], f"ends in K like all the rest, which is read as {meaning}"
                    )
                )
            )
            values = values / 1000 if is_kelvin else values
        elif "power" in first:
            problem = "ends in a letter that is read as a multiplier; if it is a unit, remove it"
            warn(str(self._fault(first["power"], problem)))
        return Numbers(values, self._censoring(values))

    def _censoring(self, values: NDArray[np.float64]) -> NDArray[np.int8] | None:
        """Also give a limit to the cells that say only that nothing was detected."""
        if not self._censored:
            return None
        signs = np.zeros(values.size, np.int8)
        signs[list(self._censored)] = list(self._censored.values())
        if undetected := self._first.get("undetected"):
            limit = self._options.detection_limit
            given = np.unique(values[signs < 0])[:-1]
            if limit is None and given.size == 1:
                limit = float(given[0])
                warn(str(self._fault(undetected, f"is read as <{limit:g}, like the others")))
            if limit is None:
                raise self._fault(
                    undetected,
                    "is below a detection limit that the file does not give. Pass that as "
                    f"{Cure('detection_limit')}, or {Cure('missing')} to drop such values, "
                    "which biases the fit",
                )
            values[(signs < 0) & np.isnan(values)] = limit
        return signs

    def _fault(self, place: tuple[int, str], problem: str) -> ValueError:
        return ValueError(f"line {place[0]}: {quoted(place[1])} in column {self._name} {problem}")
