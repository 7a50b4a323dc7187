"""An array library does arithmetic. This is the standard's; others override what they do better."""

import functools
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..runtime.errors import not_real
from ..runtime.partial import Partial
from ..runtime.records import Nested
from ..runtime.types import Array, DType, Namespace
from .normal_quantile import normal_quantile
from .replicates import Replicates, ResampleRanks

State = tuple[Array, ...]


@dataclass(frozen=True)
class ArrayLibrary:
    """An array library and a device."""

    xp: Namespace
    device: Any = None
    drawn_on_host: ClassVar[float] = np.inf  # NumPy makes up to so many replicates in its place.

    # Arrays

    @property
    def work_dtype(self) -> Any:
        """The type for algebra on quantiles: the widest float that the device has."""
        return _widest_float(self)

    @property
    def index_dtype(self) -> DType:
        """The widest integer that the device has."""
        return self.asarray(np.zeros((), np.int64)).dtype

    @property
    def defers_to_numpy(self) -> bool:
        """Whether NumPy would finish small work before this library had compiled it."""
        return False

    def result_dtype(self, dtype: Any) -> Any:
        xp = self.xp
        if xp.isdtype(dtype, ("integral", "bool")):
            return xp.__array_namespace_info__().default_dtypes(device=self.device)["real floating"]
        if not xp.isdtype(dtype, "real floating"):
            raise not_real(dtype)
        return xp.float64 if xp.finfo(dtype).bits > 32 else xp.float32

    def dtype_like(self, result: Array) -> DType:
        """Return our float type for values that derive from a result in any library."""
        return self.xp.float32 if str(result.dtype).endswith("float32") else self.work_dtype

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        """Bring host values, or this library's own, to the device."""
        if isinstance(values, np.ndarray | np.generic):
            values = np.array(values)  # Some libraries refuse read-only memory.
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def from_host(self, arrays: Sequence[NDArray]) -> list[Array]:
        """Bring many small arrays to the device."""
        return [self.asarray(array) for array in arrays]

    def work(self, values: Any) -> Array:
        return self.asarray(values, self.work_dtype)

    def output(self, array: Array, dtype: Any) -> Array:
        """Make an array into part of a result."""
        return self.xp.astype(array, dtype, copy=False)

    def reinterpret(self, array: Array, dtype: DType) -> Array:
        """Return the same bits as another type of that width. The standard has no way to."""
        if hasattr(array, "view"):
            return array.view(dtype)
        target = self.to_host(self.asarray(np.zeros(1, np.int8), dtype)).dtype
        return self.asarray(self.to_host(array).view(target))

    def to_host(self, array: Array) -> NDArray:
        try:
            return np.from_dlpack(array, device="cpu")
        except (BufferError, TypeError, ValueError, RuntimeError):
            return np.asarray(array)

    def place_of(self, array: Array) -> str | None:
        """Return "cpu" or "cuda" if our kernels can reach the array's memory."""
        return None

    def is_traced(self, array: Array) -> bool:
        """Whether a compiler holds the array, so that it has no values yet."""
        return False

    def surely_none(self, condition: Array) -> bool:
        """Whether a condition is false throughout, if that is cheap to know. Else False."""
        return False

    def without_gradient(self, array: Array) -> Array:
        """Cut the array from any recorded graph, for a search that has no gradient."""
        return array

    def home_of(self, array: Array) -> "ArrayLibrary":
        """Return the library that puts results where they can be used beside the array."""
        return self

    def on_one_device(self, array: Array) -> Array:
        """Return an array that is to be sorted, whole. Gathering it comes with a warning."""
        return array

    def freely_sharded(self, array: Array) -> Array:
        """Return the array as it lies, but let the compiler shard whatever is made from it."""
        return array

    def implicit(self, root: Array, step: Callable[..., Array], *operands: Array) -> Array:
        """Give a root the gradient of ``step(root, *operands)`` in the operands."""
        return root

    def scope(self) -> AbstractContextManager:
        """Return a context in which new work runs on this device."""
        return nullcontext()

    # Functions

    def on_host(self, function: Callable[..., Any], *arrays: Array) -> Array:
        """Apply an elementwise NumPy function to arrays that are as small as the levels."""
        return self.work(function(*(self.to_host(self.work(array)) for array in arrays)))

    def special(self, name: str, *arrays: Array) -> Array:
        """Apply the function of that name in ``scipy.special``."""
        if name == "ndtri":
            return self.on_host(normal_quantile, *arrays)
        from scipy import special

        return self.on_host(getattr(special, name), *arrays)

    def call(self, function: Partial, *arguments: Any) -> Any:
        """Call a pure function of arrays, compiled if the library can."""
        with np.errstate(all="ignore"):  # Failure travels as NaN.
            return function(*arguments)

    def iterate(self, step: Callable[[State], State], state: State, limit: int) -> State:
        """Apply ``step`` to each row of the state until ``state[0]`` is true for it."""
        xp = self.xp
        steps = 0
        while steps < limit and state[0].shape[0] and not xp.any(state[0]):
            state = step(state)
            steps += 1
        if xp.all(state[0]):
            return state
        state = tuple(xp.astype(part, part.dtype, copy=True) for part in state)
        for _ in range(steps, limit):
            active = ~state[0]
            if not xp.any(active):
                break
            for part, new in zip(state, step(tuple(part[active] for part in state)), strict=True):
                part[active] = new
        return state

    def dot(self, a: Array, b: Array) -> Array:
        """Return inner products along the last axis, which stays with length one."""
        return self.xp.vecdot(a, b)[..., None]

    def product(self, a: Array, b: Array) -> Array:
        """Return the matrix product."""
        return a @ b

    def clip(self, array: Array, low: Any = None, high: Any = None) -> Array:
        return self.xp.clip(array, low, high)

    def running_maximum(self, values: Array) -> Array:
        """Return the largest value so far along the last axis."""
        xp = self.xp
        for step in (1 << bit for bit in range((values.shape[-1] - 1).bit_length())):
            earlier = xp.concat([values[..., :step], values[..., :-step]], axis=-1)
            values = xp.maximum(values, earlier)
        return values

    def repeated(self, step: Callable[[Any, Nested], Nested], state: Nested, count: int) -> Nested:
        """Apply ``step(index, state)`` so many times. A compiler writes the step out only once."""
        for index in range(count):
            state = step(index, state)
        return state

    def stack_blocks(self, blocks: Iterable[Array], length: int) -> Array:
        """Concatenate blocks that are made one by one, into a first axis of that length."""
        return self.xp.concat(list(blocks))

    def resample(self, ordered: Array, excess: Array, ranks: ResampleRanks) -> Array:
        """Draw order statistics of resamples, as (count, ..., k), from some of the sample's own."""
        xp = self.xp
        running = xp.cumulative_sum(excess, axis=-1)
        total = running[..., -1:]
        deviations = (running[..., :-1] - total * ranks.means) / (total + ranks.mass)
        places = ranks.places + xp.ceil(ranks.shift + ranks.size * deviations)
        places = xp.astype(self.clip(places, ranks.low, ranks.high), self.index_dtype)
        return self.work(xp.take_along_axis(ordered[None, ...], places, axis=-1))

    def replicate(self, job: Replicates, rng: Any) -> Array:
        """Return the job's replicates, on the first axis."""
        raise NotImplementedError("only a library that can draw makes replicates")


@functools.cache
def _widest_float(library: ArrayLibrary) -> Any:
    info = library.xp.__array_namespace_info__()
    return info.dtypes(device=library.device, kind="real floating").get(
        "float64", library.xp.float32
    )
