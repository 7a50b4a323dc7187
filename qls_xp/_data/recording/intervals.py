"""Values that are known only to lie in intervals. Turnbull's estimate makes a histogram of them.

Where the intervals have many different ends, that estimate is rough and far from normal. Then
the density is taken as a smooth mixture of a few triangles, which the same iteration fits.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, Array, Data, aligned, as_array, in_unit, to_device, unit_of

from ..._common.saved import saved_as
from ..._diagnostics.diagnostic import Diagnostics
from ..covariance.ecdf import Measured

EXACT_UP_TO = 16  # Different ends.
KNOTS = 2.2  # Times the fourth root of n.
STEPS = 5000
TOLERANCE = 1e-4


@saved_as("turnbull")
class ByInterval(NamedTuple):
    """A meter. ``root' root`` is the covariance of the bins' shares."""

    edges: NDArray
    root: NDArray

    @property
    def kind(self) -> type[Measured]:
        return Measured

    def terms(self, cuts: Array, strict: Array, p: Array = None) -> Array:
        return self.root @ (self.edges[1:, None] <= cuts)

    def diagnose(self, terms: Array, n: Array) -> Diagnostics:
        return ()


def turnbull(low: Data, high: Data, counts: Data) -> tuple[NDArray, ByInterval, int]:
    """Return the bins' shares, their meter, and the number of values."""
    low, high, counts = _checked(low, high, counts)
    (low, high), inverse = np.unique([low, high], axis=1, return_inverse=True)
    counts = np.bincount(inverse.ravel(), counts)
    edges, chances, parts = _components(low, high, counts)
    n = counts.sum()
    shares = np.full(len(parts), 1 / len(parts))
    for _ in range(STEPS):
        old = shares
        shares = shares * (counts / (chances @ shares) @ chances) / n
        if np.abs(shares - old).max() * math.sqrt(n) < TOLERANCE:
            break
    used = shares * n > 1e-3
    scores = (chances / (chances @ shares)[:, None])[:, used] * np.sqrt(counts)[:, None]
    scores -= scores.mean(axis=1, keepdims=True)  # The shares add up to one.
    _, lengths, directions = np.linalg.svd(np.linalg.qr(scores, "r"), full_matrices=False)
    inverses = np.divide(1, lengths, np.zeros_like(lengths), where=lengths > 1e-7 * lengths.max())
    root = inverses[:, None] * directions @ parts[used]
    return shares[used] @ parts[used], ByInterval(edges, root), round(n)


def _checked(low: Data, high: Data, counts: Data) -> list[NDArray]:
    """Return the intervals' ends and counts as columns on the host, or refuse them."""
    parts = (
        low,
        aligned(low, in_unit(high, unit_of(low), "high"), "high"),
        aligned(low, counts, "counts"),
    )
    low, high, counts = (
        to_device(as_array(1 if column is None else column)[1], NUMPY) for column in parts
    )
    if low.ndim != 1 or high.shape != low.shape or counts.shape not in ((), low.shape):
        raise ValueError("low, high and counts must be columns of one length")
    if np.any(low > high):
        at = np.argmax(low > high)
        raise ValueError(
            f"interval {at} runs from {low[at]:.10g} down to {high[at]:.10g}; low must not exceed "
            "high"
        )
    if np.isnan(low + 0 * counts).any() or np.isnan(high).any():
        raise ValueError(
            "an end is NaN or null; for an interval without an end, use an infinite one"
        )
    if np.any((counts < 0) | (counts % 1 != 0)) or not np.any(
        is_used := (counts > 0) & (np.isfinite(low) | np.isfinite(high))
    ):
        raise ValueError(
            "counts must be whole numbers from zero on, and some interval must have an end"
        )
    return [part[is_used] for part in np.broadcast_arrays(low, high, counts)]


def _components(low: NDArray, high: NDArray, counts: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return edges, the intervals' chances under each component, and its shares of the bins."""
    ends = np.concatenate([low, high])
    weights = np.tile(counts, 2)
    weights = weights[np.isfinite(ends)]
    ends = ends[np.isfinite(ends)]
    grid = np.unique(ends)
    low = low[:, None]
    high = high[:, None]
    if grid.size <= EXACT_UP_TO:  # Each bin is a component. It includes its upper edge.
        edges = np.concatenate([[-math.inf], grid, [math.inf]])
        is_inside = ((low <= edges[:-1]) | (low == high) & (low == edges[1:])) & (edges[1:] <= high)
        return edges, is_inside.astype(float), np.eye(grid.size + 1)
    from scipy.interpolate import PchipInterpolator

    levels = np.linspace(0, 1, int(np.clip(KNOTS * counts.sum() ** 0.25, 9, 40)))
    levels = (levels + (1 - np.cos(math.pi * levels)) / 2) / 2  # They crowd outward.
    knots = np.unique(np.quantile(ends, levels, weights=weights, method="inverted_cdf"))
    place = PchipInterpolator(knots, np.arange(knots.size))
    centres = np.arange(knots.size)

    def below(x: NDArray) -> NDArray:
        """A component lies beyond each end of the knots, and a triangle on each knot."""

        def triangle(t: NDArray) -> NDArray:
            t = (t - centres).clip(-1, 1)
            return 0.5 + t - t * np.abs(t) / 2

        first = triangle(np.zeros(1))
        last = triangle(centres[-1:])
        inner = (triangle(place(x.clip(knots[0], knots[-1]))) - first) / (last - first)
        return np.hstack([x >= knots[0], inner, x == math.inf])

    width = 1e-6 * np.diff(knots).min() * (low == high)  # An exact value has its density.
    bins = np.quantile(grid, np.linspace(0, 1, 200), method="inverted_cdf")
    edges = np.concatenate([[-math.inf], np.unique(bins), [math.inf]])
    return edges, below(high) - below(low - width), np.diff(below(edges[:, None]), axis=0).T
