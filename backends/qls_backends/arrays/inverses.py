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
FEWEST = 4000
DEGREE = 13
NODES = chebyshev.chebpts1(DEGREE + 1)
# Of a piece, in the log of the shape and in the logit.
SHAPE_WIDTH = 0.5
LOGIT_WIDTH = 0.5
SMALLEST_SHAPE = 0.25  # Below it, the functions bend too sharply.


def interpolated(name: str, shape: Any, u: Any) -> NDArray | None:
    """Return None where SciPy's own function should be used."""
    shape = np.asarray(shape)
    u = np.asarray(u)
    if shape.size * u.size < FEWEST or not (u.min() > 1e-12 and u.max() < 1 - 1e-12):
        return None
    if shape.size == 1 and SMALLEST_SHAPE < shape.item() < 1e7:
        place = np.log(u / (1 - u)).ravel() / LOGIT_WIDTH
        pieces = np.floor(place)
        first = int(pieces.min())
        last = int(pieces.max())
        table = np.array([_along_levels(name, shape.item(), at) for at in range(first, last + 1)])
        values = _horner(table.T, (pieces - first).astype(np.intp), 2 * (place - pieces) - 1)
        return _restored(name, values).reshape(np.broadcast_shapes(shape.shape, u.shape))
    if u.ndim != 1 or shape.shape[-1:] != (1,) or shape.size < 64:
        return None
    return _at_many_shapes(name, shape.ravel(), u).reshape(*shape.shape[:-1], u.size)


def _at_many_shapes(name: str, shapes: NDArray, u: NDArray) -> NDArray:
    """Return an inverse function at levels u for many shapes, by polynomials in the shape."""
    place = np.log(np.where(shapes > SMALLEST_SHAPE, shapes, np.nan)) / SHAPE_WIDTH
    is_smooth = np.isfinite(place)
    pieces = np.floor(place)
    basis = np.vander(2 * (place - pieces) - 1, DEGREE + 1, increasing=True)
    values = np.zeros((shapes.size, u.size))
    for piece in np.unique(pieces[is_smooth]).tolist():
        rows = np.flatnonzero(pieces == piece)
        # Row by row, or BLAS would start threads that compete with ours.
        values[rows] = np.vecmat(basis[rows], _along_shapes(name, u.tobytes(), piece))
    values = _restored(name, values)
    if not is_smooth.all():
        values[~is_smooth] = _exact(name, shapes[~is_smooth, None], u)
    return values


def _exact(name: str, shape: Any, u: Any) -> NDArray:
    from scipy import special

    return getattr(special, name)(shape, u)


def _smoothed(name: str, shape: Any, u: Any) -> NDArray:
    return (np.log if name == "gammaincinv" else np.arcsinh)(_exact(name, shape, u))


def _restored(name: str, smoothed: NDArray) -> NDArray:
    grown = np.exp(smoothed)
    return grown if name == "gammaincinv" else (grown - 1 / grown) / 2  # Faster than sinh.


def _polynomial(values: NDArray) -> NDArray:
    """Return the coefficients, lowest power first, through values at the nodes."""
    return np.linalg.solve(np.vander(NODES, increasing=True), values)


@functools.lru_cache(maxsize=1024)
def _along_levels(name: str, shape: float, piece: int) -> NDArray:
    logits = (piece + (NODES + 1) / 2) * LOGIT_WIDTH
    return _polynomial(_smoothed(name, shape, 1 / (1 + np.exp(-logits))))


@functools.lru_cache(maxsize=256)
def _along_shapes(name: str, levels: bytes, piece: float) -> NDArray:
    shapes = np.exp((piece + (NODES[:, None] + 1) / 2) * SHAPE_WIDTH)
    return _polynomial(_smoothed(name, shapes, np.frombuffer(levels)))


def _horner(table: NDArray, pieces: NDArray[np.intp], x: NDArray) -> NDArray:
    polynomial = table[-1].take(pieces)
    for coefficients in table[-2::-1]:
        polynomial *= x
        polynomial += coefficients.take(pieces)
    return polynomial
