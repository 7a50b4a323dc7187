"""Checks of arguments that several functions share."""

import numbers
from collections.abc import Sequence
from typing import Any, Literal

NanPolicy = Literal["propagate", "omit", "raise"]
OutlierPolicy = Literal["keep", "omit"]
Strategy = Literal["auto", "sort", "select"]
Test = Literal["in", "out"]


def one_of(name: str, value: Any, choices: Sequence[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def whole_number(name: str, value: Any, limit: int) -> int:
    """Accept 1e6 too, since that is how people write a million."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not 1 <= float(value) <= limit or value % 1:
        raise ValueError(
            f"{name} must be a whole number from 1 to the limit of {limit:,}, got {value}"
        )
    return int(value)  # type: ignore[call-overload]


def probability(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number between 0 and 1, got {value!r}")
    if not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}")
    return float(value)
