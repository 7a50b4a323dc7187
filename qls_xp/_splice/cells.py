"""Cells: stretches of values whose share of the sample is known by counting.

A histogram's bin is a cell, and so is an atom, a value that many observations share. In whole
numbers an atom's cell reaches halfway to its neighbours. A splice gives each cell its exact share.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qls_backends import Array, ArrayLibrary, DType, bind, to_device

from .._data.reader import Reader
from .._data.summary import Summary
from .ladder import Ladder, soft_count

# Tied values are an atom if they are so many, or if two or more are such a share of the sample.
ATOM_COUNT = 5
ATOM_SHARE = 0.04
HALF_STEP = 0.49  # Just short of a half, so that no rounding is in doubt.
CLOSING_COUNT = 8  # A law ends at an extreme that so many values share.


class Cells(NamedTuple):
    """Each field is (..., 2, cells). The shares are those of the sample beyond each edge."""

    inner: Array
    outer: Array
    inner_share: Array
    outer_share: Array
    is_counted: Array  # False for a value that is not tied enough to be an atom.


def are_whole(lib: ArrayLibrary, rungs: Ladder, dtype: DType) -> Array:
    """Return whether each sample's rungs are whole, and too small to be so by rounding."""
    xp = lib.xp
    largest = 0.01 / float(xp.finfo(dtype).eps)
    is_whole = (xp.floor(rungs.y) == rungs.y) & (xp.abs(rungs.y[..., :1]) < largest)
    return xp.all(is_whole, axis=(-2, -1), keepdims=True)


def may_have_cells(reader: Reader, rungs: Ladder) -> bool:
    """Whether counting is worth a pass: the values are binned, or are seen to be tied."""
    lib = reader.lib
    if reader.bins.have_width or lib.is_traced(rungs.y) or reader.sample.counts is not None:
        return True
    is_tied = (rungs.y[..., 1:] == rungs.y[..., :-1]) & (
        rungs.depth[..., 1:] > rungs.depth[..., :-1]
    )
    if lib.xp.any(is_tied):
        return True
    for stretches in reader.observed.source.stretches():
        repeats = np.unique(stretches[-1], return_counts=True, equal_nan=False)[1].max(initial=0)
        if repeats >= max(2, min(ATOM_COUNT, ATOM_SHARE * stretches[-1].size)):
            return True
    return False


def count_cells(
    reader: Reader, summary: Summary, ladders: Sequence[Ladder], is_whole: Array
) -> list[Cells]:
    """Count the cell of each rung of some ladders, in one pass. A histogram's bins come last."""
    lib = summary.lib
    xp = lib.xp
    edges = []
    for ladder in ladders:
        values = xp.concat([-ladder.y[..., 0, :], ladder.y[..., 1, :]], axis=-1)
        edges.append(reader.bins.around(lib, values))
    if every_bin := reader.bins.every_bin(lib):  # Outward on each side.
        low, high = (xp.concat([xp.flip(edge, axis=-1), edge], axis=-1) for edge in every_bin)
        edges.append((reader.observed.for_each(low), reader.observed.for_each(high)))
    cuts = [lib.without_gradient(edge) for pair in edges for edge in pair]
    *counts, total = (
        to_device(count, lib) for count in reader.observed.counts(cuts, [True, False] * len(edges))
    )
    n = to_device(summary.sampling.n, lib)[..., None, None]
    build = bind(_cells, lib, summary.total is not None)
    return [
        lib.call(build, *pair, counts[2 * at], counts[2 * at + 1], total, n, is_whole)
        for at, pair in enumerate(edges)
    ]


def _cells(
    lib: ArrayLibrary,
    is_weighted: bool,
    low: Array,
    high: Array,
    below: Array,
    upto: Array,
    total: Array,
    n: Array,
    is_whole: Array,
) -> Cells:
    """Mirror cells that are listed for the lower side and then for the upper one."""
    xp = lib.xp
    width = low.shape[-1] // 2

    def sides(lower: Array, upper: Array) -> Array:
        return xp.stack([lower[..., :width], upper[..., width:]], axis=-2)

    inner = sides(-high, low)
    outer = sides(-low, high)
    inner_share = sides(upto / total, (total - below) / total)
    outer_share = sides(below / total, (total - upto) / total)
    share = inner_share - outer_share
    is_atom = (share * n > 1.5) & (share >= ATOM_SHARE)
    if not is_weighted:  # One heavy weight is no tie.
        is_atom = is_atom | (share * n > ATOM_COUNT - 0.5)
    margin = lib.work(is_whole & is_atom) * HALF_STEP
    is_counted = is_atom | ((outer > inner) & (share > 0))
    return Cells(inner - margin, outer + margin, inner_share, outer_share, is_counted)


def are_closed(lib: ArrayLibrary, cells: Cells, n: Array) -> Array:
    """Return whether each side ends at its last cell, as (..., 2, 1).

    It does if a pile lies there, as at a cap, or if the sample has only two different values.
    """
    xp = lib.xp
    last = Cells(*(part[..., -1:] for part in cells))
    is_pile = last.inner_share * n > lib.clip(n / 10, 3.0, CLOSING_COUNT) - 0.5
    is_binary = xp.sum(last.inner_share, axis=-2, keepdims=True) > 1 - 0.5 / n
    return (last.outer_share <= 0) & ((is_pile & last.is_counted) | is_binary)


def at_edges(lib: ArrayLibrary, ladder: Ladder, cells: Cells) -> Ladder:
    """Move each rung that lies in a cell to the outer edge, where its depth is known.

    That is the rule for binned data. The last cell has nothing beyond, and gives its inner edge.
    """
    xp = lib.xp
    is_last = cells.outer_share <= 0
    share = xp.where(is_last, cells.inner_share, cells.outer_share)
    depth = -xp.log(xp.where(cells.is_counted, share, 1.0))
    worth = soft_count(ladder.beyond) * xp.exp(ladder.depth)
    return ladder._replace(
        y=xp.where(cells.is_counted, xp.where(is_last, cells.inner, cells.outer), ladder.y),
        depth=xp.where(cells.is_counted, lib.clip(depth, 1e-6), ladder.depth),
        beyond=xp.where(cells.is_counted, lib.clip(worth * share - 0.5, 0.0), ladder.beyond),
    )
