"""Cuts an array of any shape into blocks of bounded size."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..selection.parts_source import Parts


def block_indices(
    shape: Sequence[int], size: int, grain: Sequence[int] | None = None
) -> list[tuple[slice, ...]]:
    """Return blocks of about ``size`` elements in C order, each side a multiple of the grain."""
    sides = list(grain or [1] * len(shape))
    for axis in reversed(range(len(shape))):
        grains = max(1, size // int(np.prod(sides)))
        sides[axis] = max(1, min(shape[axis], sides[axis] * grains))
        if sides[axis] < shape[axis]:
            break
    cuts = [
        [slice(at, at + side) for at in range(0, n, side)]
        for n, side in zip(shape, sides, strict=True)
    ]
    return list(itertools.product(*cuts))


def parts_of(array: NDArray) -> Parts:
    """For arrays that the kernel cannot read in place: each block is converted in cache."""
    blocks = block_indices(array.shape, 1 << 18)
    return Parts([partial(_read, array, index) for index in blocks], array.size)


def _read(array: NDArray, index: Any) -> list[NDArray]:
    return [np.asanyarray(array[index])]
