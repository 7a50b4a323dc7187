"""Fixed points that stand in for normal draws, so that an interval is the same at every call."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY

COUNT = 2048
DIMENSIONS = 144


@functools.cache
def normal_points() -> NDArray[np.float64]:
    """A Latin hypercube and its mirror image, with exactly the mean and covariance of N(0, I)."""
    half = COUNT // 2
    generator = np.random.default_rng(0)
    scores = NUMPY.special("ndtri", (np.arange(half) + 0.25) / half)
    points = generator.permuted(np.tile(scores[:, None], DIMENSIONS), axis=0)
    points = np.linalg.solve(np.linalg.cholesky(points.T @ points / half), points.T).T
    return np.concatenate([points, -points])


def normals_for(batch: tuple[int, ...], rows: slice) -> NDArray[np.float64]:
    """Return some of the draws, as (*batch, draws, `DIMENSIONS`).

    Each sample takes the same points in an order of its own. So its intervals are those that it
    would have alone, and yet the samples' draws are independent.
    """
    strides, offsets = _orders(math.prod(batch))
    places = (strides * np.arange(COUNT)[rows] + offsets) % COUNT
    return normal_points()[places.reshape(*batch, places.shape[-1])]


@functools.lru_cache(maxsize=8)
def _orders(samples: int) -> tuple[NDArray, NDArray]:
    """An odd stride visits every point, since their number is a power of two."""
    strides, offsets = np.random.default_rng(1).integers(COUNT, size=(2, samples, 1))
    return strides | 1, offsets
