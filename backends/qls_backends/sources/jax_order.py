"""Order statistics of traced arrays: the choice of algorithm, and the derivative."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from ..arrays.numpy_library import NUMPY
from ..kernels.jax_radix import radix_select, sort_select
from ..query import Array, Query, samples_last
from ..selection.cpu import call_with_subnormals

RADIX_FROM = 1 << 15
KERNEL_FROM = 64
MAX_RADIX_RANKS = 512  # Each has a histogram of its own.


class Job(NamedTuple):
    axes: tuple[int, ...]
    dtype: Any
    query: Query
    devices: int  # That x is known to be spread over.
    fixed_ranks: bool = True  # They are those of a sample without NaN.


@partial(jax.jit, static_argnums=0)
def order_statistics(job: Job, x: Array, ranks: Array) -> tuple[Array, Array]:
    """Return the values and the NaN counts. ``ranks`` broadcast against the batch."""

    def run(x: Array, ranks: Array) -> tuple[Array, Array]:
        return _select(job, samples_last(jnp, x, job.axes), ranks)

    mesh = jax.typeof(x).sharding.mesh
    if AxisType.Explicit in mesh.axis_types:
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(run, out_sharding=NamedSharding(mesh, PartitionSpec()))(
                x, ranks
            )
    return run(x, ranks)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _select(job: Job, rows: Array, ranks: Array) -> tuple[Array, Array]:
    on_device = partial(_on_device, job)
    # A callback would gather a sharded array, and tracing does not always show sharding.
    may_call_back = job.fixed_ranks and jax.device_count() == 1
    if job.query.strategy == "auto" and may_call_back and rows.shape[-1] >= KERNEL_FROM:
        return lax.platform_dependent(rows, ranks, cpu=partial(_by_kernel, job), default=on_device)
    return on_device(rows, ranks)


def _on_device(job: Job, rows: Array, ranks: Array) -> tuple[Array, Array]:
    length, strategy = rows.shape[-1], job.query.strategy
    wanted = strategy == "select" or (
        strategy == "auto" and (length >= RADIX_FROM or job.devices > 1)
    )
    one = partial(sort_select, dtype=job.dtype, absolute=job.query.absolute)
    if wanted and ranks.shape[-1] <= MAX_RADIX_RANKS:
        shards = math.gcd(length, job.devices if job.devices > 1 else jax.device_count())
        one = partial(radix_select, **one.keywords, shards=shards)
    return jnp.vectorize(one, signature="(n),(k)->(k),()")(rows, ranks)


def _by_kernel(job: Job, rows: Array, ranks: Array) -> tuple[Array, Array]:
    """Hand XLA's own buffers to the CPU back end."""
    wanted = job.query.ranks_for(rows.shape[-1])
    query = job.query._replace(ranks_for=lambda valid: np.minimum(wanted, valid - 1))

    def fill(context: Any, outputs: Any, buffer: Any) -> None:
        def select() -> None:
            found = NUMPY.select(np.asarray(buffer), -1, query)
            np.asarray(outputs[0])[...], np.asarray(outputs[1])[...] = found.values, found.nans

        call_with_subnormals(select)

    batch = rows.shape[:-1]
    values = jax.ShapeDtypeStruct((*batch, wanted.size), job.dtype)
    nans = jax.ShapeDtypeStruct(batch, ranks.dtype)
    return buffer_callback(fill, (values, nans), vmap_method="expand_dims")(rows)


@_select.defjvp
def _select_jvp(job: Job, primals: Any, tangents: Any) -> Any:
    """An order statistic moves with its own element, or with the mean of those tied with it."""
    rows, ranks = primals
    values, nans = _select(job, rows, ranks)

    def one(x: Array, dx: Array, values: Array) -> Array:
        x, dx = x.astype(job.dtype), dx.astype(job.dtype)
        if job.query.absolute:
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
    return (values, nans), (moves, np.zeros(nans.shape, jax.dtypes.float0))
