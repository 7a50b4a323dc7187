"""Numbers as people write them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

Cell = str | float  # A workbook's numbers arrive as numbers.

MARKS = (".", ",")
MISSING = {"", "\N{EN DASH}", "\N{EM DASH}", "\N{HORIZONTAL ELLIPSIS}", ":", "?", "\\n", "#n/a"}
MISSING |= {"#nv", "<na>", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "missing"}
MISSING |= {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
MISSING |= {char * count for char in "-*." for count in range(1, 17)}
NOT_DETECTED = {"nd", "n.d.", "n/d", "bdl", "bql", "<dl", "<mdl", "<lod", "<loq", "<rl", "lod"}
POWERS = {"k": 3, "K": 3, "M": 6, "B": 9, "bn": 9}

_CURRENCY = (
    r"(?:[A-Z]{0,3}\$|[£¤¥\u20a0-\u20c0\uffe1\uffe5円元]"
    r"|USD|EUR|GBP|CHF|JPY|CAD|AUD|[SDN][EKO]K|kr\.?|zł|Kč)"
)
_FLAG = r"[AC-JLNP-Xabepr*†‡#]|\*\*\*?|\([A-Za-z]\)|\[[A-Za-z]\]"
_DRESSED = re.compile(
    rf"(?P<limit>[<>≤≥]=?)?\s*(?P<open>\()?\s*(?P<sign>[-+])?\s*(?:{_CURRENCY}\s*)?(?P<inner>[-+(])?"
    rf"(?P<digits>[\d.,](?:[\d.,' ]*[\d.,])?)(?:[eEdD](?P<exponent>[-+]?\d{{1,9}}))?"
    rf"(?P<after>-)?\s*(?P<suffix>%|bn|[kKMB])?\s*(?P<early>\))?\s*{_CURRENCY}?\s*(?P<close>\))?"
    rf"\s*(?P<flag>{_FLAG})?"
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
    | {"\u2019": "'", "\uff0e": ".", "\uff0c": ",", "\uff05": "%"}
)
_LONGEST = 400


class Dressed(NamedTuple):
    """A number with more to it than Python reads."""

    sign: str
    digits: str  # With a point for the mark, and nothing between thousands.
    exponent: int
    suffix: str  # "%", or a letter for a power of ten, which the exponent includes.
    flag: str
    censoring: int  # -1 after <, and 1 after >.

    @property
    def value(self) -> float:
        return float(f"{self.sign}{self.digits}e{self.exponent}")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.strip().lower() in MISSING


def is_not_detected(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.replace(" ", "").lower() in NOT_DETECTED


def plain_value(cell: Cell, mark: str) -> float | None:
    if not isinstance(cell, str):
        return cell
    if "_" not in cell and (mark == "." or "." not in cell):
        try:
            return float(cell.replace(mark, "."))
        except ValueError:
            pass
    return None


def undressed(cell: str, mark: str) -> Dressed | None:
    """Return the number in a cell such as "$1,200" or "(3.5%)", or None if there is none."""
    # Spreadsheets write '12 and ="12" to keep a number as text.
    text = cell.translate(_LOOKALIKES).strip().removeprefix("=").strip("\"'")
    text = " ".join(text.split())
    dressed = len(text) < _LONGEST and _DRESSED.fullmatch(text)
    digits = dressed and _DIGITS[mark].fullmatch(dressed["digits"])
    if not (dressed and digits and (digits["whole"] or digits["fraction"])):
        return None
    parts = ("open", "sign", "inner", "after", "early", "close")
    signs = "".join(dressed[part] or "" for part in parts)
    if signs not in ("", "+", "-", "()"):
        return None
    if dressed["exponent"] and digits["gap"]:  # A mantissa has no thousands.
        return None
    number = digits["whole"].replace(digits["gap"] or " ", "")
    if digits["fraction"] is not None:
        number += "." + digits["fraction"]
    suffix = dressed["suffix"] or ""
    limit = dressed["limit"]
    return Dressed(
        "" if signs in ("", "+") else "-",
        number,
        int(dressed["exponent"] or 0) + POWERS.get(suffix, 0),
        suffix,
        dressed["flag"] or "",
        0 if not limit else -1 if limit[0] in "<≤" else 1,
    )


def parse(cell: Cell, mark: str) -> float | None:
    """Return the cell's value if it is a number with that decimal mark."""
    value = plain_value(cell, mark)
    if value is None and (dressed := undressed(str(cell), mark)):
        return dressed.value
    return value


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
