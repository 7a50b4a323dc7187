"""A text file's encoding and delimiter, and its rows.

A library's sniffer would pick the likeliest dialect, and this must refuse what it cannot place.
"""

import codecs
import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import TextIO

from ...runtime.cures import Cure
from ...runtime.text import folded
from ..table import ReadOptions
from .layout import Row, is_blank, is_comment, usual_width
from .numbers import is_number

LONGEST_LINE = 1 << 20
HEAD_LINES = 600
HEAD_CHARACTERS = 1 << 18
SPACES = " "
NO_DELIMITER = "\x1f"

_MARKED = (
    ("utf-32", (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    ("utf-16", (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
    ("utf-8-sig", (codecs.BOM_UTF8,)),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gbk",
    "cp949",
    "cp850",
    "mac_roman",
)
_END = "\ufdd0"  # A noncharacter, which no file holds.


def find_encoding(head: bytes, options: ReadOptions) -> tuple[str, bool]:
    """Return its name, and whether it is a guess among code pages."""
    for name, marks in _MARKED:
        if head.startswith(marks):
            return name, False
    if options.encoding:
        return codecs.lookup(options.encoding).name, False
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le", False
    if even + odd:
        line = head.count(b"\n", 0, head.index(0)) + 1
        raise ValueError(
            f"line {line} has a NUL byte, so this is not text, nor any binary format that qls-xp "
            "reads; remove the NULs, or for raw values use qls.scan(path, dtype=...)"
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Digits are the same in every code page; only the names asked for can tell them apart.
        wanted = [folded(name) for name in options.names if not name.isascii()]
        pages = (
            p
            for p in _CODE_PAGES
            if all(name in folded(head[:20_000].decode(p, "replace")) for name in wanted)
        )
        return next(pages, _CODE_PAGES[0]), True
    return "utf-8", False


def find_delimiter(lines: list[str], options: ReadOptions) -> str:
    """Return the delimiter that is given or declared, or else the one that suits the lines."""
    if given := options.delimiter:
        given = {"tab": "\t", "\\t": "\t", "space": SPACES}.get(given, given)
        if len(given) != 1:
            raise ValueError(
                f"{Cure('delimiter')} takes one character, tab or space, got {options.delimiter!r}"
            )
        return given
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\r\n"))):
        return declared[1]
    splitting = []
    # One that makes a cell of the wanted name comes first.
    for delimiter in sorted("\t;|, ", key=lambda one: not _splits_off_name(lines, one, options)):
        try:
            rows = [cells for _, cells in rows_of(lines, delimiter, False) if not is_blank(cells)]
        except ValueError:
            continue
        table = [cells for cells in rows if not is_comment(cells)] or rows
        # The later half, or after a long preamble the last few.
        for body in (table[len(table) // 2 :][:60], table[len(table) // 2 :][-8:]):
            if body and usual_width(body) > 1 and not _is_one_column(table, delimiter, options):
                if 2 * sum(any(map(is_number, cells)) for cells in body) > len(body):
                    return delimiter
                splitting.append(delimiter)
        if table and all(len(cells) == 1 and is_number(cells[0]) for cells in table[-8:]):
            splitting.insert(0, NO_DELIMITER)
    return splitting[0] if splitting else NO_DELIMITER


def _splits_off_name(lines: list[str], delimiter: str, options: ReadOptions) -> bool:
    """Whether a delimiter makes a cell of its own of the wanted column's name."""
    name = folded(options.names[0]) if options.names else ""
    for line in (line for line in lines if name in line.casefold() and not name.isdecimal()):
        cells = [folded(cell).strip('"#') for cell in line.split(delimiter)]
        # Spaces split the other delimiters' lines too.
        if (
            name in cells
            and len(cells) > 1
            and not (delimiter == SPACES and re.search("[\t;|,]", line))
        ):
            return bool(name)
    return False


def head_of(lines: Iterable[str]) -> tuple[list[str], bool]:
    """Return enough lines to judge a file by, past any preamble, and whether they are all."""
    head: list[str] = []
    counted = characters = 0
    for line in lines:
        head.append(line)
        counted += bool(line.strip()) and not is_comment([line])
        characters += len(line)
        enough = counted >= HEAD_LINES or (counted > 8 and characters > HEAD_CHARACTERS)
        if enough or characters > 16 * LONGEST_LINE or len(head) > LONGEST_LINE:
            return head, False
    return head, True


def _is_one_column(table: list[list], delimiter: str, options: ReadOptions) -> bool:
    """Whether the delimiter is rather part of the numbers, as in 1215,34 or 1 215.34."""
    if delimiter not in (",", SPACES):
        return False
    whole = [is_number(delimiter.join(cells)) for cells in table]
    start = next(
        (index for index, cells in enumerate(table) if len(cells) > 1 and whole[index]), None
    )
    if start is None or sum(whole[start:]) < 0.8 * len(whole[start:]):
        return False
    named = [cells for cells, number in zip(table[:start], whole, strict=False) if not number]
    if named:
        return len(named[-1]) == 1 or not all(map(is_number, table[start]))
    return (
        options.decimal is not None
        or len(set(map(len, table))) > 1
        or not all(map(is_number, table[start]))
    )


def lines_of(text: TextIO) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
        if len(line) == LONGEST_LINE:
            raise ValueError(
                f"line {number} is past the limit of {LONGEST_LINE:,} characters; "
                "put one record on each line"
            )
        yield line


def rows_of(lines: Iterable[str], delimiter: str, whole: bool = True) -> Iterator[Row]:
    """``whole`` says that the lines reach the end of the file, where a quote must have closed."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    lines = (
        line.replace('"', "'") if line.startswith("# ") and line.count('"') % 2 else line
        for line in lines
    )
    reader = csv.reader(itertools.chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if whole and cells != [_END]:
                    raise ValueError(f"line {line} opens a quote that never closes")
                return
            yield line, list(cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {line} has a quote that never closes, or a cell that is too long ({error})"
        ) from None
