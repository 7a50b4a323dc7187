"""Columns that line up under their names, where splitting at spaces would shift them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from .layout import COMMENT, Row
from .numbers import is_number

Span = tuple[int, int]


class Alignment(NamedTuple):
    header_line: int
    names: list[str]
    cuts: list[int]  # Where each cell after the first starts.

    def rows(self, lines: Iterable[str]) -> Iterator[Row]:
        """Yield each line's number and cells, and refuse a line that does not line up."""
        for number, line in enumerate(lines, 1):
            line = line.expandtabs().rstrip()
            if number == self.header_line:
                yield number, list(self.names)
            elif number < self.header_line or COMMENT.match(line) or not _has_number(line):
                yield number, [line]
            elif any(re.fullmatch(r"\S\S", line[cut - 1 : cut + 1]) for cut in self.cuts):
                raise ValueError(f"line {number} does not line up with the columns above it")
            else:
                yield number, [line[a:b].strip() for a, b in pairwise([0, *self.cuts, None])]


def find_alignment(lines: Sequence[str]) -> Alignment | None:
    """Return None if every line has as many words as the header, or nothing lines up."""
    lines = [line.expandtabs().rstrip() for line in lines]
    numbered = [
        at for at, line in enumerate(lines) if _has_number(line) and not COMMENT.match(line)
    ]
    if len(numbered) < 2 or '"' in lines[numbered[-1]]:
        return None
    first = numbered[len(numbered) // 2]
    members = set(numbered)
    while first - 1 in members:
        first -= 1
    data = [lines[at] for at in numbered if at >= first]
    above = [at for at in range(first - 1, max(-1, first - 4), -1) if re.search(r"\w", lines[at])]
    headers = [
        (at, COMMENT.sub(lambda mark: " " * len(mark[0]), lines[at], count=1)) for at in above
    ]
    widths = {len(line.split()) for line in data}
    by_count = len(widths) == 1 and (
        not headers or any({len(h.split())} == widths for _, h in headers)
    )
    if by_count and not any(
        re.search(r"\S \S", h) and re.search(r"\S  +\S", h) for _, h in headers
    ):
        return None
    filled = "".join(
        "x" if any(line[at : at + 1].strip() for line in data) else " "
        for at in range(max(map(len, data)))
    )
    spans = [match.span() for match in re.finditer("x+", filled)]
    if len(spans) < 2:
        return None
    cuts = [end + 1 for _, end in spans[:-1]]
    for at, header in headers:
        for pattern in (r"\S+( \S+)*", r"\S+")[: 2 - by_count]:
            if names := _over(spans, list(re.finditer(pattern, header))):
                return Alignment(at + 1, names, cuts)
    for at, header in () if by_count else headers:
        if len(phrases := re.split(r"\s{2,}", header.strip())) == len(spans):
            return Alignment(at + 1, phrases, cuts)
    return Alignment(0, [], cuts) if len(widths) > 1 and not headers else None


def _over(spans: list[Span], names: list[re.Match[str]]) -> list[str] | None:
    """Return the name above each span, if none is over two and no two are over one."""
    cells_over = [""] * len(spans)
    for name in names:
        below = [at for at, (a, b) in enumerate(spans) if a < name.end() and name.start() < b]
        if len(below) > 1 or (below and cells_over[below[0]]):
            return None
        if below:
            cells_over[below[0]] = name[0]
    placed = sum(map(bool, cells_over))
    is_anchored = cells_over[0] + cells_over[1] or placed == len(names) > 2
    return cells_over if placed >= max(2, min(len(names), len(spans)) - 1) and is_anchored else None


def _has_number(line: str) -> bool:
    return any(map(is_number, line.split()))
