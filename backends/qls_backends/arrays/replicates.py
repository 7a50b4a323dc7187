"""What the statistics ask of a random generator."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..runtime.partial import Partial
from ..runtime.types import Array


@dataclass(frozen=True)
class Replicates:
    """``count`` values of ``statistic(excess, operands)``, which takes a block of rows at once.

    A row of ``excess`` is Gamma(gaps) - gaps: centred, so that float32 can hold it. The gaps
    have any shape, and each is zero or at least one.
    """

    statistic: Partial
    operands: Any
    gaps: Array
    count: int
    width: int  # About how many numbers one replicate works on.

    def blocks(self, numbers: int) -> list[int]:
        """Return the sizes of blocks that each work on about so many numbers."""
        size = max(1, numbers // max(1, self.width))
        return [min(size, self.count - start) for start in range(0, self.count, size)]


class ResampleRanks(NamedTuple):
    """How gamma draws choose a resample's k order statistics. Each field is (..., k).

    With S the running sums of ``excess`` and T their total, the order statistic's place is
    ``places + ceil(shift + size * (S - T * means) / (T + mass))``, from ``low`` to ``high``.
    """

    places: Array
    low: Array
    high: Array
    shift: Array
    means: Array
    size: Array
    mass: Array


def seed_from(rng: Any) -> int:
    """Draw a seed from anything that ``np.random.default_rng`` takes."""
    try:
        return int(np.random.default_rng(rng).integers(1 << 63))
    except (TypeError, ValueError):
        raise TypeError(
            "rng must be None, a non-negative integer, a NumPy or CuPy Generator or a JAX key, "
            f"got {rng!r}"
        ) from None
