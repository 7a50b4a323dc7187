"""The covariance of weighted and of dependent samples, from one more pass."""

import math
from typing import Any

import numpy as np

from qls_backends import NUMPY, library_of, moved

from .._common.status import where_it_holds
from .frame import Frame
from .reading import Reading
from .sample import Limits

FEW_EFFECTIVE = 100


def with_weights(reading: Reading) -> None:
    """``C = sum w^2 v v'`` with ``v = [x <= Y] - p``, which is the same throughout a cell."""
    lib, xp, k = reading.lib, reading.lib.xp, len(reading.levels)
    source: Any = reading.source
    p = _levels(reading)
    cuts = xp.concat([lib.work(reading.y), xp.full_like(p[..., :1], math.inf)], axis=-1)
    total = reading.total + (reading.total == 0)
    squares = moved(source.count(cuts, np.False_, squares_over=total), lib)
    cells = xp.concat([squares[..., :1], squares[..., 1:] - squares[..., :-1]], axis=-1)
    is_below = lib.work(np.arange(k + 1)[:, None] <= np.arange(k))
    spread = xp.sqrt(lib.clip(cells, 0.0))[..., None] * (is_below - p[..., None, :])
    reading.frame = Frame(reading.n, p, xp.zeros_like(p), spread)
    if not lib.is_traced(squares):
        effective, n = 1 / np.maximum(moved(squares[..., -1], NUMPY), 1e-300), np.asarray(reading.n)
        reading.notes += where_it_holds(
            effective < np.maximum(np.minimum(FEW_EFFECTIVE, n / 4), n / 1000),
            f"a few weights carry the sample, which is worth only {effective.min():,.0f} equal "
            "ones, so the fit and its intervals rest on a few values; trim the largest weights",
        )


def with_blocks(reading: Reading, blocks: int, mass: Limits | None) -> None:
    """C is the covariance of the blocks' shares below the quantiles, over their number."""
    lib, xp = reading.lib, reading.lib.xp
    source: Any = reading.source
    if not library_of(reading.n).is_traced(reading.n):
        is_short = np.broadcast_to(moved(reading.n, NUMPY) < 2 * blocks, source.batch)
        if not source.batch and is_short:
            raise ValueError(f"blocks={blocks} is too many for {reading.n:,} values; ask for fewer")
        reading.notes += where_it_holds(
            is_short, f"blocks={blocks} is too many to allow for any dependence; ask for fewer"
        )
    p, y = _levels(reading), lib.work(reading.y)
    ends = xp.broadcast_to(
        lib.work(np.array([*(mass or (math.inf, math.inf)), math.inf])), (*y.shape[:-1], 3)
    )
    strict = np.array([False] * y.shape[-1] + [True, False, False])
    counts = moved(source.count(xp.concat([y, ends], axis=-1), strict, blocks), lib)
    below, sizes = counts[..., :-3], counts[..., -1:]
    if mass:
        at_mass = counts[..., -2:-1] - counts[..., -3:-2]
        below, sizes = below - xp.where(y[..., None, :] > mass.low, at_mass, 0.0), sizes - at_mass
    n = lib.clip(xp.sum(sizes, axis=-2, keepdims=True), 1.0)
    excess = below - sizes * xp.sum(below, axis=-2, keepdims=True) / n
    spread = excess / n * math.sqrt(blocks / (blocks - 1))
    reading.frame = Frame(reading.frame.n, p, xp.zeros_like(p), spread)


def _levels(reading: Reading) -> Any:
    lib, p = reading.lib, reading.frame.p
    return lib.xp.broadcast_to(
        lib.work(np.array(reading.levels)) if p is None else p, reading.y.shape
    )
