"""Numbers as results show them."""

from typing import Any

import numpy as np

from qls_backends import Array, library_of


def show(value: Array, digits: int = 6) -> str:
    """Format a number or an array, or name what a pytree transformation left in its place."""
    lib = library_of(value)
    if lib.is_traced(value) or (array := lib.to_host(value)).dtype.kind not in "fiu":
        return str(value)

    def number(item: Any) -> str:
        return f"{item:.{digits}g}" if array.dtype.kind == "f" else f"{item:,}"

    text = np.array2string(array, threshold=6, edgeitems=2, formatter={"all": number})
    return " ".join(text.split())


def figure(value: float) -> str:
    """Return a number as a report shows it."""
    return f"{value + 0.0:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value + 0.0:,.5g}"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def point_name(level: float) -> str:
    return "median" if level == 0.5 else percent(level)
