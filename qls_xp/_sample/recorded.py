"""From ``x``, plain or with a description of how it was recorded, to a reading."""

import math
from functools import partial
from typing import Any

import numpy as np

from qls_backends import NUMPY, Array, Source, Weights, library_of, moved, open_source

from .._common.checks import one_of
from .._common.status import CENSORED, EMPTY, concretely, flag
from .bins import Bins, read_bins
from .frame import Frame, Recording, columns, repeating
from .levels import leads
from .product_limit import read_product_limit
from .reading import Layout, Reading, Wanted, is_weighted, level_ranks, select
from .sample import COMBINATIONS, NO_LIMITS, Limits, Sample, as_sample
from .spread import with_blocks, with_weights
from .ties import JITTER_CURE, ROUNDED_CURE


def read(x: Any, wanted: Wanted, layout: Layout) -> Reading:
    one_of("nan_policy", layout.nan_policy, ("propagate", "omit", "raise"))
    sample = None if type(x) is np.ndarray else as_sample(x)
    if sample is None:
        reading = select(_opened(x, None, wanted, layout), wanted, layout)
        reading.count_beyond = partial(_count_beyond, reading.source, reading.n, None, None, None)
        return reading
    truncated = sample.truncated or NO_LIMITS
    if not (truncated.are_fixed and (sample.censored or NO_LIMITS).are_fixed):
        return read_product_limit(sample, wanted, layout)
    reading = _read_described(sample, wanted, layout)
    if sample.truncated:
        lib, (low, high) = reading.lib, _as_stored(reading.source, truncated)
        if reading.extremes is not None:
            _check_within(moved(reading.extremes, NUMPY), low, high)
        ones = lib.work(np.ones((*reading.status.shape, 1)))
        reading.frame = reading.frame._replace(low=low * ones, high=high * ones)
    if sample.censored or sample.point_mass is not None or reading.recording.binned:
        reading.extremes = None
    if not any({*sample._given(), "rounded"} <= allowed for allowed in COMBINATIONS):
        reading.notes = [note.replace(ROUNDED_CURE, JITTER_CURE) for note in reading.notes]
    return reading


def _opened(x: Any, weights: Weights | None, wanted: Wanted, layout: Layout) -> Source:
    axis, dim, by, _, strategy = layout
    source = open_source(x, axis, dim=dim, by=by, weights=weights, strategy=strategy)
    return source.of_absolute_values() if wanted.absolute else source


def _read_described(sample: Sample, wanted: Wanted, layout: Layout) -> Reading:
    weights, bins = _weights_of(sample), _bins_of(sample, wanted, layout)
    values = sample.values if sample._edges is None else sample._bin_starts(layout.axis)
    source = _opened(values, weights, wanted, layout)
    can_resample = not bins and sample._given() in ([], ["counts"]) and not source.traced
    wanted = wanted._replace(
        probes=None if bins or sample.weights is not None else wanted.probes,
        extremes=wanted.extremes or sample.truncated is not None,
        windows=wanted.windows and can_resample and _is_moderate(source, weights),
    )
    mass = None
    if sample.censored:
        reading = _read_censored(source, _as_stored(source, sample.censored), wanted, layout)
    elif sample.point_mass is not None:
        value = _as_stored(source, Limits(sample.point_mass, sample.point_mass)).low
        reach = (sample.rounded or 0) / 2
        mass = Limits(value - reach, value + reach)
        reading = _read_around(source, value, mass, wanted, layout)
    else:
        reading = select(source, wanted, layout)
        if weights and not source.batch and concretely(reading.lib, reading.status == EMPTY):
            raise ValueError(f"{weights.name} are all zero, so there is no sample")
    if bins:
        read_bins(reading, bins, mass)
    if sample.weights is not None:
        with_weights(reading)
    if sample.blocks:
        with_blocks(reading, sample.blocks, mass)
    reading.is_sequence = sample.counts is None
    reading.recording = Recording(
        binned=bool(bins),
        has_spread=reading.frame.spread is not None,
        blocks=sample.blocks or 0,
        hole=bool(bins and mass),
    )
    count = partial(_count_beyond, source, reading.n, reading.total, sample.censored, mass)
    reading.count_beyond = partial(bins.count_beyond, reading.lib, count) if bins else count
    return reading


def _weights_of(sample: Sample) -> Weights | None:
    if sample.weights is not None:
        return Weights(sample.weights, "weights")
    return None if sample.counts is None else Weights(sample.counts, "counts")


def _bins_of(sample: Sample, wanted: Wanted, layout: Layout) -> Bins | None:
    if sample._edges is None:
        return Bins(sample.rounded, None) if sample.rounded else None
    if layout.by is not None or layout.dim is not None:
        raise ValueError("a histogram takes axis, but neither by nor dim")
    if wanted.absolute and sample._edges[0] < 0:
        raise ValueError("a folded family needs a histogram of |x|, whose edges start at 0")
    return Bins(None, sample._edges)


def _is_moderate(source: Source, weights: Weights | None) -> bool:
    """Whether the counts' total is small enough to select every rank that a bootstrap may need."""
    return weights is None or np.max(source.count(np.array([np.inf]), False)) < 2**31


def _as_stored(source: Any, limits: Limits) -> Limits:
    """A limit of 0.1 means the float32 nearest to it, if the values are float32."""
    if source.dtype != source.library.xp.float32:
        return limits
    with np.errstate(over="ignore"):
        return Limits(*(float(np.float32(end)) for end in limits))


def _check_within(extremes: np.ndarray, low: float, high: float) -> None:
    beyond = extremes[(extremes < low) | (extremes > high)]
    if beyond.size:
        raise ValueError(
            f"x holds {beyond[0]:g}, which truncated=({low:g}, {high:g}) says could not have been "
            "recorded; correct the limits, or drop such values"
        )


def _three_counts(source: Source, limits: Limits, strict: list[bool]) -> tuple[Array, ...]:
    """Return the counts up to each limit, and of all valid values, with a last axis of one."""
    counts = source.count(np.array([*limits, math.inf]), np.array([*strict, False]))
    return counts[..., :1], counts[..., 1:2], counts[..., 2:]


def _read_censored(source: Source, limits: Limits, wanted: Wanted, layout: Layout) -> Reading:
    """The default levels spread over the uncensored values. Given ones stay, or are refused."""
    lib, xp, levels = source.library, source.library.xp, wanted.levels
    strict = [limits.low == -math.inf, limits.high < math.inf]
    below, upto, total = _three_counts(source, limits, strict)
    if wanted.given:
        reading = select(source, wanted._replace(probes=None), layout)
        frame = _with_levels(reading)
        usable = (reading.y > limits.low) & (reading.y < limits.high) | xp.isinf(reading.y)
        failed = ~xp.all(columns(lib, usable, levels, wanted.given), axis=-1)
        reading.y, reading.frame = repeating(lib, reading.y, frame, usable)
    else:
        reading = select(source, wanted, layout, partial(_ranks_between, levels), below, upto)
        low, middle, size = (moved(part, lib) for part in (below, upto - below, total))
        p = (low + middle * lib.work(np.array(levels))) / xp.where(size > 0, size, 1.0)
        lead = (
            xp.zeros_like(p)
            if is_weighted(total)
            else moved(leads(levels, (upto - below)[..., 0]), lib)
        )
        reading.frame, failed = Frame(reading.n, p, lead), middle[..., 0] == 0
    reading.status = flag(lib, reading.status, failed, CENSORED)
    if not source.batch and concretely(lib, reading.status == CENSORED):
        first, last = (float(part[0] / total[0]) for part in (below, upto))
        if first == last:
            raise ValueError(
                f"censored=({limits.low:g}, {limits.high:g}) leaves no value uncensored"
            )
        raise ValueError(
            f"the levels must lie in the uncensored range, from {first:.4g} to {last:.4g}, but run "
            f"from {wanted.given[0]:g} to {wanted.given[-1]:g}; move them, or leave them out"  # type: ignore[index]
        )
    reading.y = xp.where(reading.status[..., None] == CENSORED, math.nan, reading.y)
    return reading


def _with_levels(reading: Reading) -> Frame:
    frame = Frame(reading.n).with_levels(reading.lib, reading.levels)
    return frame._replace(p=reading.lib.xp.broadcast_to(frame.p, reading.y.shape))


def _ranks_between(levels: Any, valid: Any, below: Array, upto: Array) -> Array:
    return below + level_ranks(levels, (upto - below)[..., 0])


def _read_around(
    source: Source, value: float, mass: Limits, wanted: Wanted, layout: Layout
) -> Reading:
    """Select among the values that are not the point mass."""
    lib = source.library
    below, upto, total = _three_counts(source, mass, [True, False])
    reading = select(
        source, wanted, layout, partial(_ranks_around, wanted.levels), below, upto, total
    )
    others = (total - (upto - below))[..., 0]
    share = moved((upto - below)[..., 0], lib) / lib.clip(moved(total[..., 0], lib), 1.0)
    reading.frame, reading.mass = Frame(others), (lib.xp.full_like(share, value), share)
    reading.status = flag(lib, reading.status, moved(others, lib) == 0, EMPTY)
    return reading


def _ranks_around(levels: Any, valid: Any, below: Array, upto: Array, total: Array) -> Array:
    own = level_ranks(levels, (total - (upto - below))[..., 0])
    xp = library_of(own).xp
    return xp.minimum(xp.where(own >= below, own + (upto - below), own), xp.maximum(total - 1, 0))


def _count_beyond(
    source: Any,
    n: Any,
    total: Any,
    censored: Limits | None,
    mass: Limits | None,
    low: Array,
    high: Array,
) -> tuple[Array, Array]:
    lib, xp, m = source.library, source.library.xp, low.shape[-1]
    ends = xp.broadcast_to(
        lib.work(np.array([*(mass or (math.inf, math.inf)), math.inf])), (*low.shape[:-1], 3)
    )
    strict = np.array([True] * m + [False] * m + [True, False, False])
    counts = source.count(xp.concat([low, high, ends], axis=-1), strict)
    below, above = (
        moved(counts[..., :m], lib),
        moved(counts[..., -1:] - counts[..., m : 2 * m], lib),
    )
    if mass:
        at_mass = moved(counts[..., -2:-1] - counts[..., -3:-2], lib)
        below = below - xp.where(low > mass.low / 2 + mass.high / 2, at_mass, 0.0)
        above = above - xp.where(high < mass.low / 2 + mass.high / 2, at_mass, 0.0)
    if censored:  # Nothing is known of where a value lies beyond a limit.
        below, above = (
            xp.where(low > censored.low, below, 0.0),
            xp.where(high < censored.high, above, 0.0),
        )
    if total is not None:
        per_weight = (moved(n, lib) / moved(total, lib))[..., None]
        below, above = below * per_weight, above * per_weight
    return lib.clip(below, 0.0), lib.clip(above, 0.0)
