"""Runs of consecutive ranks in one long row: gather their cells, sort those, and copy the runs."""

import cupy
import numpy as np

from ...runtime.types import Array
from ..rows import Integers
from .long_rows import LongRows, target_type
from .module import MAX_TARGETS, expanded, uploaded

STRETCH = 1 << 15  # The most that one block copies.


def select_runs(search: LongRows, runs: Integers) -> Array:
    """Return the keys from each start to before its stop; or None, if the room is too small."""
    keys = search.module.format.keys
    below = np.append(0, search.counts.get()[0].cumsum())
    lengths = runs[:, 1] - runs[:, 0]
    out = cupy.empty(lengths.sum(), keys)
    # Cut the runs where cells end.
    firsts, lasts = (below.searchsorted(ends, "right") - 1 for ends in (runs[:, 0], runs[:, 1] - 1))
    run, within = expanded(np.where(lengths > 0, lasts + 1 - firsts, 0))
    cell = firsts[run] + within
    start = np.maximum(runs[run, 0], below[cell])
    stop = np.minimum(runs[run, 1], below[cell + 1])
    place = (lengths.cumsum() - lengths)[run] + start - runs[run, 0]
    cuts = np.stack([cell, start - below[cell], stop - below[cell], place])[:, start < stop]
    cells = np.unique(cuts[0])
    for first in range(0, cells.size, MAX_TARGETS):
        some = cells[first : first + MAX_TARGETS]
        if not _fill(search, some, below[some], cuts, out):
            return None
    return out


def _fill(search: LongRows, cells: Integers, ranks: Integers, cuts: Integers, out: Array) -> bool:
    """Write the sorted keys of the wanted cells to ``out``. Return whether they all fitted."""
    kind = target_type(out.dtype)
    is_left = np.ones(cells.size, bool)
    for number, on_device in enumerate(search.rounds(ranks[None])):
        targets = on_device.get().view(kind)
        targets["need"] = targets["front"] + targets["back"]
        is_kept = is_left & (targets["need"] <= targets["capacity"])
        if is_kept.any():
            _copy_cells(search, targets[is_kept], cuts[:, np.isin(cuts[0], cells[is_kept])], out)
        is_left &= ~is_kept
        if not is_left.any() or (number and not is_kept.any()):
            break
        targets["is_pending"] = is_left
        on_device.set(targets.view(np.uint8))
    return not is_left.any()


def _copy_cells(search: LongRows, targets: np.ndarray, cuts: Integers, out: Array) -> None:
    """Sort the keys that some cells kept, and copy the wanted ranks to ``out``."""
    need = targets["need"]
    front = targets["front"]
    back = targets["back"]
    ordered = cupy.empty(need.sum(), out.dtype)
    starts = need.cumsum() - need
    sources = targets["place"], targets["place"] + targets["capacity"] - back
    stretches = [
        [front, starts, sources[0], 0 * front],
        [back, starts + front, sources[1], 0 * back],
    ]
    _copy(search, np.hstack(stretches), search.scratch, 0, ordered)
    ordered.sort()
    # A cell's keys are those below its pivot, the ties with it, and those above it.
    cell, low, high, place = cuts
    stretches = []
    at = targets["cell"].searchsorted(cell)
    target = targets[at]
    starts = starts[at]
    edges = 0, target["front"], target["size"] - target["back"], target["size"]
    for part, source in enumerate((starts, None, starts + target["need"] - target["size"])):
        first = np.maximum(low, edges[part])
        last = np.minimum(high, edges[part + 1])
        origin = np.full_like(first, -1) if source is None else source + first
        stretches.append([last - first, place + first - low, origin, target["pivot"]])
    _copy(search, np.hstack(stretches), 0, ordered, out)


def _copy(search: LongRows, stretches: Integers, values: Array, keys: Array, out: Array) -> None:
    """The rows of ``stretches`` are the fields of Stretch in long_rows.cuh."""
    which, within = expanded(-(-stretches[0].clip(0) // STRETCH))
    if which.size:
        length, place, source, tie = stretches[:, which]
        done = within * STRETCH
        parts = (length - done).clip(0, STRETCH), place + done, source + done * (source >= 0), tie
        table = uploaded(np.stack(parts, axis=1))[0]
        search.module.launch("copy_keys", which.size, table, values, keys, out)
