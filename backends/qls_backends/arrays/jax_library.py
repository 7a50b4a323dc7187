"""The JAX back end."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import NDArray

from ..query import Array, Axis, Query, Selection, not_real, rank_table, sample_axes
from ..runtime.bound import Bound
from ..selection.plan import Source
from ..sources.jax_order import Job, order_statistics
from .base import Backend, State
from .jax_draws import map_replicates
from .jax_special import FUNCTIONS
from .numpy_library import NUMPY
from .replicates import Replicates, seed_from

REPLICATE_BLOCK = 1 << 18


class JaxBackend(Backend):
    """``device`` is None wherever JAX places results by itself."""

    @property
    def work_dtype(self) -> Any:
        return jax.dtypes.canonicalize_dtype(np.float64)

    def result_dtype(self, dtype: Any) -> Any:
        if jnp.issubdtype(dtype, jnp.floating):
            return np.dtype(np.float64 if dtype.itemsize > 4 else np.float32)
        if jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_:
            return self.work_dtype
        raise not_real(dtype)

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        if isinstance(
            values, np.ndarray
        ):  # A copy: JAX remembers an array's type across x64 modes.
            values = np.array(values, dtype or jax.dtypes.canonicalize_dtype(values.dtype))
        array = jnp.asarray(values, dtype)
        return (
            array
            if self.device is None or self.is_traced(array)
            else jax.device_put(array, self.device)
        )

    def to_host(self, array: Array) -> NDArray:
        return np.asarray(array)

    def is_traced(self, array: Array) -> bool:
        return isinstance(array, jax.core.Tracer)

    def on_host(self, function: Callable[..., Any], *arrays: Array) -> Array:
        arrays = jnp.broadcast_arrays(*map(self.work, arrays))
        result = jax.ShapeDtypeStruct(arrays[0].shape, self.work_dtype)

        def call(*values: Array) -> NDArray:
            with np.errstate(all="ignore"):
                return np.asarray(
                    function(*(np.asarray(v, np.float64) for v in values)), result.dtype
                )

        return jax.pure_callback(call, result, *arrays, vmap_method="broadcast_all")

    def special(self, name: str, *arrays: Array) -> Array:
        return FUNCTIONS[name](*arrays)

    def call(self, function: Bound, *arguments: Any) -> Any:
        return _call(function, *arguments)

    def iterate(self, step: Callable[[State], State], state: State, limit: int) -> State:
        def advance(carried: tuple[Array, State]) -> tuple[Array, State]:
            steps, old = carried
            done = (old[0].reshape(-1, *[1] * (part.ndim - 1)) for part in old)
            return steps + 1, tuple(map(jnp.where, done, old, step(old)))

        return lax.while_loop(lambda c: (c[0] < limit) & ~c[1][0].all(), advance, (0, state))[1]

    @property
    def simulator(self) -> Backend:
        return self

    def replicate(self, job: Replicates, rng: Any) -> Array:
        if not isinstance(rng, jax.Array):
            words = np.array(divmod(seed_from(rng), 1 << 32), np.uint32)
            rng = jax.random.wrap_key_data(self.asarray(words), impl="threefry2x32")
        elif not jnp.issubdtype(rng.dtype, jax.dtypes.prng_key):
            rng = jax.random.wrap_key_data(rng)
        if rng.ndim:
            raise ValueError(
                f"rng must be one key, got keys of shape {rng.shape}; map over them with vmap"
            )
        statistic, block = Bound(_precisely, (job.statistic,)), job.blocks(REPLICATE_BLOCK)[0]
        return map_replicates(statistic, job.count, block, rng, self.work(job.gaps), job.operands)

    def select(self, x: Array, axis: Axis, query: Query) -> Selection:
        dtype, axes = self.result_dtype(x.dtype), sample_axes(axis, x.shape)
        length = math.prod(x.shape[one] for one in axes)
        if length >= 2**31 and self.work_dtype != np.float64:
            raise ValueError(
                f"x has {length:,} values in a sample, and JAX's limit is 2^31 - 1 while x64 is "
                "off; enable jax_enable_x64"
            )
        if query.strategy == "auto" and self._in_host_memory(x):
            found = NUMPY.select(np.asarray(x), axis, query)
            return found._replace(values=self.asarray(found.values.astype(dtype)))

        job = Job(axes, dtype, query, jax.typeof(x).sharding.mesh.size)
        counter = np.int32 if length < 2**31 else np.int64
        values, nans = order_statistics(job, x, query.ranks_for(length).astype(counter))
        if self.is_traced(nans):
            return Selection(values, length, nans)
        nans = np.asarray(nans, np.int64)
        if query.omit_nan and nans.any():
            ranks = rank_table(query.ranks_for, length - nans).astype(counter)
            values, _ = order_statistics(job._replace(fixed_ranks=False), x, ranks)
        return Selection(values, length, nans)

    def whole(self, x: Array, absolute: bool = False) -> Source:
        return (
            NUMPY.whole(np.asarray(x), absolute)
            if self._in_host_memory(x)
            else super().whole(x, absolute)
        )

    def _in_host_memory(self, x: Array) -> bool:
        return not self.is_traced(x) and [device.platform for device in x.devices()] == ["cpu"]


def jax_backend(array: Array) -> JaxBackend:
    if isinstance(array, jax.core.Tracer) or not array.committed or len(array.devices()) > 1:
        return JaxBackend(jnp)
    return JaxBackend(jnp, *array.devices())


def _precisely(function: Bound, *arguments: Any) -> Any:
    """By default, GPUs and TPUs take inner products in less than float32."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        np.errstate(all="ignore"),
    ):
        return function(*arguments)


_call = jax.jit(_precisely, static_argnums=0)
