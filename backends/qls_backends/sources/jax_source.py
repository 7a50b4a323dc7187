"""JAX arrays that are traced, sharded or on an accelerator: XLA does the work."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from ..arrays.jax_sharding import varying_axes
from ..arrays.library import ArrayLibrary
from ..kernels.jax.radix import count_keys, radix_select, sort_select, to_keys
from ..kernels.jax.windows import Runs, select_windows
from ..kernels.keys import has_keys
from ..kernels.prefixes import PrefixCounts, count_by_sorting
from ..kernels.rows import block_bounds
from ..runtime.partial import bind
from ..runtime.types import Array
from .jax_kernels import Question, ask
from .source import Query, Selection, Source, batch_of, samples_last, stretches_of

RADIX_FROM = 1 << 15
KERNEL_FROM = 64
MOST_COMPARED = 256  # Beyond it, a gradient searches among the values.
MAX_RADIX_RANKS = 512  # Each has a histogram of its own.


class Job(NamedTuple):
    axes: tuple[int, ...]
    dtype: Any
    absolute: bool
    devices: int  # That x is known to be spread over.
    strategy: str = "auto"
    runs: Runs = ()  # Of ranks, which follow those of the table.


class JaxSource(Source):
    def __init__(self, library: ArrayLibrary, x: Array, axes: tuple[int, ...]) -> None:
        """Check the samples' length against JAX's integers, and see how the array is sharded."""
        super().__init__(library, batch_of(x.shape, axes), x.dtype)
        self._length = math.prod(x.shape[axis] for axis in axes)
        if self._length >= 2**31 and library.work_dtype != np.float64:
            raise ValueError(
                f"x has {self._length:,} values in a sample, and JAX's limit is 2^31 - 1 while "
                "x64 is off; enable jax_enable_x64"
            )
        # XLA packs types of under a byte, which nothing else could read.
        self._x = x.astype(self.dtype) if _bits(x.dtype) < 8 else x
        self._axes = axes
        self._counter = np.dtype(np.int32 if self._length < 2**31 else np.int64)
        self.traced = library.is_traced(x) or library.is_traced(jnp.zeros(()))

    def select(self, query: Query) -> Selection:
        values, nans = self._at(query, self._length)
        if self.library.is_traced(nans):
            return Selection(values, self._length, nans)
        nans = np.asarray(nans, np.int64)
        if query.omit_nan and nans.any():
            values = self._at(query, self._length - nans)[0]
        return Selection(values, self._length, nans)

    def count(self, cuts: Array, strict: Any, blocks: int = 0, squares_over: Any = None) -> Array:
        cuts = lax.stop_gradient(self.library.work(cuts))
        counts = _count(self._job("auto"), self._counter, blocks, self._x, cuts, strict)
        return counts if self.library.is_traced(counts) else np.asarray(counts, np.int64)

    def count_prefixes(self, size: int, center: float) -> PrefixCounts:
        def count(x: Array) -> PrefixCounts:
            return count_by_sorting(
                self.library, samples_last(jnp, x, self._axes), None, size, center
            )

        return _on_samples(count, self._x)

    def stretches(self) -> list[list[np.ndarray]]:
        if self.traced or AxisType.Explicit in jax.typeof(self._x).sharding.mesh.axis_types:
            return []
        return stretches_of(self.library, samples_last(jnp, self._x, self._axes))

    def size_hint(self) -> int:
        return self._length

    def _at(self, query: Query, valid: Any) -> tuple[Array, Array]:
        job = self._job(query.strategy)
        if query.runs_for and isinstance(valid, int):  # A list of their ranks would be huge.
            job = job._replace(runs=tuple(map(tuple, query.runs_for(valid).tolist())))
            query = query._replace(runs_for=None)
        return _order_statistics(job, self._x, query.ranks(valid).astype(self._counter))

    def _job(self, strategy: str) -> Job:
        devices = jax.typeof(self._x).sharding.mesh.size
        return Job(self._axes, self.dtype, self.absolute, devices, strategy)


def _bits(dtype: Any) -> int:
    if jnp.issubdtype(dtype, jnp.floating):
        return jnp.finfo(dtype).bits
    return jnp.iinfo(dtype).bits if jnp.issubdtype(dtype, jnp.integer) else 8


def _on_samples(function: Any, x: Array, *others: Array) -> Any:
    mesh = jax.typeof(x).sharding.mesh
    with jax.numpy_rank_promotion("allow"):
        if AxisType.Explicit not in mesh.axis_types:
            return function(x, *others)
        with jax.sharding.use_abstract_mesh(mesh):
            replicated = NamedSharding(mesh, PartitionSpec())
            return jax.sharding.auto_axes(function, out_sharding=replicated)(x, *others)


def _answer(job: Job, of_source: Any, by_xla: Any, answers: Any, x: Array, *tables: Array) -> Any:
    """Ask our kernels if they may be within reach, and else XLA."""
    axis = job.axes[0] - x.ndim if len(job.axes) == 1 else -1
    x = lax.stop_gradient(x)
    x = x if len(job.axes) == 1 else samples_last(jnp, x, job.axes)
    is_plain = jax.typeof(x).sharding.mesh.empty and has_keys(x.dtype) and x.size
    if job.strategy == "auto" and is_plain and x.shape[axis] >= KERNEL_FROM:
        return ask(Question(of_source, by_xla, answers, axis), x, *tables)
    return by_xla(jnp.moveaxis(x, axis, -1), *tables)


@partial(jax.jit, static_argnums=0)
def _order_statistics(job: Job, x: Array, ranks: Array) -> tuple[Array, Array]:
    """Return the values and the NaN counts. ``ranks`` broadcast against the batch."""
    size = ranks.shape[-1] + sum(stop - start for start, stop in job.runs)
    answers = ((size,), job.dtype), ((), ranks.dtype)

    def run(x: Array, ranks: Array) -> tuple[Array, Array]:
        ways = bind(_select_from, job), bind(_select_by_xla, job)
        values, nans = _answer(job, *ways, answers, x, ranks)
        return _with_gradient(job, ranks.dtype, x, values), nans

    return _on_samples(run, x, ranks)


def _select_from(job: Job, source: Source, ranks: np.ndarray) -> tuple[Array, Array]:
    """Select with our own kernels, from a source that views the program's buffer."""
    source.absolute = job.absolute
    table = ranks.astype(np.int64)
    runs_for = (lambda valid: np.array(job.runs)) if job.runs else None
    if table.size == table.shape[-1]:
        query = Query(partial(_clipped, ranks=table.ravel()))
    else:
        query = Query(_clipped, (np.broadcast_to(table, (*source.batch, table.shape[-1])),))
    selection = source.select(
        query._replace(omit_nan=False, stays_on_device=True, runs_for=runs_for)
    )
    return selection.values, selection.nans


def _clipped(valid: Any, ranks: Array) -> Array:
    return np.clip(ranks, 0, np.maximum(np.asarray(valid)[..., None] - 1, 0))


def _select_by_xla(job: Job, rows: Array, ranks: Array) -> tuple[Array, Array]:
    """Select by radix passes where that pays, and else by sorting."""
    length = rows.shape[-1]
    runs = tuple(run for run in job.runs if run[0] < run[1])
    pays = job.strategy == "auto" and (length >= RADIX_FROM or job.devices > 1)
    if (pays or job.strategy == "select") and ranks.shape[-1] + 2 * len(runs) <= MAX_RADIX_RANKS:
        devices = job.devices if job.devices > 1 else jax.device_count()
        shards = 1 if varying_axes(rows) else math.gcd(length, devices)
        one = partial(_by_radix, job, runs, shards)
    else:
        one = partial(_by_sorting, job, runs)
    return jnp.vectorize(one, signature="(n),(k)->(m),()")(rows, ranks)


def _by_sorting(job: Job, runs: Runs, x: Array, ranks: Array) -> tuple[Array, Array]:
    in_runs = (jnp.arange(*run, dtype=ranks.dtype) for run in runs)
    return sort_select(x, jnp.concatenate([ranks, *in_runs]), job.dtype, job.absolute)


def _by_radix(job: Job, runs: Runs, shards: int, x: Array, ranks: Array) -> tuple[Array, Array]:
    """Select the ranks with the ends of the runs, and then what lies between those."""
    ends = np.array([end for start, stop in runs for end in (start, stop - 1)], ranks.dtype)
    wanted = jnp.concatenate([ranks, ends])
    values, nans = radix_select(x, wanted, job.dtype, job.absolute, shards)
    if runs:
        windows = select_windows(x, values[ranks.size :], runs, job.absolute, shards)
        values = jnp.concatenate([values[: ranks.size], windows])
    return values, nans


@partial(jax.jit, static_argnums=(0, 1, 2))
def _count(job: Job, counter: Any, blocks: int, x: Array, cuts: Array, strict: Array) -> Array:
    ways = bind(_count_in, job, blocks), bind(_count_by_xla, job, counter, blocks)
    answers = (((*[blocks] * bool(blocks), cuts.shape[-1]), counter),)
    strict = jnp.broadcast_to(strict, cuts.shape[-1:])
    return _on_samples(partial(_answer, job, *ways, answers), x, cuts, strict)[0]


def _count_in(job: Job, blocks: int, source: Source, cuts: Array, strict: Array) -> tuple[Array]:
    source.absolute = job.absolute
    return (source.count(cuts, strict.ravel(), blocks),)


def _count_by_xla(
    job: Job, counter: Any, blocks: int, rows: Array, cuts: Array, strict: Array
) -> tuple[Array]:
    """Count the keys below each cut, in pure JAX."""
    one = partial(count_keys, dtype=job.dtype, absolute=job.absolute, counter=counter)
    with jax.numpy_rank_promotion("allow"):
        cuts = jnp.where(jnp.isnan(cuts), jnp.inf, cuts)
        nearest = jnp.where(cuts == 0, jnp.where(strict, -0.0, 0.0), cuts).astype(job.dtype)
        exact = nearest.astype(cuts.dtype)
        keys = to_keys(nearest, False)[0]
        keys = keys + jnp.where(strict, exact < cuts, exact <= cuts).astype(keys.dtype)
        each = jnp.vectorize(one, signature="(n),(m)->(m)")
        if not blocks:
            return (each(rows, keys),)
        # A shorter block ends in a NaN, which no cut reaches.
        bounds = block_bounds(rows.shape[-1], blocks)
        sizes = np.diff(bounds)
        places = jnp.arange(sizes.max(), dtype=counter)
        taken = rows.take(bounds[:-1, None].astype(counter) + places, axis=-1, mode="clip")
        padded = jnp.where(places < sizes[:, None], taken.astype(job.dtype), jnp.nan)
        return (each(padded, keys[..., None, :]),)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_gradient(job: Job, counter: Any, x: Array, values: Array) -> Array:
    return values


@_with_gradient.defjvp
def _moves(job: Job, counter: Any, primals: Any, tangents: Any) -> Any:
    """An order statistic moves with its own element, or with the mean of those tied with it.

    Backwards, comparing x with each value in turn is one kernel, and stores nothing of its size.
    """
    x, values = primals
    size = values.shape[-1]
    cuts = lax.stop_gradient(jnp.concatenate([values, values], axis=-1))
    below = _count(job, counter, 0, x, cuts, np.arange(2 * size) < size)
    ties = jnp.maximum(below[..., size:] - below[..., :size], 1).astype(job.dtype)

    def one(x: Array, dx: Array, values: Array) -> Array:
        """Sum the tangents of the elements that equal each value, in one sample."""
        x = x.astype(job.dtype)
        dx = dx.astype(job.dtype)
        if job.absolute:
            dx = jnp.sign(x) * dx
            x = jnp.abs(x)
        if size <= MOST_COMPARED:
            return jnp.stack([jnp.where(x == value, dx, 0).sum() for value in values])
        ordered = jnp.sort(values)
        slots = jnp.minimum(jnp.searchsorted(ordered, x), size - 1)
        sums = jnp.zeros_like(values).at[jnp.where(ordered[slots] == x, slots, size)]
        return sums.add(dx, mode="drop")[jnp.searchsorted(ordered, values)]

    @partial(jax.checkpoint, prevent_cse=False)
    def tied_sums(x: Array, dx: Array, values: Array) -> Array:
        rows = (samples_last(jnp, array, job.axes) for array in (x, dx))
        return jnp.vectorize(one, signature="(n),(n),(k)->(k)")(*rows, values)

    return _with_gradient(job, counter, x, values), tied_sums(x, tangents[0], values) / ties
