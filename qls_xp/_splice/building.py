"""From an outline to a `Splice`, with its suspects kept or left out."""

import math
from typing import Literal, NamedTuple

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary, Cure, DType, bind, map_arrays, to_device

from .._data.reader import Reader
from .._diagnostics.diagnostic import Diagnostics, diagnose
from .._present.batch import size_of
from .._present.text import figure, percent
from ..warnings import GapWarning, UnseenTailWarning
from .cells import at_edges
from .errors import look_like_errors
from .gaps import Gaps, find_gaps, first_gap
from .knots import knots_of, without_repeats
from .ladder import RUNGS, SIGNS, Ladder
from .outline import Outline, read_outline
from .result import Splice, Tail, sides_omitted
from .tails import Tails, fit_tails

SplicePolicy = Literal["auto", "keep", "omit"]
SHOWN = (0.005, 0.995)  # The points that a diagnostic gives both ways.


class Splices(NamedTuple):
    """The splice that a policy chooses, and those with all the suspects and with none."""

    chosen: Splice
    kept: Splice
    omitted: Splice


def splices_of(reader: Reader, outline: Outline, policy: SplicePolicy) -> Splices:
    """Splice a sample. If it has suspects, it is read again without them."""
    summary = outline.summary
    lib = summary.lib
    xp = lib.xp
    gaps = find_gaps(reader.unbinned(), summary, outline.ladder)
    kept = splice_of(outline, gaps)
    has_suspects = gaps.count > 0
    is_traced = lib.is_traced(gaps.count)
    if policy == "keep" if is_traced else not xp.any(has_suspects):
        return Splices(kept, kept, kept)
    left_out = has_suspects & (policy != "keep")
    if policy == "auto":
        n = to_device(summary.sampling.n, lib)
        left_out = lib.call(bind(look_like_errors, lib), outline.ladder, gaps, n)
    if is_traced:
        chosen = _without(reader, kept, gaps, left_out)
        return Splices(chosen, kept, chosen)
    omitted = _without(reader, kept, gaps, has_suspects)
    if xp.all(left_out == has_suspects):
        return Splices(omitted, kept, omitted)
    return Splices(
        _without(reader, kept, gaps, left_out) if xp.any(left_out) else kept, kept, omitted
    )


def _without(reader: Reader, kept: Splice, gaps: Gaps, left_out: Array) -> Splice:
    """Select again, among the values inside the gaps that ``left_out`` marks."""
    lib = reader.lib
    cut = lib.xp.where(left_out, gaps.cut, math.inf)
    outline = read_outline(reader.unbinned().within(-cut[..., 0, :], cut[..., 1, :]))
    rung = lib.call(bind(first_gap, lib), outline.ladder)[0]
    rung = lib.xp.where((gaps.count > 0) & ~left_out, rung, RUNGS - 1)
    return splice_of(outline, gaps._replace(rung=rung))._replace(_omitted=left_out[..., 0])


def splice_of(outline: Outline, gaps: Gaps) -> Splice:
    """Fit the tails of an outline, and join them to its knots."""
    summary = outline.summary
    lib = summary.lib
    n = to_device(summary.sampling.n, lib)
    ladder = edges = outline.ladder
    if outline.ladder_cells:
        edges = lib.call(bind(at_edges, lib), ladder, outline.ladder_cells)
    tails = fit_tails(lib, edges, n, gaps.rung)
    knots = lib.call(
        bind(knots_of, lib),
        ladder,
        tails,
        outline.refined,
        outline.refined_cells,
        outline.bins,
        n,
        outline.is_whole,
    )
    lower, upper = lib.call(bind(_as_shown, lib, summary.y.dtype), tails, knots.is_closed)
    low, high = (
        lib.output(lib.xp.round(gaps.count[..., side, 0]), lib.index_dtype) for side in (0, 1)
    )
    return Splice(
        lower=lower,
        upper=upper,
        n=size_of(lib, summary.n, summary.batch),
        n_suspect=(low, high),
        _ladder=ladder,
        _tails=tails,
        _status=summary.status,
        _covariance=map_arrays(lambda spread: spread[..., :1], summary.sampling.covariance),
        _recording=summary.recorded,
        _knots=without_repeats(lib, knots),
        _omitted=lib.xp.zeros_like(knots.is_closed[..., 0]),
        _bins=_bins_of(lib, outline) if outline.recording.have_width else None,
        _may_be_whole=lib.is_traced(outline.is_whole) or bool(lib.xp.any(outline.is_whole)),
        _labels=summary.labels,
        _diagnostics=summary.diagnostics + _unobserved_tails(outline, edges),
    )


def gap_diagnostics(splices: Splices) -> Diagnostics:
    """Say what became of the suspects, with the answer both ways for the first sample concerned."""
    if splices.kept is splices.omitted:
        return ()
    diagnostics: Diagnostics = ()
    for side, level in enumerate(SHOWN):
        counts = to_device(splices.kept.n_suspect[side], NUMPY)
        is_left_out = to_device(sides_omitted(splices.chosen), NUMPY)[..., side] > 0
        for holds, fate, policy in (
            (is_left_out, "They look like errors, and are left out. If they are genuine", "keep"),
            (~is_left_out & (counts > 0), "They are kept. If they are errors", "omit"),
        ):
            if not holds.any():
                continue
            total = int(counts[holds].sum())
            values = (
                f"{total:,} {('low', 'high')[side]} {'value lies' if total == 1 else 'values lie'}"
            )
            kept, omitted = (
                figure(to_device(model.ppf(level), NUMPY)[holds][0]) for model in splices[1:]
            )
            whose = "the first such sample's" if np.count_nonzero(holds) > 1 else "the"
            diagnostics += diagnose(
                GapWarning,
                holds,
                f"{values} beyond a gap that the tail cannot explain; {whose} {percent(level)} "
                f"point is {kept} with and {omitted} without such values. {fate}, use "
                f"{Cure('outlier_policy', policy)}",
            )
    return diagnostics


def _as_shown(lib: ArrayLibrary, dtype: DType, tails: Tails, is_closed: Array) -> list[Tail]:
    threshold = tails.quantile(lib, tails.start) * lib.work(SIGNS)
    parts = threshold, lib.xp.where(is_closed, 0.0, tails.scale), tails.shape
    return [Tail(*(lib.output(part[..., side, 0], dtype) for part in parts)) for side in (0, 1)]


def _bins_of(lib: ArrayLibrary, outline: Outline) -> tuple[Array, Array, Array]:
    """Return `Parts.bins`. Fine bins are in doubt only as far as their densities jump."""
    xp = lib.xp
    cells = outline.bins or outline.refined_cells
    assert cells
    low = cells.inner[..., 1, :]
    high = cells.outer[..., 1, :]
    if not outline.bins:
        low = xp.concat([-xp.flip(cells.outer[..., 0, :], axis=-1), low], axis=-1)
        high = xp.concat([-xp.flip(cells.inner[..., 0, :], axis=-1), high], axis=-1)
    low, high = xp.where(xp.isinf(low), high, low), xp.where(xp.isinf(high), low, high)
    if not outline.recording.are_fine:
        return low, high, xp.ones_like(low)
    with np.errstate(all="ignore"):
        density = xp.log((cells.inner_share - cells.outer_share)[..., 1, :] / (high - low))
        jumps = xp.abs(density[..., 1:] - density[..., :-1])
        are_adjacent = low[..., 1:] - high[..., :-1] < 0.01 * (high - low)[..., 1:]
    jumps = xp.where(are_adjacent & (jumps < 1), jumps, 1.0)
    ends = xp.ones_like(low[..., :1])
    return (
        low,
        high,
        xp.maximum(xp.concat([ends, jumps], axis=-1), xp.concat([jumps, ends], axis=-1)),
    )


def _unobserved_tails(outline: Outline, edges: Ladder) -> Diagnostics:
    """Name each tail that censoring, or a bin without an end, hides."""
    summary = outline.summary
    if summary.sampling.p is None or summary.lib.is_traced(edges.y):
        return ()
    shares = np.exp(-to_device(outline.ladder.asked, NUMPY)[..., -1])
    limits = to_device(edges.y, NUMPY)[..., -1] * SIGNS[:, 0]
    n = to_device(summary.sampling.n, NUMPY)[..., None]
    is_hidden = (shares > 1e-8) & (
        shares * n > (3 * np.sqrt(n) if outline.recording.have_width else 0.9)
    )
    diagnostics: Diagnostics = ()
    for side, name in enumerate(("lowest", "highest")):
        if (holds := is_hidden[..., side]).any():
            diagnostics += diagnose(
                UnseenTailWarning,
                holds,
                f"the {name} {100 * shares[..., side][holds][0]:.3g}% of the values are not known "
                f"one by one, so that tail is extrapolated from {'below' if side else 'above'} "
                f"{figure(limits[..., side][holds][0])}",
            )
    return diagnostics
