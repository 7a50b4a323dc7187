"""The outline of a sample: all that a splice reads of it."""

from typing import NamedTuple

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary, bind, library_of, to_device

from .._data.reader import Reader
from .._data.recording.binned import Bins
from .._data.summary import QuantileRequest, Summary
from .._qls.levels import Levels, union
from .cells import Cells, are_whole, count_cells, may_have_cells
from .ladder import LADDER, REFINED_UP_TO, Ladder, ladder_of, refined_ladder, sizes_needing


class Outline(NamedTuple):
    """The cells are None if the sample has none."""

    summary: Summary
    ladder: Ladder
    refined: Ladder
    is_whole: Array  # (..., 1, 1)
    ladder_cells: Cells | None = None
    refined_cells: Cells | None = None
    bins: Cells | None = None  # All those of a histogram.
    recording: Bins = Bins()


def read_outline(reader: Reader, summary: Summary | None = None, refines: bool = True) -> Outline:
    """Select a sample's refined ladder, and count its cells. Continuous data are read once.

    ``summary`` is one of the same reader that has the ladder's levels, if there is one.
    """
    unbinned = reader.unbinned()
    if summary is None or unbinned is not reader:
        hint = None if reader.meter else reader.observed.source.size_hint()
        levels = refined_ladder(hint) if hint and hint <= 2 * REFINED_UP_TO else LADDER
        summary = unbinned.summary(QuantileRequest(levels))
        reader.bins.check(summary.lib, summary.y)
    lib = summary.lib
    ladder = ladder_of(summary)
    refined = _refined(unbinned, summary, ladder) if refines else ladder
    is_whole = are_whole(lib, refined, summary.y.dtype) & reader.bins.hold_exact_values(lib)
    outline = Outline(summary, ladder, refined, is_whole, recording=reader.bins)
    if not may_have_cells(unbinned, refined):
        return outline
    with np.errstate(all="ignore"):
        ladder_cells, refined_cells, *bins = count_cells(
            unbinned, summary, [ladder, refined], is_whole
        )
    return outline._replace(
        ladder_cells=ladder_cells, refined_cells=refined_cells, bins=bins[0] if bins else None
    )


def _refined(reader: Reader, summary: Summary, ladder: Ladder) -> Ladder:
    """Each sample gets the levels that its own size calls for, whatever batch it is in."""
    lib = summary.lib
    n = summary.sampling.n
    if library_of(n).is_traced(n):
        largest = reader.observed.source.size_hint() or 0
    else:
        sizes = to_device(n, NUMPY)
        largest = int(np.max(sizes, initial=0, where=sizes <= REFINED_UP_TO))
    levels = refined_ladder(largest if largest <= REFINED_UP_TO else 0)
    if levels == LADDER:
        return ladder
    if reader.meter or union(summary.levels, levels) != summary.levels:
        summary = reader.unmetered().summary(QuantileRequest(levels))
    return lib.call(bind(_as_needed, lib, levels), ladder_of(summary, levels), to_device(n, lib))


def _as_needed(lib: ArrayLibrary, levels: Levels, rungs: Ladder, n: Array) -> Ladder:
    """Make each rung that a sample does not need repeat the one before it."""
    xp = lib.xp
    needed_from = lib.work(sizes_needing(levels)[len(levels) // 2 :])
    n = n[..., None, None]
    is_needed = (needed_from == 0) | ((n > needed_from) & (n <= REFINED_UP_TO))
    places = lib.running_maximum(
        xp.where(is_needed, lib.asarray(np.arange(is_needed.shape[-1])), 0)
    )
    return rungs.at(lib, xp.broadcast_to(places, rungs.y.shape))
