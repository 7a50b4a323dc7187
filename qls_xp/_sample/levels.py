"""Quantile levels, and their exact ranks."""

import functools
from collections.abc import Iterable
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qls_backends.arrays.dispatch import backend_of

from .._common.checks import probability, whole_number

MAX_LEVELS = 10_000


class Levels(tuple[float, ...]):
    """Increasing probabilities in (0, 1): a tuple of floats that knows the fractions meant."""

    _fractions: tuple[Fraction, ...]

    def __new__(cls, fractions: Iterable[Fraction]) -> "Levels":
        fractions = tuple(fractions)
        self = super().__new__(cls, map(float, fractions))
        vars(self)["_fractions"] = fractions
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Levels, (self._fractions,)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("levels are immutable")

    def __repr__(self) -> str:
        if len(self) > 2 and len({b - a for a, b in pairwise(self._fractions)}) == 1:
            return f"levels(a={self[0]:g}, b={self[-1]:g}, k={len(self)})"
        return super().__repr__()


def levels(a: float = 0.05, b: float = 0.95, k: int = 25) -> Levels:
    """Return ``k`` evenly spaced levels from ``a`` to ``b``.

    A fit on them ignores the lowest share ``a`` and the highest share ``1 - b`` of the data.

    >>> qls.levels(0.1, 0.9, 5)[1]
    0.3
    """
    k = whole_number("k", k, MAX_LEVELS)
    first, last = (
        _meant(probability(name, end), isinstance(end, np.float32))
        for name, end in (("a", a), ("b", b))
    )
    if first > last or (first == last) != (k == 1):
        raise ValueError(
            f"levels need a < b and k > 1, or a = b and k = 1; got a={a}, b={b}, k={k}"
        )
    return Levels(first + (last - first) * i / max(1, k - 1) for i in range(k))


def as_levels(value: Any, name: str = "levels") -> Levels:
    if isinstance(value, Levels):
        return value
    backend = backend_of(value)
    if backend.is_traced(value):
        raise TypeError(f"{name} must be static under tracing: pass a tuple or qls.levels(...)")
    array = backend.to_host(value)
    if array.dtype.kind not in "fiu" or array.ndim > 1:
        raise TypeError(f"{name} must be a sequence of floats or qls.levels(...), got {value!r}")
    if not 0 < array.size <= MAX_LEVELS:
        raise ValueError(
            f"{name} must number from 1 to the limit of {MAX_LEVELS:,}, got {array.size:,}"
        )
    return _from_floats(tuple(array.ravel().tolist()), array.dtype == np.float32, name)


@functools.lru_cache(maxsize=256)
def _from_floats(values: tuple[float, ...], single: bool, name: str) -> Levels:
    result = Levels(_meant(probability(name, value), single) for value in values)
    for before, after in pairwise(result):
        if before >= after:
            raise ValueError(f"{name} must increase, but {after} follows {before}; sort them")
    return result


def _meant(level: float, single: bool = False) -> Fraction:
    """Return the simple fraction a few ulps from ``level``, or else the decimal it prints as."""
    denominator, tolerance = (1000, 2.0**-22) if single else (1_000_000, 2.0**-50)
    simple = Fraction(level).limit_denominator(denominator)
    if 0 < simple < 1 and abs(simple - level) <= tolerance:
        return simple
    return Fraction(str(np.float32(level) if single else level))


@functools.lru_cache(maxsize=1024)
def ranks(levels: Levels, n: int) -> NDArray[np.int64]:
    """Return the 0-based ranks ``ceil(n p) - 1``, in integer arithmetic."""
    result = np.array([(n * p.numerator - 1) // p.denominator for p in levels._fractions], np.int64)
    result.flags.writeable = False
    return result


@functools.lru_cache(maxsize=1024)
def ranks_repeat(levels: Levels, n: int) -> bool:
    return not np.diff(ranks(levels, n)).all()


def largest_k(levels: Levels, n: int) -> int:
    """Return a number of even levels over the same range whose ranks cannot repeat."""
    return min(int(n * (levels._fractions[-1] - levels._fractions[0])) + 1, len(levels) - 1)


DEFAULT_LEVELS = levels()
DEFAULT_OUT_LEVELS = levels(0.01, 0.99, 50)
