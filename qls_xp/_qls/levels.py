"""Quantile levels, and their exact ranks."""

import functools
import math
from collections.abc import Iterable
from fractions import Fraction
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qls_backends import Array, Sizes, library_of

from .._common.checks import probability, whole_number
from .._common.saved import as_document

MAX_LEVELS = 10_000

LevelsLike: TypeAlias = Any  # `Levels`, or a sequence or an array of floats.


class Levels(tuple[float, ...]):
    """Increasing probabilities in (0, 1): a tuple of floats that knows the fractions meant."""

    _fractions: tuple[Fraction, ...]
    _hash: int

    def __new__(cls, fractions: Iterable[Fraction]) -> "Levels":
        fractions = tuple(fractions)
        self = super().__new__(cls, map(float, fractions))
        vars(self)["_fractions"] = fractions
        vars(self)["_hash"] = hash(tuple(self))  # Levels are the key of many caches.
        return self

    @property
    def fractions(self) -> tuple[Fraction, ...]:
        return self._fractions

    def __hash__(self) -> int:
        return self._hash

    __reduce__ = as_document

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("levels are immutable")

    def __repr__(self) -> str:
        if len(self) > 2 and len({b - a for a, b in pairwise(self._fractions)}) == 1:
            return f"levels(a={self[0]:g}, b={self[-1]:g}, k={len(self)})"
        return super().__repr__()


def levels(a: float = 0.05, b: float = 0.95, k: int = 25) -> Levels:
    """Return ``k`` evenly spaced levels from ``a`` to ``b``.

    A fit on them ignores the lowest share ``a`` and the highest share ``1 - b`` of the data.

    Parameters
    ----------
    a, b : float
        The lowest level and the highest, between 0 and 1.
    k : int
        How many levels.

    Returns
    -------
    Levels
        A hashable tuple of floats.

    Examples
    --------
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


def as_levels(value: LevelsLike, name: str = "levels") -> Levels:
    """Return a user's levels as `Levels`, or refuse them."""
    if isinstance(value, Levels):
        return value
    lib = library_of(value)
    if lib.is_traced(value):
        raise TypeError(f"{name} must be static under tracing: pass a tuple or qls.levels(...)")
    array = lib.to_host(value)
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


def ranks(levels: Levels, n: Sizes) -> Array:
    """Return the 0-based ranks ``ceil(n p) - 1``, in integer arithmetic, on a new last axis."""
    return _of_one_size(levels, n)[0] if type(n) is int else _of_sizes(levels, n)[0]


def leads(levels: Levels, n: Sizes) -> Array:
    """Return ``ceil(n p) - n p``: how far each order statistic lies past its level."""
    return _of_one_size(levels, n)[1] if type(n) is int else _of_sizes(levels, n)[1]


@functools.lru_cache(maxsize=1024)
def _of_one_size(levels: Levels, n: int) -> tuple[NDArray, NDArray]:
    ranks_and_leads = _of_sizes(levels, n)
    for array in ranks_and_leads:
        array.flags.writeable = False
    return ranks_and_leads


def _of_sizes(levels: Levels, n: Sizes) -> tuple[Array, Array]:
    """``n`` is split at the denominators, so that no product overflows."""
    lib = library_of(n)
    if lib.is_traced(n):
        limit = math.isqrt(lib.xp.iinfo(n.dtype).max)
        terms = _terms(Levels(p.limit_denominator(limit) for p in levels.fractions))
        tops, bottoms = (lib.asarray(part, n.dtype) for part in terms)
    else:
        tops, bottoms = _terms(levels)
        n = np.asarray(n, np.int64).astype(tops.dtype)
    n = lib.xp.maximum(n[..., None], 1)
    rest = n % bottoms * tops
    exact_ranks = n // bottoms * tops + (rest - 1) // bottoms
    lead = -rest % bottoms / bottoms
    return (
        (exact_ranks, lead)
        if lib.is_traced(n)
        else (exact_ranks.astype(np.int64), lead.astype(float))
    )


@functools.lru_cache(maxsize=256)
def _terms(levels: Levels) -> tuple[NDArray, NDArray]:
    pairs = [p.as_integer_ratio() for p in levels.fractions]
    terms = np.array(pairs, np.int64 if max(bottom for _, bottom in pairs) < 2**31 else object)
    return terms[:, 0], terms[:, 1]


@functools.lru_cache(maxsize=256)
def union(*sets: Levels) -> Levels:
    return (
        sets[0] if len(set(sets)) == 1 else Levels(sorted({p for s in sets for p in s.fractions}))
    )


@functools.lru_cache(maxsize=256)
def places_in(whole: Levels, some: Levels) -> NDArray[np.intp]:
    return np.searchsorted(whole, some)


@functools.lru_cache(maxsize=256)
def smallest_gap(levels: Levels) -> float:
    return min((after - before for before, after in pairwise(levels)), default=1.0)


def largest_k(levels: Levels, n: int) -> int:
    """Return a number of even levels over the same range whose ranks cannot repeat."""
    return min(int(n * (levels.fractions[-1] - levels.fractions[0])) + 1, len(levels) - 1)


DEFAULT_LEVELS = levels()
DEFAULT_OUT_LEVELS = levels(0.01, 0.99, 50)
