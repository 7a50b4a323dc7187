"""JAX: compiled calls and loops, and its own draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding
from numpy.typing import NDArray

from ..runtime.errors import SlowPathWarning, not_real, warn
from ..runtime.partial import Partial
from ..runtime.records import Nested
from ..runtime.types import Array
from .jax_draws import map_replicates
from .jax_sharding import varying, varying_axes
from .jax_special import FUNCTIONS, differenced
from .library import ArrayLibrary, State
from .replicates import Replicates, seed_from

REPLICATE_BLOCK = 1 << 18


class JaxLibrary(ArrayLibrary):
    """``device`` is a device, a sharding, or None wherever JAX places results by itself."""

    drawn_on_host = -1

    @property
    def work_dtype(self) -> Any:
        return jax.dtypes.canonicalize_dtype(np.float64)

    @property
    def defers_to_numpy(self) -> bool:
        device = self.device
        if isinstance(device, NamedSharding):
            device = device.mesh.devices.flat[0]
        return (device.platform if device else jax.default_backend()) == "cpu"

    def result_dtype(self, dtype: Any) -> Any:
        if jnp.issubdtype(dtype, jnp.floating):
            return np.dtype(np.float64 if dtype.itemsize > 4 else np.float32)
        if jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_:
            return self.work_dtype
        raise not_real(dtype)

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        if isinstance(values, np.ndarray):
            # A copy: JAX remembers an array's type across x64 modes.
            values = np.array(values, dtype or jax.dtypes.canonicalize_dtype(values.dtype))
        array = jnp.asarray(values, dtype)
        return (
            array
            if self.device is None or self.is_traced(array)
            else jax.device_put(array, self.device)
        )

    def to_host(self, array: Array) -> NDArray:
        return np.asarray(array)

    def place_of(self, array: Array) -> str | None:
        if self.is_traced(array) or self.is_traced(jnp.zeros(())) or len(array.devices()) > 1:
            return None
        (device,) = array.devices()
        return "cpu" if device.platform == "cpu" else "cuda" if "cuda" in str(device) else None

    def is_traced(self, array: Array) -> bool:
        return isinstance(array, jax.core.Tracer)

    def without_gradient(self, array: Array) -> Array:
        return lax.stop_gradient(array)

    def home_of(self, array: Array) -> ArrayLibrary:
        """If this process holds an array on a mesh, results are copied to all of its devices."""
        if self.is_traced(array) or self.is_traced(jnp.zeros(())):
            return self
        sharding = array.sharding
        if isinstance(sharding, NamedSharding) and array.is_fully_addressable:
            return JaxLibrary(jnp, NamedSharding(sharding.mesh, PartitionSpec()))
        return self

    def on_one_device(self, array: Array) -> Array:
        if self.home_of(array) is self:
            return array
        if not array.is_fully_replicated:
            warn(
                "a sharded array is gathered on one device, since weights, counts, by and limits "
                "for each value need a sort",
                SlowPathWarning,
            )
        return jax.device_put(array, SingleDeviceSharding(array.sharding.mesh.devices.flat[0]))

    def freely_sharded(self, array: Array) -> Array:
        mesh = jax.typeof(array).sharding.mesh
        if AxisType.Explicit not in mesh.axis_types or self.is_traced(array):
            return array
        automatic = Mesh(array.sharding.mesh.devices, mesh.axis_names)
        return jax.device_put(array, NamedSharding(automatic, array.sharding.spec))

    def implicit(self, root: Array, step: Callable[..., Array], *operands: Array) -> Array:
        return _implicit(step, root, *operands)

    def on_host(self, function: Callable[..., Any], *arrays: Array) -> Array:
        """Call a NumPy function from a trace. Its gradient is by differences."""
        arrays = jnp.broadcast_arrays(*map(self.work, arrays))
        result = jax.ShapeDtypeStruct(arrays[0].shape, self.work_dtype)

        def call(*values: Array) -> NDArray:
            with np.errstate(all="ignore"):
                return np.asarray(
                    function(*(np.asarray(v, np.float64) for v in values)), result.dtype
                )

        return differenced(partial(jax.pure_callback, call, result, vmap_method="broadcast_all"))(
            *arrays
        )

    def special(self, name: str, *arrays: Array) -> Array:
        return FUNCTIONS[name](*arrays)

    def call(self, function: Partial, *arguments: Any) -> Any:
        return _call(function, *arguments)

    def iterate(self, step: Callable[[State], State], state: State, limit: int) -> State:
        def advance(carried: tuple[Array, State]) -> tuple[Array, State]:
            steps, old = carried
            done = (old[0].reshape(-1, *[1] * (part.ndim - 1)) for part in old)
            return steps + 1, tuple(map(jnp.where, done, old, step(old)))

        # Under shard_map, every part must vary across devices from the start if any will.
        axes = frozenset().union(*map(varying_axes, state))
        state = tuple(varying(part, axes) for part in state)
        return lax.while_loop(lambda c: (c[0] < limit) & ~c[1][0].all(), advance, (0, state))[1]

    def running_maximum(self, values: Array) -> Array:
        """It is taken from its place, since the gradient of `cummax` is long to compile."""
        axis = values.ndim - 1
        fixed = lax.stop_gradient(values)
        largest = lax.cummax(fixed, axis)
        if not jnp.issubdtype(values.dtype, jnp.floating):
            return largest
        is_record = (fixed == largest) | jnp.isnan(fixed)
        places = lax.cummax(jnp.where(is_record, jnp.arange(values.shape[-1]), 0), axis)
        return jnp.take_along_axis(values, places, axis, mode="promise_in_bounds")

    def repeated(self, step: Callable[[Any, Nested], Nested], state: Nested, count: int) -> Nested:
        """Under shard_map, the state must vary across devices from the start if it ever will."""
        after = jax.tree.leaves(jax.eval_shape(lambda: step(jnp.int32(0), state)))
        axes = frozenset().union(*map(varying_axes, after))
        return lax.fori_loop(0, count, step, jax.tree.map(partial(varying, axes=axes), state))

    def replicate(self, job: Replicates, rng: Any) -> Array:
        """Draw the gammas from a key or a seed, in blocks, and apply the job's statistic."""
        if not isinstance(rng, jax.Array):
            words = np.array(divmod(seed_from(rng), 1 << 32), np.uint32)
            rng = jax.random.wrap_key_data(self.asarray(words), impl="threefry2x32")
        elif not jnp.issubdtype(rng.dtype, jax.dtypes.prng_key):
            rng = jax.random.wrap_key_data(rng)
        if rng.ndim:
            raise ValueError(
                f"rng must be one key, got keys of shape {rng.shape}; map over them with vmap"
            )
        statistic = Partial(_precisely, (job.statistic,))
        block = job.blocks(REPLICATE_BLOCK)[0]
        return map_replicates(statistic, job.count, block, rng, self.work(job.gaps), job.operands)


def jax_library(array: Array) -> JaxLibrary:
    if isinstance(array, jax.core.Tracer) or not array.committed or len(array.devices()) > 1:
        return JaxLibrary(jnp)
    return JaxLibrary(jnp, *array.devices())


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(step: Callable[..., Array], root: Array, *operands: Array) -> Array:
    return root


@_implicit.defjvp
def _implicit_jvp(step: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    root, *operands = primals
    return _implicit(step, *primals), jax.jvp(partial(step, root), operands, list(tangents[1:]))[1]


def _precisely(function: Partial, *arguments: Any) -> Any:
    """By default, GPUs and TPUs take inner products in less than float32."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        np.errstate(all="ignore"),
    ):
        return function(*arguments)


_call = jax.jit(_precisely, static_argnums=0)
