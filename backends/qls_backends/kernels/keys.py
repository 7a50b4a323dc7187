"""Keys: signed integers that sort as the values do, with NaN last. keys.hpp makes the same."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.signedinteger]


def has_keys(dtype: np.dtype) -> bool:
    """Whether the kernels read this type as it lies in memory."""
    if dtype.kind in "fiub":
        return dtype.isnative and dtype.itemsize <= 8
    return dtype.name == "bfloat16"


def keyed_dtype(dtype: np.dtype) -> np.dtype:
    """Return the type to convert to, for the kernels to read."""
    if has_keys(native := dtype.newbyteorder("=")):
        return native
    return np.dtype(np.float64 if dtype.itemsize > 4 else np.float32)


@dataclass(frozen=True)
class KeyFormat:
    """How the values of one type, or their absolute values, map to keys."""

    dtype: np.dtype
    absolute: bool
    kind: str  # "f", "i" or "u".
    infinity: int  # Its bits.
    keys: np.dtype
    lowest: int
    highest: int

    def to_keys(self, values: NDArray) -> Keys:
        """Return integers in the order of the values. NaN gets the highest."""
        size = self.dtype.itemsize
        bits = values.view(f"i{size}").astype(self.keys)
        if self.kind == "f":
            magnitude = bits & (1 << 8 * size - 1) - 1
            keys = magnitude if self.absolute else np.where(bits < 0, ~magnitude, magnitude)
            return np.where(magnitude > self.infinity, self.keys.type(self.highest), keys)
        if self.kind == "i" and not self.absolute:
            return bits
        magnitude = np.abs(bits) if self.kind == "i" else values.view(f"u{size}").astype(self.keys)
        return magnitude ^ self._offset

    def from_keys(self, keys: Keys) -> NDArray:
        """Invert `to_keys`."""
        size = self.dtype.itemsize
        if self.kind == "f":
            bits = keys.astype(f"i{size}", copy=False)
            flips = bits >> 8 * size - 1
            flips &= (1 << 8 * size - 1) - 1
            flips ^= bits
            return flips.view(self.dtype)
        if self.kind == "i" and not self.absolute:
            return keys.astype(self.dtype)
        return (keys ^ self._offset).astype(f"u{size}")

    def first_beyond(self, cuts: NDArray, strict: Any) -> tuple[Keys, NDArray[np.bool_]]:
        """Return the lowest key that is above each cut, or at it where ``strict``.

        The second array is true where no key is. A NaN cut counts as infinite.
        """
        cuts = np.where(np.isnan(cuts), np.inf, cuts + 0.0)
        if self.kind == "f":
            with np.errstate(over="ignore"):
                nearest = np.where(strict & (cuts == 0), -0.0, cuts).astype(self.dtype)
            exact = nearest.astype(np.float64)
            keys = key_format(self.dtype).to_keys(nearest)
            return keys + np.where(strict, exact < cuts, exact <= cuts), np.zeros(cuts.shape, bool)
        signed = self.kind == "i" and not self.absolute
        limits = np.iinfo(f"{'i' if signed else 'u'}{self.dtype.itemsize}")
        whole = np.where(strict, np.ceil(cuts), np.floor(cuts))
        above = whole >= float(limits.max + 1)
        below = whole < limits.min
        first = np.where(above | below, limits.min, whole).astype(limits.dtype)
        step = ~(strict | below)
        keys = key_format(limits.dtype).to_keys(first + step)
        return keys, above | (step & (first == limits.max))

    @property
    def _offset(self) -> int:
        """Unsigned values that fill the key are moved down to start at the lowest."""
        return self.lowest if self.dtype.itemsize == self.keys.itemsize else 0


@functools.cache
def key_format(dtype: np.dtype, absolute: bool = False) -> KeyFormat:
    kind = {"b": "u", "V": "f"}.get(dtype.kind, dtype.kind)
    infinity = int(np.array(np.inf, dtype).view(f"i{dtype.itemsize}")) if kind == "f" else 0
    keys = np.iinfo(np.int64 if dtype.itemsize == 8 else np.int32)
    return KeyFormat(dtype, absolute, kind, infinity, keys.dtype, keys.min, keys.max)
