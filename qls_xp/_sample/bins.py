"""Rounded and binned data: the quantiles are bin edges, at the shares observed below them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary, moved

from .._common.status import FEW_BINS, concretely, flag
from .frame import Frame, repeating, rises
from .reading import Reading
from .sample import Limits


class Bins(NamedTuple):
    """Those of a step around each rounded value, or a histogram's."""

    step: float | None
    edges: Any

    def around(self, lib: ArrayLibrary, values: Array) -> tuple[Array, Array]:
        if self.step:
            return values - self.step / 2, values + self.step / 2
        xp, edges = lib.xp, lib.work(self.edges)
        places = xp.searchsorted(edges[1:-1], xp.reshape(values, (-1,)), side="right")
        low, high = (xp.reshape(xp.take(edges, places + up), values.shape) for up in (0, 1))
        return low, high

    def count_beyond(
        self, lib: ArrayLibrary, count: Callable[..., tuple[Array, Array]], low: Array, high: Array
    ) -> tuple[Array, Array]:
        """Count the bins wholly beyond a cut. A histogram's values are its bins' starts."""
        return count(self.around(lib, low)[0], self.around(lib, high)[1] if self.step else high)


def read_bins(reading: Reading, bins: Bins, mass: Limits | None) -> None:
    """Move each quantile to the edge of its bin whose share is nearer to the level."""
    lib, xp, k = reading.lib, reading.lib.xp, len(reading.levels)
    source: Any = reading.source
    values = lib.work(reading.y)
    if bins.step:
        _check_step(lib, reading.y, bins.step)
    edges = xp.concat(bins.around(lib, values), axis=-1)
    ends = xp.broadcast_to(lib.work(np.array(mass or (0.0, 0.0))), (*values.shape[:-1], 2))
    counts = source.count(xp.concat([edges, ends], axis=-1), np.True_)
    below, n = moved(counts[..., :-2], lib), moved(reading.frame.n, lib)[..., None]
    if mass:
        at_mass = moved(counts[..., -1:] - counts[..., -2:-1], lib)
        below = below - xp.where(edges > mass.low / 2 + mass.high / 2, at_mass, 0.0)
    shares = below / lib.clip(n, 1.0)
    distances = xp.abs(shares - lib.work(np.array(reading.levels * 2)))
    distances = xp.where((shares > 0) & (shares < 1) & xp.isfinite(edges), distances, math.inf)
    is_lower = distances[..., :k] <= distances[..., k:]
    y, p, distance = (
        xp.where(is_lower, a[..., :k], a[..., k:]) for a in (edges, shares, distances)
    )
    frame = Frame(reading.frame.n, p, xp.full_like(p, 0.5))
    if mass:
        under = moved(counts[..., -2:-1], lib) / lib.clip(n, 1.0)
        frame = frame._replace(low=ends[..., :1], high=ends[..., 1:], under_hole=under)
        # Both of the hole's edges have that share. The lower one stands for it.
        y = xp.where(p == under, ends[..., :1], y)
    y, reading.frame = repeating(lib, y, frame, rises(xp, p))
    reading.status = flag(lib, reading.status, xp.any(xp.isinf(distance), axis=-1), FEW_BINS)
    reading.y = xp.astype(xp.where(reading.status[..., None] > 0, math.nan, y), reading.y.dtype)


def _check_step(lib: ArrayLibrary, values: Array, step: float) -> None:
    xp, precision = lib.xp, float(lib.xp.finfo(values.dtype).eps)
    steps = (lib.work(values) - lib.work(values[..., :1])) / step
    slack = 0.05 + 4 * precision * xp.max(xp.abs(lib.work(values)), axis=-1, keepdims=True) / step
    if concretely(lib, off := xp.abs(steps - xp.round(steps)) > slack):
        *sample, place = np.argwhere(lib.to_host(off))[0]
        pair = moved(values, NUMPY)[tuple(sample)][[0, place]]
        raise ValueError(
            f"x holds {pair[0]:.10g} and {pair[1]:.10g}, which are not a whole number of steps of "
            f"rounded={step:g} apart; correct the step"
        )
