"""The normal quantile function, by Wichura's algorithm AS 241 (Applied Statistics, 1988).

It stands in for ``scipy.special.ndtri``, whose import takes as long as all the rest of a
comparison on the command line. The default families need nothing else from SciPy.
"""

import functools

import numpy as np
from numpy.typing import NDArray

REMEMBERED = 128

# Coefficients of a numerator and a denominator, highest power first.
CENTRE = (
    (2509.0809287301227, 5226.495278852854),
    (33430.57558358813, 28729.085735721943),
    (67265.7709270087, 39307.89580009271),
    (45921.95393154987, 21213.794301586597),
    (13731.69376550946, 5394.196021424751),
    (1971.5909503065513, 687.1870074920579),
    (133.14166789178438, 42.31333070160091),
    (3.3871328727963665, 1.0),
)
TAIL = (
    (0.0007745450142783414, 1.0507500716444169e-09),
    (0.022723844989269184, 0.0005475938084995345),
    (0.2417807251774506, 0.015198666563616457),
    (1.2704582524523684, 0.14810397642748008),
    (3.6478483247632045, 0.6897673349851),
    (5.769497221460691, 1.6763848301838038),
    (4.630337846156546, 2.053191626637759),
    (1.4234371107496835, 1.0),
)
FAR_TAIL = (
    (2.0103343992922881e-07, 2.0442631033899397e-15),
    (2.7115555687434876e-05, 1.421511758316446e-07),
    (0.0012426609473880784, 1.8463183175100548e-05),
    (0.026532189526576124, 0.0007868691311456133),
    (0.29656057182850487, 0.014875361290850615),
    (1.7848265399172913, 0.1369298809227358),
    (5.463784911164114, 0.599832206555888),
    (6.657904643501103, 1.0),
)


def normal_quantile(levels: NDArray) -> NDArray[np.float64]:
    """Return the standard normal quantiles. A search asks for the same few at each of its steps."""
    u = np.asarray(levels, np.float64)
    z = _remembered(u.tobytes()).copy() if u.size <= REMEMBERED else _approximated(u.ravel())
    return z.reshape(u.shape)


@functools.lru_cache(maxsize=64)
def _remembered(levels: bytes) -> NDArray[np.float64]:
    return _approximated(np.frombuffer(levels))


def _approximated(u: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return them by rational approximations in three ranges."""
    offset = u - 0.5
    outer = np.flatnonzero(np.abs(offset) > 0.425)
    with np.errstate(all="ignore"):
        z = offset * _rational(CENTRE, 0.180625 - offset * offset)
        depth = np.sqrt(-np.log(np.minimum(u[outer], 1 - u[outer])))
        size = _rational(TAIL, depth - 1.6)
        far = depth > 5
        if far.any():
            size[far] = np.where(np.isinf(depth[far]), np.inf, _rational(FAR_TAIL, depth[far] - 5))
    z[outer] = np.copysign(size, offset[outer])
    return z


def _rational(coefficients: tuple[tuple[float, float], ...], x: NDArray) -> NDArray:
    numerator, denominator = (_polynomial(side, x) for side in zip(*coefficients, strict=True))
    return np.divide(numerator, denominator, out=numerator)


def _polynomial(coefficients: tuple[float, ...], x: NDArray) -> NDArray:
    """``np.polyval`` without a fresh array at each step."""
    total = np.full_like(x, coefficients[0])
    for coefficient in coefficients[1:]:
        total *= x
        total += coefficient
    return total
