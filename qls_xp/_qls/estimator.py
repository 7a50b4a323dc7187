"""The two estimators, oQLS and gQLS (the paper, section 3).

    Y = X beta + e,    cov(e) = scale^2 S / n,    S_ij = p_i (1 - p_j) / (f_i f_j) for i <= j

S is a rescaled Brownian bridge, whose increments are independent. So it is never formed or
inverted, and everything here costs O(k).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary, Namespace

from ..families._family import ArrayFamily
from .least_squares import pseudo_inverse
from .levels import Levels
from .model import Coordinates, Method, Model, shapes_at

NO_DENSITY = 1e-15  # Stands in where a density is zero or infinite, so that the level is ignored.


class StandardQuantiles(NamedTuple):
    """A standard law at k levels. The k + 1 cells are the gaps between 0, the levels and 1."""

    p: Array  # (..., k)
    root_gaps: Array  # (..., k + 1): the root of each cell's probability.
    divisors: Array  # The same, with one for an empty cell.
    z: Array  # (..., k)
    density: Array  # (..., k)
    u: Array  # The levels in the law before truncation. Without truncation they are ``p``.
    observed_share: Array = None  # How much of that law truncation leaves.


class Design(NamedTuple):
    """The regression of Y on a standard law's quantiles."""

    curve: StandardQuantiles
    columns: list[Array]  # The m columns of X, each (..., k).
    weights: list[Array]  # The m rows of A, each (..., k).


def cell_shares(xp: Namespace, p: Array) -> Array:
    """Return the k + 1 gaps between 0, the levels and 1."""
    return xp.concat([p[..., :1], p[..., 1:] - p[..., :-1], 1 - p[..., -1:]], axis=-1)


def differences(xp: Namespace, u: Array) -> Array:
    """Return the k + 1 differences of ``u``, with a zero added at each end."""
    return xp.concat([u[..., :1], u[..., 1:] - u[..., :-1], -u[..., -1:]], axis=-1)


def standard_quantiles(
    lib: ArrayLibrary,
    family: ArrayFamily,
    coordinates: Coordinates,
    p: Array,
    gaps: Array,
    truncated: tuple[Array, Array] | None = None,
) -> StandardQuantiles:
    """Return ``z = Q(p)`` and ``f(z)``, with shape (..., k). ``gaps`` are the `cell_shares`.

    ``truncated`` gives the levels in the whole law, and the share of it that can be observed.
    """
    xp = lib.xp
    shapes = shapes_at(lib, family, coordinates)
    u, observed_share = truncated or (p, None)
    z = family.quantile(lib, u, *shapes)
    density = family.density(lib, u, z, *shapes)
    density = xp.where((density == 0) | (density == math.inf), NO_DENSITY, density)
    if observed_share is not None:
        density = density / observed_share
    roots = xp.sqrt(gaps)
    return StandardQuantiles(
        p, roots, xp.where(gaps > 0, roots, 1.0), z, density, u, observed_share
    )


def whiten(lib: ArrayLibrary, curve: StandardQuantiles, r: Array) -> Array:
    """Return ``L r``, from (..., k) to (..., k + 1), where ``L'L = S^-1``.

    (L r)_i = (f_i r_i - f_(i-1) r_(i-1)) / sqrt(p_i - p_(i-1)), with f r = 0 at levels 0 and 1.
    """
    return differences(lib.xp, curve.density * r) / curve.divisors


def whiten_transpose(curve: StandardQuantiles, v: Array) -> Array:
    """Return ``L' v``, from (..., k + 1) to (..., k)."""
    scaled = v / curve.divisors
    return curve.density * (scaled[..., :-1] - scaled[..., 1:])


def linear_columns(lib: ArrayLibrary, model: Model, curve: StandardQuantiles) -> list[Array]:
    """Return the columns (1, z) of X, without that of a known parameter."""
    columns = [lib.xp.ones_like(curve.z)] if model.free_loc else []
    return [*columns, curve.z] if model.free_scale else columns


def estimator_matrix(
    lib: ArrayLibrary, method: Method, curve: StandardQuantiles, columns: list[Array]
) -> list[Array]:
    """Return the m rows of A, where ``beta = A Y``, from the m columns of X.

        oQLS: A = (X'X)^-1 X'        gQLS: A = (X' S^-1 X)^-1 X' S^-1

    Since ``S^-1 = L'L``, the second is ``pinv(L X) L``. Rows and columns are (..., k).
    """
    if method == "oqls":
        return pseudo_inverse(lib, columns)
    whitened = [whiten(lib, curve, column) for column in columns]
    return [whiten_transpose(curve, row) for row in pseudo_inverse(lib, whitened)]


def design_of(
    lib: ArrayLibrary, method: Method, curve: StandardQuantiles, columns: list[Array]
) -> Design:
    """Return X together with its A."""
    return Design(curve, columns, estimator_matrix(lib, method, curve, columns))


def solve_linear(
    lib: ArrayLibrary, model: Model, design: Design, y: Array, known_scale: Array
) -> tuple[Array, Array]:
    """Return ``(loc, scale) = A Y``, each (..., 1). A known parameter moves to the left side.

    The caller has taken any known location from ``y`` already.
    """
    if not model.free_scale:
        y = y - known_scale * design.curve.z
    beta = [lib.dot(row, y) for row in design.weights]
    if len(beta) == 2:
        return beta[0], beta[1]
    zero = lib.xp.zeros_like(y[..., :1])
    loc = beta[0] if model.free_loc else zero
    scale = beta[-1] if model.free_scale else zero + known_scale
    return loc, scale


@functools.lru_cache(maxsize=256)
def constant_curve(family: ArrayFamily, levels: Levels) -> StandardQuantiles:
    """Return `standard_quantiles` for a family without free shapes, once and on the host."""
    p = np.array(levels)
    with np.errstate(all="ignore"):
        z = family.quantile(NUMPY, p)
        density = family.density(NUMPY, p, z)
        sound = np.isfinite(z) & np.isfinite(density) & (density > 0)
    if not sound.all() or (np.diff(z) <= 0).any():
        raise ValueError(
            f"family {family.name} must have finite, increasing quantiles and a positive density "
            "at every level; check its definition and shapes, or move the levels: an even k "
            "avoids the median"
        )
    roots = np.sqrt(cell_shares(np, p))
    return StandardQuantiles(p, roots, roots, z, density, p)


@functools.lru_cache(maxsize=256)
def constant_design(model: Model) -> Design:
    """Return X and A for a family without free shapes, where they do not depend on the data."""
    curve = constant_curve(model.family, model.levels)
    if model.free_scale and np.abs(curve.z).max() < 1e-15:
        raise ValueError(
            f"levels {model.levels} say nothing of the scale; move them from the median"
        )
    return design_of(NUMPY, model.method, curve, linear_columns(NUMPY, model, curve))
