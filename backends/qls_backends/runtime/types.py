"""Names for types that Python cannot check."""

from typing import Any

Array = Any  # Of any array library.
Axis = int | tuple[int, ...] | None
