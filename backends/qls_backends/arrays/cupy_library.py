"""The CuPy back end."""

import functools
from contextlib import AbstractContextManager
from typing import Any

import array_api_compat.cupy as xp
import cupy
import cupyx.scipy.special as special
import numpy as np
from numpy.typing import NDArray

from ..runtime.errors import warn
from ..runtime.partial import Partial
from ..runtime.types import Array
from ..selection import driver
from ..selection.plan import Source
from ..sources.cuda_source import MAX_CELLS, CudaSource
from .library import ArrayLibrary
from .replicates import Replicates, seed_from

SELECT_FROM = 1 << 21
REPLICATE_BLOCK = 1 << 22


class CupyLibrary(ArrayLibrary):
    work_dtype = np.dtype(np.float64)
    max_cells = MAX_CELLS

    def result_dtype(self, dtype: Any) -> Any:
        return self.work_dtype if dtype.kind in "biu" else np.dtype(super().result_dtype(dtype))

    def scope(self) -> AbstractContextManager:
        return cupy.cuda.Device(self.device)

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        with self.scope():
            return cupy.asarray(values, dtype)

    def to_host(self, array: Array) -> NDArray:
        return array.get()

    def special(self, name: str, *arrays: Array) -> Array:
        missing = {"stdtr": _stdtr, "stdtrit": _stdtrit}
        return (missing.get(name) or getattr(special, name))(*arrays)

    def call(self, function: Partial, *arguments: Any) -> Any:
        with self.scope():
            return super().call(function, *arguments)

    @property
    def simulator(self) -> ArrayLibrary:
        return self

    def replicate(self, job: Replicates, rng: Any) -> Array:
        if not isinstance(rng, cupy.random.Generator):
            rng = cupy.random.default_rng(seed_from(rng))
        shapes = self.work(job.gaps)
        blocks = (
            self.call(
                job.statistic,
                rng.standard_gamma(shapes, (size, shapes.size)) - shapes,
                job.operands,
            )
            for size in job.blocks(REPLICATE_BLOCK)
        )
        return cupy.concatenate(list(blocks))

    def prefers_sort(self, rows: Array, strategy: str) -> bool:
        if (
            not rows.size
            or strategy == "sort"
            or (strategy == "auto" and rows.shape[-1] < SELECT_FROM)
        ):
            return True
        return not kernel_works(self, rows.dtype)

    def whole(self, x: Array, absolute: bool = False) -> Source:
        if kernel_works(self, x.dtype):
            return CudaSource(self, x.reshape(-1), absolute)
        return super().whole(x, absolute)


@functools.cache
def cupy_library(device: int) -> CupyLibrary:
    return CupyLibrary(xp, device)


@functools.cache
def kernel_works(library: CupyLibrary, dtype: np.dtype) -> bool:
    """Check the kernel against the device's sort, once for each device and type."""
    values = np.random.default_rng(0).gamma(2, 8, 20_000).clip(max=100) - 20 * (dtype.kind != "u")
    values[::4] = 0
    ranks = np.arange(0, values.size, 499)
    try:
        x = library.asarray(values.astype(dtype))
        (found,) = driver.select(CudaSource(library, x, False), lambda n: ranks)
        if np.array_equal(found.values, cupy.sort(x).get()[ranks]):
            return True
        reason = "disagrees with the device's sort"
    except Exception as error:  # CuPy's compile and launch errors share no narrower base.
        reason = f"failed ({type(error).__name__}: {error})"
    warn(f"the CUDA kernel for {dtype} {reason}, so samples are sorted, which is slower")
    return False


def _stdtr(df: Array, t: Array) -> Array:
    square = t * t
    central = 1 - special.betainc(0.5, df / 2, square / (df + square))
    tail = cupy.where(square < 1, central, special.betainc(df / 2, 0.5, df / (df + square))) / 2
    return cupy.where(t < 0, tail, 1 - tail)


def _stdtrit(df: Array, u: Array) -> Array:
    """``t^2 / df = (1 - x) / x``. Each of the two is inverted for itself, so neither cancels."""
    tails = 2 * cupy.minimum(u, 1 - u)
    x = special.betaincinv(df / 2, 0.5, tails)
    rest = cupy.where(x < 0.5, 1 - x, special.betaincinv(0.5, df / 2, 1 - tails))
    return cupy.copysign(cupy.sqrt(df * rest / x), u - 0.5)
