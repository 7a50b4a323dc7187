"""CuPy, without cuBLAS or cuRAND, and without hidden synchronisation."""

import functools
import itertools
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any

import array_api_compat.cupy as xp
import cupy
import numpy as np
from numpy.typing import NDArray

from ..runtime.partial import Partial
from ..runtime.types import Array
from .library import ArrayLibrary
from .replicates import Replicates, ResampleRanks, seed_from

REPLICATE_BLOCK = 1 << 22
SUMMED_BY_BLOCK = 1 << 12

_dot = cupy.ReductionKernel("T x, T y", "T z", "x * y", "a + b", "z = a", "0", "dot")

# CuPy's own casts flush float32's subnormals to zero.
_CASTS = {
    ("float32", "float64"): cupy.ElementwiseKernel(
        "float32 x", "float64 y", 'asm("cvt.f64.f32 %0, %1;" : "=d"(y) : "f"(x))', "widened"
    ),
    ("float64", "float32"): cupy.ElementwiseKernel(
        "float64 x", "float32 y", 'asm("cvt.rn.f32.f64 %0, %1;" : "=f"(y) : "d"(x))', "narrowed"
    ),
}

# Gamma(shape) - shape by Marsaglia and Tsang (2000). Each element has its own SplitMix64 stream.
_gamma_excess = cupy.ElementwiseKernel(
    "float64 shape, uint64 seed",
    "float64 excess",
    """
    unsigned long long state = mixed(seed + 0x9E3779B97F4A7C15ULL * (i + 1));
    const double d = shape - 1.0 / 3;
    excess = 0;
    while (shape > 0) {
      const double normal = normcdfinv(uniform(state)), w = normal / sqrt(9 * d);
      const double bound = d * (3 * log1p(w) - w * (3 - w * (1.5 - w)));
      const double series = -d * w * w * w * w * (0.75 - w * (0.6 - w * (0.5 - w * 3 / 7)));
      if (w > -1 && log(uniform(state)) < (fabs(w) < 1e-3 ? series : bound)) {
        excess = d * w * (3 + w * (3 + w)) - 1.0 / 3;
        break;
      }
    }
    """,
    "gamma_excess",
    preamble="""
    __device__ unsigned long long mixed(unsigned long long z) {
      z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9ULL;
      z = (z ^ z >> 27) * 0x94D049BB133111EBULL;
      return z ^ z >> 31;
    }
    __device__ double uniform(unsigned long long& state) {
      return ((mixed(state += 0x9E3779B97F4A7C15ULL) >> 12) + 0.5) / 4503599627370496.0;
    }
    """,
)

# `ArrayLibrary.resample` in one launch. The two raw arrays are indexed by row, and then by place.
_resample = cupy.ElementwiseKernel(
    """raw T ordered, int64 sample, raw float64 excess, int64 draw, int64 k, float64 places,
    float64 low, float64 high, float64 shift, float64 means, float64 size, float64 mass""",
    "float64 value",
    """
    double running = 0, total = 0;
    for (long long gap = 0; gap <= k; ++gap) {
      total += excess[draw + gap];
      if (gap == i % k) running = total;
    }
    const double place = places + ceil(shift + size * (running - total * means) / (total + mass));
    value = widened(ordered[sample + (long long)fmin(fmax(place, low), high)]);
    """,
    "resample",
    preamble="""
    __device__ double widened(double x) { return x; }
    __device__ double widened(float x) {
      double y;
      asm("cvt.f64.f32 %0, %1;" : "=d"(y) : "f"(x));
      return y;
    }
    """,
)


class CupyLibrary(ArrayLibrary):
    work_dtype = np.dtype(np.float64)
    drawn_on_host = 500  # They take the host less time than their launches would.

    def result_dtype(self, dtype: Any) -> Any:
        if dtype.kind in "biu":
            return self.work_dtype
        return np.dtype(np.float32 if dtype.name == "bfloat16" else super().result_dtype(dtype))

    def scope(self) -> AbstractContextManager:
        return cupy.cuda.Device(self.device)

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        is_own = isinstance(values, cupy.ndarray) and values.device.id == self.device
        if is_own and (dtype is None or values.dtype == dtype):
            return values
        with self.scope():
            if is_own and dtype is not None:
                cast = _CASTS.get((values.dtype.name, np.dtype(dtype).name))
                if cast:
                    return cast(values)
            return cupy.asarray(values, dtype)

    def from_host(self, arrays: Sequence[NDArray]) -> list[Array]:
        """They go in one transfer, and share a buffer."""
        parts = [array.tobytes() + bytes(-array.nbytes % 8) for array in arrays]
        starts = itertools.accumulate(map(len, parts), initial=0)
        memory = self.asarray(np.frombuffer(b"".join(parts) + bytes(8), np.uint8)).data
        return [
            cupy.ndarray(array.shape, array.dtype, memory + start)
            for array, start in zip(arrays, starts, strict=False)
        ]

    def output(self, array: Array, dtype: Any) -> Array:
        return self.asarray(array, dtype)

    def to_host(self, array: Array) -> NDArray:
        return array.get()

    def place_of(self, array: Array) -> str | None:
        return None if cupy.cuda.runtime.is_hip else "cuda"

    def special(self, name: str, *arrays: Array) -> Array:
        missing = {"stdtr": _stdtr, "stdtrit": _stdtrit}
        return (missing.get(name) or getattr(_special(), name))(*arrays)

    def product(self, a: Array, b: Array) -> Array:
        """cuBLAS is not among the extras. A long sum is cut up, so that many blocks share it."""
        rows = a[..., :, None, :]
        columns = b.swapaxes(-1, -2)[..., None, :, :]
        whole = a.shape[-1] // SUMMED_BY_BLOCK * SUMMED_BY_BLOCK
        rest = _dot(rows[..., whole:], columns[..., whole:], axis=-1)
        if not whole:
            return rest
        stretches = (
            side[..., :whole].reshape(*side.shape[:-1], -1, SUMMED_BY_BLOCK)
            for side in (rows, columns)
        )
        return _dot(*stretches, axis=-1).sum(axis=-1) + rest

    def dot(self, a: Array, b: Array) -> Array:
        return _dot(a, b, axis=-1, keepdims=True)

    def clip(self, array: Array, low: Any = None, high: Any = None) -> Array:
        array = array if low is None else cupy.maximum(array, low)
        return array if high is None else cupy.minimum(array, high)

    def call(self, function: Partial, *arguments: Any) -> Any:
        with self.scope():
            return super().call(function, *arguments)

    def resample(self, ordered: Array, excess: Array, ranks: ResampleRanks) -> Array:
        samples, draws = self.from_host([_row_starts(ordered.shape), _row_starts(excess.shape)])
        return _resample(ordered, samples, excess, draws, excess.shape[-1] - 1, *ranks)

    def replicate(self, job: Replicates, rng: Any) -> Array:
        """Draw the gammas on the device, in blocks, and apply the job's statistic to each."""
        if isinstance(rng, cupy.random.Generator):
            with cupy.cuda.Device(device_of(rng)):
                rng = int(rng.integers(1 << 62, size=1).get()[0])
        seeds = np.random.default_rng(seed_from(rng))
        shapes = self.work(job.gaps)
        blocks = []
        for size in job.blocks(REPLICATE_BLOCK):
            excess = cupy.empty((size, *shapes.shape))
            _gamma_excess(shapes, seeds.integers(1 << 63, dtype=np.uint64), excess)
            blocks.append(self.call(job.statistic, excess, job.operands))
        return blocks[0] if len(blocks) == 1 else cupy.concatenate(blocks)


def _row_starts(shape: tuple[int, ...]) -> NDArray[np.int64]:
    """Return where each row of an array starts, in C order, with a last axis of length one."""
    return shape[-1] * np.arange(math.prod(shape[:-1])).reshape(*shape[:-1], 1)


def device_of(generator: Any) -> int:
    """Return the device on which a generator was made. It shows that only by refusing others."""
    for device in (cupy.cuda.Device().id, *range(cupy.cuda.runtime.getDeviceCount())):
        with cupy.cuda.Device(device), suppress(RuntimeError):
            generator.integers(2, size=1)
            return device
    raise ValueError("rng is a CuPy generator that works on no device")


def _special() -> Any:
    """Importing it loads much, so it waits until it is needed."""
    import cupyx.scipy.special

    return cupyx.scipy.special


@functools.cache
def cupy_library(device: int) -> CupyLibrary:
    return CupyLibrary(xp, device)


def _stdtr(df: Array, t: Array) -> Array:
    square = t * t
    central = 1 - _special().betainc(0.5, df / 2, square / (df + square))
    tail = cupy.where(square < 1, central, _special().betainc(df / 2, 0.5, df / (df + square))) / 2
    return cupy.where(t < 0, tail, 1 - tail)


def _stdtrit(df: Array, u: Array) -> Array:
    """``t^2 / df = (1 - x) / x``. Each of the two is inverted for itself, so neither cancels."""
    tails = 2 * cupy.minimum(u, 1 - u)
    x = _special().betaincinv(df / 2, 0.5, tails)
    rest = cupy.where(x < 0.5, 1 - x, _special().betaincinv(0.5, df / 2, 1 - tails))
    return cupy.copysign(cupy.sqrt(df * rest / x), u - 0.5)
