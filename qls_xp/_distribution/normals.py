"""Fixed points that stand in for normal draws, so that an interval is the same at every call."""

import functools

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
