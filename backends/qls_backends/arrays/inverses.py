"""Quantiles of gamma and t for thousands of replicates, by Chebyshev interpolation.

SciPy finds each by iteration. Replicates need one shape at many levels, or a few levels at
many shapes, and both are smooth functions of one variable. The pieces are on a fixed grid, so
a value does not depend on those that come with it. The error is about 1e-13.
"""

import functools
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

SLOW_INVERSES = ("gammaincinv", "stdtrit")
FEWEST, DEGREE = 4000, 13
SHAPE_WIDTH, LOGIT_WIDTH = 0.5, 0.5  # Of a piece, in the log of the shape and in the logit.
SMALLEST_SHAPE = 0.25  # Below it, the functions bend too sharply.


def interpolated(name: str, shape: Any, u: Any) -> NDArray | None:
    """Return None where SciPy's own function should be used."""
    shape, u = np.asarray(shape), np.asarray(u)
    if shape.size * u.size < FEWEST or not (u.min() > 1e-12 and u.max() < 1 - 1e-12):
        return None
    if shape.size == 1 and SMALLEST_SHAPE < shape.item() < 1e7:
        place = np.log(u / (1 - u)).ravel() / LOGIT_WIDTH
        pieces = np.floor(place)
        first, last = int(pieces.min()), int(pieces.max())
        table = np.array([_along_levels(name, shape.item(), at) for at in range(first, last + 1)])
        found = _clenshaw(table.T, (pieces - first).astype(np.intp), 2 * (place - pieces) - 1)
        return _restored(name, found).reshape(np.broadcast_shapes(shape.shape, u.shape))
    if u.ndim != 1 or shape.shape[-1:] != (1,) or shape.size < 64:
        return None
    shapes, found = shape.ravel(), np.empty((shape.size, u.size))
    place = np.log(np.where(shapes > SMALLEST_SHAPE, shapes, np.nan)) / SHAPE_WIDTH
    is_smooth, pieces = np.isfinite(place), np.floor(place)
    for piece in np.unique(pieces[is_smooth]).tolist():
        rows = pieces == piece
        basis = chebyshev.chebvander(2 * (place[rows] - piece) - 1, DEGREE)
        found[rows] = _restored(name, basis @ _along_shapes(name, u.tobytes(), piece))
    found[~is_smooth] = _exact(name, shapes[~is_smooth, None], u)
    return found.reshape(*shape.shape[:-1], u.size)


def _exact(name: str, shape: Any, u: Any) -> NDArray:
    from scipy import special

    return getattr(special, name)(shape, u)


def _smoothed(name: str, shape: Any, u: Any) -> NDArray:
    return (np.log if name == "gammaincinv" else np.arcsinh)(_exact(name, shape, u))


def _restored(name: str, smoothed: NDArray) -> NDArray:
    return np.exp(smoothed) if name == "gammaincinv" else np.sinh(smoothed)


@functools.cache
def _nodes() -> tuple[NDArray, NDArray]:
    """Return points in (0, 1), and the matrix from values there to coefficients."""
    points = chebyshev.chebpts1(DEGREE + 1)
    return (points + 1) / 2, np.linalg.inv(chebyshev.chebvander(points, DEGREE))


@functools.lru_cache(maxsize=1024)
def _along_levels(name: str, shape: float, piece: int) -> NDArray:
    points, to_coefficients = _nodes()
    return to_coefficients @ _smoothed(
        name, shape, 1 / (1 + np.exp(-(piece + points) * LOGIT_WIDTH))
    )


@functools.lru_cache(maxsize=256)
def _along_shapes(name: str, levels: bytes, piece: float) -> NDArray:
    points, to_coefficients = _nodes()
    shapes = np.exp((piece + points) * SHAPE_WIDTH)[:, None]
    return to_coefficients @ _smoothed(name, shapes, np.frombuffer(levels))


def _clenshaw(table: NDArray, pieces: NDArray[np.intp], x: NDArray) -> NDArray:
    later, latest, twice = np.zeros_like(x), np.zeros_like(x), 2 * x
    for coefficients in table[:0:-1]:
        later, latest = twice * later - latest + coefficients.take(pieces), later
    return x * later - latest + table[0].take(pieces)
