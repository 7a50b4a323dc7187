"""Short readable summaries of results."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qls_backends import library_of


def show(value: Any, digits: int = 6) -> str:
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
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < text_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )
