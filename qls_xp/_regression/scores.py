"""What one row adds to the estimating equations: gQLS's score for the cell of its residual.

The cells' scores are joined by straight lines, so that the equations are continuous, and are flat
beyond the outer cells, so that no value of y has more than a bounded influence.
"""

import math
from typing import NamedTuple

import numpy as np

from qls_backends import Array, ArrayLibrary

from .._fit.design import PLAIN, curve_at
from .._fit.outliers import cuts_at
from .._qls.estimator import cell_shares, whiten
from .._qls.model import Coordinates, Model, shapes_at, standard
from .._qls.shapes import shape_columns

OUTER = np.array([1e-5, 0.04, 0.2])  # Further nodes, as shares of an outer cell, for censored rows.
POINTS = 8  # Of quadrature, between two nodes.


class Scores(NamedTuple):
    """The columns are for the location, the log of the scale and each shape."""

    nodes: Array
    # From each node on, for an exact value, one above the node and one below: intercepts and
    # slopes.
    lines: Array
    slope: Array  # Minus the expected derivative in the parameters.
    variance: Array
    cuts: Array  # Beyond which a residual is too far out for the family.


def scores_at(lib: ArrayLibrary, model: Model, coordinates: Coordinates, n: Array) -> Scores:
    """Tabulate the scores at some shapes, centred so that their mean is zero."""
    xp = lib.xp
    at = standard(coordinates)
    family = model.family
    curve = curve_at(lib, model, model.levels, PLAIN, at)
    shapes = shapes_at(lib, family, coordinates)

    def columns(u: Array, z: Array) -> Array:
        return xp.stack([xp.ones_like(z), z, *shape_columns(lib, model, u, coordinates)])

    p = np.array(model.levels)
    inner = -whiten(lib, curve, columns(curve.p, curve.z)) / curve.root_gaps
    middles = np.append(0, p) + cell_shares(np, p) / 2
    u = np.concatenate([OUTER * p[0], middles, 1 - OUTER[::-1] * (1 - p[-1])])
    nodes = family.quantile(lib, lib.work(u), *shapes)
    values = xp.take(inner, lib.asarray((np.arange(u.size) - OUTER.size).clip(0, p.size)), axis=-1)
    fine = lib.work(
        (u[:-1, None] + np.diff(u)[:, None] * (np.arange(POINTS) + 0.5) / POINTS).ravel()
    )
    z = family.quantile(lib, fine, *shapes)
    masses = lib.work(np.diff(u).repeat(POINTS) / POINTS)
    slopes, starts, lefts = (
        xp.repeat(part, POINTS, axis=-1)  # The XLA of JAX 0.8 miscompiles the same as a `take`.
        for part in (_slopes(lib, nodes, values), values[:, :-1], nodes[:-1])
    )
    scores = starts + slopes * (z - lefts)
    centre = lib.dot(scores, masses)
    values = values - centre
    scores = scores - centre
    sums = xp.cumulative_sum(scores * masses, axis=-1, include_initial=True)[:, ::POINTS]
    above = xp.concat([(-sums / lib.work(1 - u))[:, :-1], values[:, -1:]], axis=-1)
    below = xp.concat([values[:, :1], (sums / lib.work(u))[:, 1:]], axis=-1)
    kinds = xp.stack([values, above, below], axis=1)
    steep = xp.concat([_slopes(lib, nodes, kinds), xp.zeros_like(kinds[..., :1])], axis=-1)
    lines = xp.reshape(xp.stack([kinds - steep * nodes, steep]), (2, values.shape[0], -1))
    slope = lib.product(slopes * masses, xp.matrix_transpose(columns(fine, z)))
    variance = lib.product(scores * masses, xp.matrix_transpose(scores))
    return Scores(
        nodes, lines, slope, variance, xp.concat(cuts_at(lib, model, PLAIN._replace(n=n), at))
    )


def scored(
    lib: ArrayLibrary, table: Scores, e: Array, kinds: Array
) -> tuple[list[Array], list[Array]]:
    """Return each column's scores, and their slopes in the standardised residual ``e``."""
    xp = lib.xp
    nodes = table.nodes
    e = lib.clip(xp.where(xp.isnan(e), math.inf, e), nodes[0], nodes[-1])
    places = xp.searchsorted(nodes[1:], e, side="right")
    places = places if kinds is None else places + xp.astype(kinds, places.dtype) * nodes.shape[0]
    slopes = [xp.take(row, places) for row in xp.unstack(table.lines[1, ...])]
    pairs = zip(xp.unstack(table.lines[0, ...]), slopes, strict=True)
    return [xp.take(row, places) + slope * e for row, slope in pairs], slopes


def _slopes(lib: ArrayLibrary, nodes: Array, values: Array) -> Array:
    run = nodes[1:] - nodes[:-1]
    return (values[..., 1:] - values[..., :-1]) / lib.xp.where(run > 0, run, 1.0)
