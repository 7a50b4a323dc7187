"""Which ranks are wanted of a source, and the summary that its answer makes."""

import functools
import math
from collections.abc import Callable

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary, Query, Sizes, Source, library_of, to_device

from .._common.checks import NanPolicy
from .._diagnostics.status import EMPTY, HAS_NAN, OK
from .._diagnostics.ties import Probes, probe_ranks
from .._qls.levels import Levels, places_in, ranks
from .sampling_design import SamplingDesign, columns
from .summary import Layout, QuantileRequest, Summary
from .windows import window_runs

# A sum of weights that is this close to a level has reached it.
WEIGHT_TOLERANCE = 2.0**-36
TAILS = 0.003  # Up to this share at each end, outliers are counted without a second pass.
MANY = 1 << 14  # Order statistics.


def query_for(request: QuantileRequest, layout: Layout) -> Query:
    ranks_for = functools.partial(every_rank, request)
    omit = layout.nan_policy == "omit"
    runs_for = functools.partial(window_runs, request.levels) if request.windows else None
    return Query(ranks_for, (), layout.strategy, omit, request.windows, runs_for)


def select(
    source: Source, request: QuantileRequest, query: Query, nan_policy: NanPolicy
) -> Summary:
    """Take a query's order statistics from a source, and return them as a summary."""
    lib = source.library
    k = len(request.levels)
    tails = TAILS * (request.counts_next and not source.batch)
    values, n, nans, size = source.select(query._replace(tails=tails))
    is_sound = type(n) is int and n > 0 and type(nans) is np.ndarray and not np.count_nonzero(nans)
    if is_sound:
        status = lib.asarray(nans)  # Zero is OK.
        n = np.full(nans.shape, n) if nans.ndim and query.omit_nan else n
    else:
        n, status = _sizes_and_status(lib, n, nans, nan_policy)
    total = windows = probes = None
    if is_weighted(n):
        total = n
        n = size if np.ndim(size) or source.traced else int(size)
    ends = k + 2 * (request.thorough or request.extremes)
    if request.windows:
        head = ends + len(probed_places(request))
        windows = values[..., head:]
        values = to_device(values[..., :head], lib, source.dtype)
        values = lib.xp.astype(values, values.dtype, copy=True)  # A view would keep them alive.
    if not is_sound and not lib.surely_none(status != OK):
        values = lib.xp.where(status[..., None] == OK, values, math.nan)
    if request.probes and (
        math.prod(values.shape) < MANY or _may_be_tied(lib, values, request, ends)
    ):
        host = lib.to_host(values)
        probed = columns(NUMPY, host[..., :k], request.levels, request.probed or request.levels)
        probes = Probes(probed, host[..., ends:], probed_places(request), n)
    y = values[..., :k]
    extremes = values[..., k:ends] if ends > k else None
    known = lib, source.home, request.levels, y, n, status, SamplingDesign(n), source.labels
    return Summary(*known, total=total, extremes=extremes, probes=probes, windows=windows)


def _may_be_tied(
    lib: ArrayLibrary, values: Array, request: QuantileRequest, first_probe: int
) -> bool:
    """Ask where the values are, which spares moving those of a large batch to the host."""
    xp = lib.xp
    y = values[..., : len(request.levels)]
    places = places_in(request.levels, request.probed or request.levels)[probed_places(request)]
    index = lib.asarray(places, lib.index_dtype)  # Taking from `y` would first copy it.
    pairs = xp.take(values, index, axis=-1) == values[..., first_probe:], y[..., 1:] == y[..., :-1]
    return bool(lib.to_host(xp.any(xp.concat(pairs, axis=-1), axis=-1)).any())


def is_weighted(total: Sizes) -> bool:
    if type(total) is int:
        return False
    return isinstance(total, float) or "float" in str(total.dtype)


def level_ranks(levels: Levels, valid: Sizes) -> Array:
    """Return the ranks; or with sampling weights, the weights to be passed."""
    if not is_weighted(valid):
        return ranks(levels, valid)
    lib = library_of(valid)
    valid = lib.work(valid)[..., None]
    tolerance = max(WEIGHT_TOLERANCE, 4 * float(lib.xp.finfo(valid.dtype).eps))
    return valid * lib.work(np.array(levels) * (1 - tolerance))


@functools.lru_cache(maxsize=256)
def probed_places(request: QuantileRequest) -> np.ndarray:
    """Return the places of the levels that get a probe."""
    k = len(request.probed or request.levels)
    count = min(k, {None: 0, "fit": 6, "test": 16}[request.probes])
    return np.linspace(0, k - 1, count).round().astype(np.intp)


def every_rank(request: QuantileRequest, valid: Sizes) -> Array:
    if type(valid) is int:
        return _of_one_size(request, valid)
    if type(valid) is np.ndarray and valid.size > 1000:
        sizes, places = np.unique(valid, return_inverse=True)  # Many samples have few sizes.
        return _ranks(request, sizes)[places]
    return _ranks(request, valid)


def _ranks(request: QuantileRequest, valid: Sizes) -> Array:
    """After the levels' ranks come the extremes and the probes."""
    parts = [at_levels := level_ranks(request.levels, valid)]
    if request.thorough or request.extremes:
        last = valid * (1 - WEIGHT_TOLERANCE) if is_weighted(valid) else np.maximum(valid - 1, 0)
        parts.append(np.stack([np.zeros_like(last), last], axis=-1))
    if request.probes:
        probed = request.probed or request.levels
        beside = at_levels[..., places_in(request.levels, probed)[probed_places(request)]]
        parts.append(probe_ranks(beside, valid, len(probed), request.probes))
    if len(parts) == 1:
        return at_levels
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return np.concatenate([np.broadcast_to(p, (*batch, p.shape[-1])) for p in parts], axis=-1)


_of_one_size = functools.lru_cache(maxsize=256)(_ranks)


def _sizes_and_status(
    lib: ArrayLibrary, total: Sizes, nans: Array, policy: str
) -> tuple[Sizes, Array]:
    """Apply the policy for NaN, and return each sample's size and status."""
    if lib.is_traced(nans):
        if policy != "propagate":
            raise ValueError(
                f"nan_policy={policy!r} needs to see the data, which are being traced; "
                'use "propagate" here, or drop the NaNs first'
            )
        return total, lib.xp.where(nans > 0, HAS_NAN, lib.xp.where(total == 0, EMPTY, OK))
    if policy == "raise" and nans.any():
        raise ValueError(f'x holds {nans.sum():,} NaN or null; nan_policy="omit" drops them')
    if policy == "omit":
        total = total - nans
        nans = np.zeros_like(nans)
    codes = HAS_NAN * (nans > 0) + EMPTY * (total == 0)
    return total if nans.ndim else np.asarray(total).item(), lib.asarray(codes)


def between(
    ranks_for: Callable[..., Array], valid: Sizes, below: Array, upto: Array, *more: Array
) -> Array:
    """Return ranks among the values between two counts."""
    return below + ranks_for((upto - below)[..., 0], *more)


def around(
    ranks_for: Callable[..., Array],
    valid: Sizes,
    below: Array,
    upto: Array,
    total: Array,
    *more: Array,
) -> Array:
    """Return ranks among all the values but those."""
    other_ranks = ranks_for((total - (upto - below))[..., 0], *more)
    xp = library_of(other_ranks).xp
    last = total * (1 - WEIGHT_TOLERANCE) if is_weighted(total) else xp.maximum(total - 1, 0)
    return xp.minimum(
        xp.where(other_ranks >= below, other_ranks + (upto - below), other_ranks), last
    )
