"""Lists, pandas, Polars and Arrow data as NumPy arrays, with nulls as NaN."""

import decimal
import math
import numbers
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..query import not_real

# bfloat16 and the 8-bit floats of ml_dtypes are "void" to NumPy.
EXTENSION_FLOATS = ("bfloat", "float")


def to_numpy(x: Any) -> NDArray:
    """Return ``x`` as a plain or masked array of real numbers, without a copy if possible."""
    if type(x) is not np.ndarray and not isinstance(x, np.ma.MaskedArray):
        x = _converted(x)
    if x.dtype.kind == "O":
        return np.array([_number(value) for value in x.flat], np.float64).reshape(x.shape)
    if x.dtype.kind not in "fiub" and not x.dtype.name.startswith(EXTENSION_FLOATS):
        raise not_real(x.dtype)
    return x


def _converted(x: Any) -> NDArray:
    if isinstance(x, str | os.PathLike):
        raise TypeError(
            f"x must hold real numbers, got the text {x!r}; for a file, use qls.scan(path)"
        )
    if isinstance(x, Iterator):
        raise one_shot()
    try:
        return np.asarray(x)
    except ValueError as error:
        raise ValueError(f"x is not a rectangular array of numbers: {error}") from None


def one_shot() -> TypeError:
    return TypeError(
        "an iterator can be read only once, and exact quantiles take several passes. "
        "Give qls.scan a function that returns a fresh iterator of chunks at each call"
    )


def _number(value: Any) -> float:
    if value is None or value is np.ma.masked or type(value).__name__ == "NAType":
        return math.nan
    if not isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        raise not_real(type(value).__name__)
    return float(value)
