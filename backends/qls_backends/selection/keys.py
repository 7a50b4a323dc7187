"""Unsigned integers that sort as the values do. cpp/keys.hpp has the same map."""

import functools

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.uint64]


@functools.cache
def sweepable_dtype(dtype: np.dtype) -> np.dtype:
    """Return the native 32- or 64-bit type in which values of ``dtype`` are selected."""
    if dtype.kind in "biu":
        return np.dtype(f"{dtype.kind}{dtype.itemsize}" if dtype.itemsize >= 4 else np.int32)
    return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)


def to_keys(values: NDArray) -> Keys:
    """Both zeros get the key of 0.0."""
    bits, sign = (values + 0).view(f"u{values.itemsize}"), _sign_bit(values.dtype)
    if values.dtype.kind == "f":
        return np.where(bits & sign, ~bits, bits ^ sign).astype(np.uint64, copy=False)
    return (bits ^ sign).astype(np.uint64, copy=False)


def from_keys(keys: Keys, dtype: np.dtype) -> NDArray:
    bits, sign = keys.astype(f"u{dtype.itemsize}"), _sign_bit(dtype)
    if dtype.kind == "f":
        return np.where(bits & sign, bits ^ sign, ~bits).view(dtype)
    return (bits ^ sign).view(dtype)


@functools.cache
def key_limits(dtype: np.dtype) -> Keys:
    """Return the lowest and the highest key that is not a NaN's."""
    if dtype.kind == "f":
        return to_keys(np.array([-np.inf, np.inf], dtype))
    return np.array([0, 2 ** (8 * dtype.itemsize) - 1], np.uint64)


def _sign_bit(dtype: np.dtype) -> int:
    return 0 if dtype.kind == "u" else 1 << (8 * dtype.itemsize - 1)
