"""Short readable summaries of results."""

import textwrap
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from qls_backends import Array, library_of

LINE = 88
# While this holds a list, tables are put there and leave a mark in the text, for a notebook to
# draw.
HELD_TABLES: ContextVar[list[Sequence[Sequence[str]]] | None] = ContextVar("tables", default=None)
TABLE_MARK = "\0"


def show(value: Array, digits: int = 6) -> str:
    """Format a number or an array, or name what a pytree transformation left in its place."""
    lib = library_of(value)
    if lib.is_traced(value) or (array := lib.to_host(value)).dtype.kind not in "fiu":
        return str(value)

    def number(item: Any) -> str:
        return f"{item:.{digits}g}" if array.dtype.kind == "f" else f"{item:,}"

    text = np.array2string(array, threshold=6, edgeitems=2, formatter={"all": number})
    return " ".join(text.split())


def table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Align the first columns left and the rest right."""
    if (held := HELD_TABLES.get()) is not None:
        held.append(rows)
        return TABLE_MARK
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < text_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def figure(value: float) -> str:
    """Return a number as a report shows it."""
    return f"{value + 0.0:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value + 0.0:,.5g}"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def paragraph(text: str) -> str:
    return textwrap.fill(text, LINE, break_on_hyphens=False)
