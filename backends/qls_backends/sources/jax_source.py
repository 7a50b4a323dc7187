"""JAX arrays that are traced, sharded or on an accelerator: XLA does the work."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from ..arrays.jax_sharding import varying_axes
from ..arrays.library import ArrayLibrary
from ..arrays.numpy_library import NUMPY
from ..kernels.cpu.compiled import call_with_subnormals
from ..kernels.jax.radix import count_keys, radix_select, sort_select, to_keys
from ..kernels.keys import has_keys
from ..kernels.rows import block_bounds, rows_of
from ..runtime.types import Array
from .host import HostSource
from .source import Query, Selection, Source, batch_of, samples_last, stretches_of

RADIX_FROM = 1 << 15
KERNEL_FROM = 64
MAX_RADIX_RANKS = 512  # Each has a histogram of its own.


class Job(NamedTuple):
    axes: tuple[int, ...]
    dtype: Any
    absolute: bool
    devices: int  # That x is known to be spread over.
    strategy: str = "auto"


class JaxSource(Source):
    def __init__(self, library: ArrayLibrary, x: Array, axes: tuple[int, ...]) -> None:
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
        job, length = self._job(query.strategy), self._length
        values, nans = _order_statistics(job, self._x, query.ranks(length).astype(self._counter))
        if self.library.is_traced(nans):
            return Selection(values, length, nans)
        nans = np.asarray(nans, np.int64)
        if query.omit_nan and nans.any():
            ranks = query.ranks(length - nans).astype(self._counter)
            values, _ = _order_statistics(job, self._x, ranks)
        return Selection(values, length, nans)

    def count(self, cuts: Array, strict: Any, blocks: int = 0, squares_over: Any = None) -> Array:
        cuts = lax.stop_gradient(self.library.work(cuts))
        found = _count(self._job("auto"), self._counter, blocks, self._x, cuts, strict)
        return found if self.library.is_traced(found) else np.asarray(found, np.int64)

    def stretches(self) -> list[list[np.ndarray]]:
        if self.traced or AxisType.Explicit in jax.typeof(self._x).sharding.mesh.axis_types:
            return []
        return stretches_of(self.library, samples_last(jnp, self._x, self._axes))

    def _job(self, strategy: str) -> Job:
        devices = jax.typeof(self._x).sharding.mesh.size
        return Job(self._axes, self.dtype, self.absolute, devices, strategy)


def _bits(dtype: Any) -> int:
    if jnp.issubdtype(dtype, jnp.floating):
        return jnp.finfo(dtype).bits
    return jnp.iinfo(dtype).bits if jnp.issubdtype(dtype, jnp.integer) else 8


def _on_samples(function: Any, job: Job, x: Array, *others: Array) -> Any:
    def run(x: Array, *others: Array) -> Any:
        return function(samples_last(jnp, x, job.axes), *others)

    mesh = jax.typeof(x).sharding.mesh
    if AxisType.Explicit in mesh.axis_types:
        with jax.sharding.use_abstract_mesh(mesh):
            replicated = NamedSharding(mesh, PartitionSpec())
            return jax.sharding.auto_axes(run, out_sharding=replicated)(x, *others)
    return run(x, *others)


@partial(jax.jit, static_argnums=0)
def _order_statistics(job: Job, x: Array, ranks: Array) -> tuple[Array, Array]:
    """Return the values and the NaN counts. ``ranks`` broadcast against the batch."""
    return _on_samples(partial(_select, job), job, x, ranks)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _count(job: Job, counter: Any, blocks: int, x: Array, cuts: Array, strict: Array) -> Array:
    one = partial(count_keys, dtype=job.dtype, absolute=job.absolute, counter=counter)

    def run(rows: Array, cuts: Array) -> Array:
        cuts = jnp.where(jnp.isnan(cuts), jnp.inf, cuts)
        nearest = jnp.where(cuts == 0, jnp.where(strict, -0.0, 0.0), cuts).astype(job.dtype)
        exact, keys = nearest.astype(cuts.dtype), to_keys(nearest, False)[0]
        keys = keys + jnp.where(strict, exact < cuts, exact <= cuts).astype(keys.dtype)
        each = jnp.vectorize(one, signature="(n),(m)->(m)")
        if not blocks:
            return each(rows, keys)
        # A shorter block ends in a NaN, which no cut reaches.
        bounds = block_bounds(rows.shape[-1], blocks)
        sizes = np.diff(bounds)
        places = jnp.arange(sizes.max(), dtype=counter)
        taken = rows.take(bounds[:-1, None].astype(counter) + places, axis=-1, mode="clip")
        padded = jnp.where(places < sizes[:, None], taken.astype(job.dtype), jnp.nan)
        return each(padded, keys[..., None, :])

    with jax.numpy_rank_promotion("allow"):
        return _on_samples(run, job, lax.stop_gradient(x), cuts)


def _select(job: Job, rows: Array, ranks: Array) -> tuple[Array, Array]:
    values, nans = _select_values(job, lax.stop_gradient(rows), ranks)
    return _with_gradient(job, rows, values), nans


def _select_values(job: Job, rows: Array, ranks: Array) -> tuple[Array, Array]:
    on_device = partial(_on_device, job)
    # A callback would gather a sharded array, and tracing does not always show sharding.
    may_call_back = jax.device_count() == 1 and not varying_axes(rows) and has_keys(rows.dtype)
    if job.strategy == "auto" and may_call_back and rows.shape[-1] >= KERNEL_FROM:
        return lax.platform_dependent(rows, ranks, cpu=partial(_by_kernel, job), default=on_device)
    return on_device(rows, ranks)


def _on_device(job: Job, rows: Array, ranks: Array) -> tuple[Array, Array]:
    length, strategy = rows.shape[-1], job.strategy
    wanted = strategy == "select" or (
        strategy == "auto" and (length >= RADIX_FROM or job.devices > 1)
    )
    one = partial(sort_select, dtype=job.dtype, absolute=job.absolute)
    if wanted and ranks.shape[-1] <= MAX_RADIX_RANKS:
        devices = job.devices if job.devices > 1 else jax.device_count()
        shards = 1 if varying_axes(rows) else math.gcd(length, devices)
        one = partial(radix_select, **one.keywords, shards=shards)
    return jnp.vectorize(one, signature="(n),(k)->(k),()")(rows, ranks)


def _by_kernel(job: Job, rows: Array, ranks: Array) -> tuple[Array, Array]:
    """Hand XLA's own buffers to the CPU kernels."""

    def fill(context: Any, outputs: Any, buffer: Any, wanted: Any) -> None:
        def select() -> None:
            x, table = np.asarray(buffer), np.asarray(wanted).astype(np.int64)
            source = HostSource(NUMPY, x.shape[:-1], rows_of(x))
            source.absolute = job.absolute
            found = source.select(Query(_clipped, (table,), omit_nan=False))
            np.asarray(outputs[0])[...], np.asarray(outputs[1])[...] = found.values, found.nans

        call_with_subnormals(select)

    batch = rows.shape[:-1]
    values = jax.ShapeDtypeStruct((*batch, ranks.shape[-1]), job.dtype)
    nans = jax.ShapeDtypeStruct(batch, ranks.dtype)
    table = jnp.broadcast_to(ranks, values.shape)
    return buffer_callback(fill, (values, nans), vmap_method="broadcast_all")(rows, table)


def _clipped(valid: Any, ranks: Array) -> Array:
    return np.clip(ranks, 0, np.maximum(np.asarray(valid)[..., None] - 1, 0))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_gradient(job: Job, rows: Array, values: Array) -> Array:
    return values


@_with_gradient.defjvp
def _moves(job: Job, primals: Any, tangents: Any) -> Any:
    """An order statistic moves with its own element, or with the mean of those tied with it."""
    rows, values = primals

    def one(x: Array, dx: Array, values: Array) -> Array:
        x, dx = x.astype(job.dtype), dx.astype(job.dtype)
        if job.absolute:
            x, dx = jnp.abs(x), jnp.sign(x) * dx
        ordered = jnp.sort(values)
        slots = jnp.minimum(jnp.searchsorted(ordered, x), values.size - 1)
        tied = ordered[slots] == x
        total, count = (
            jnp.zeros_like(values).at[slots].add(jnp.where(tied, v, 0))
            for v in (dx, jnp.ones_like(x))
        )
        return (total / jnp.maximum(count, 1))[jnp.searchsorted(ordered, values)]

    moves = jnp.vectorize(one, signature="(n),(n),(k)->(k)")(rows, tangents[0], values)
    return _with_gradient(job, rows, values), moves
