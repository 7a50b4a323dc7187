"""The calls whose time on a GPU is estimated, and the kernels of known speed that check that."""

import functools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import qls_xp as qls

from .gpu_model import CARDS, Run, metered, stand_in
from .kinds import KINDS

FULL = 10**9
PROCESSORS = CARDS["H100"].processors


class Case(NamedTuple):
    """The card shrinks with the data, so that a block has as much to do as at full size."""

    key: str  # It stands for the worst of its cases.
    name: str
    make: Callable[[int], NDArray]
    call: Callable[[Any], Any]
    processors: tuple[int, ...]
    with_host: bool = False

    def run(self, processors: int) -> tuple[Run, int]:
        """Return the counts and the bytes of a value. The answer is checked against the CPU's."""
        host = self.make(FULL * processors // PROCESSORS)
        x = on_device(host)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", qls.QLSWarning)
            qls.quantiles(x.ravel()[:1] if x.ndim > 1 else x[:1], [0.5])  # A kernel checks itself.
            run, result = metered(partial(self.call, x), host.size, processors)
            found, expected = (_quantiles(own) for own in (result, self.call(host)))
        np.testing.assert_array_equal(found.get(), expected)
        return run, host.itemsize


def on_device(host: NDArray) -> Any:
    """A view with one axis keeps its stride."""
    step = host.strides[0] // host.itemsize if host.ndim == 1 else 1
    return stand_in().install().asarray(host if step == 1 else host.base)[::step]


def _quantiles(result: Any) -> Any:
    result = result.comparison.best if isinstance(result, qls.Report) else result
    return getattr(result, "fit", result).quantiles


@functools.lru_cache(maxsize=1)
def _normal(n: int) -> NDArray:
    return np.random.default_rng(0).standard_normal(n)


def _single(n: int) -> NDArray:
    return np.random.default_rng(0).standard_normal(n, np.float32)


def _raster(n: int) -> NDArray:
    return np.resize(np.arange(8192, dtype=np.float32), n)


def _table(shape: Callable[[int], tuple[int, int]], n: int) -> NDArray:
    rows, columns = shape(n)
    return _single(rows * columns).reshape(rows, columns)


def cases() -> Iterator[Case]:
    one_pass = 9, 13, 18  # A shorter sample is read twice.
    yield Case("fit_f32", "a fit, float32", _single, qls.fit, one_pass)
    yield Case("fit_f64", "a fit, float64", _normal, qls.fit, one_pass)
    yield Case("report", "report", _normal, qls.report, (2, 4, 8))
    yield Case("bootstrap", "bootstrap", _normal, partial(qls.bootstrap, rng=0), one_pass, True)
    shapes: dict[str, Callable[[int], tuple[int, int]]] = {
        "2 rows": lambda n: (2, n // 2),
        "17 rows": lambda n: (17, n // 17),
        "1,000 rows": lambda n: (n // 10**6, 10**6),
        "100,000 rows": lambda n: (n // 10**4, 10**4),
        "8 columns": lambda n: (n // 8, 8),
    }
    for name, shape in shapes.items():
        call = partial(qls.fit, axis=int("rows" in name))
        yield Case("worst_batch", name, partial(_table, shape), call, (5, 7, 10))
    makers = {name: partial(_of_kind, make) for name, make in KINDS.items()}
    makers |= {"N(100, 1)": lambda n: _single(n) + 100, "a raster": _raster}  # type: ignore[dict-item]
    for name, maker in makers.items():
        yield Case("worst_kind", name, maker, partial(qls.fit, nan_policy="omit"), (1, 2, 3))


def _of_kind(make: Callable[[NDArray, np.random.Generator], NDArray], n: int) -> NDArray:
    with np.errstate(over="ignore"):
        return make(_normal(n), np.random.default_rng(0))


KNOWN = """
#define EACH_LOAD \
  for (long long at = blockIdx.x * blockDim.x + threadIdx.x; at < loads; at += gridDim.x * blockDim.x)
extern "C" __global__ void copy(const uint4* x, long long loads, uint4* out) {
  _Pragma("unroll 1") EACH_LOAD out[at] = x[at];
}
extern "C" __global__ void histogram(const uint4* x, long long loads, unsigned* out) {
  __shared__ unsigned bins[2048];
  for (int at = threadIdx.x; at < 2048; at += blockDim.x) bins[at] = 0;
  __syncthreads();
  _Pragma("unroll 1") EACH_LOAD {
    const uint4 four = x[at];
    atomicAdd(&bins[four.x % 2048], 1), atomicAdd(&bins[four.y % 2048], 1);
    atomicAdd(&bins[four.z % 2048], 1), atomicAdd(&bins[four.w % 2048], 1);
  }
  __syncthreads();
  for (int at = threadIdx.x; at < 2048; at += blockDim.x) atomicAdd(&out[at], bins[at]);
}
extern "C" __global__ void alone(const uint4* x, long long loads, unsigned* out) {
  unsigned total = 0;
  _Pragma("unroll 1") EACH_LOAD {
    const uint4 four = x[at];
    total += four.x + four.y + four.z + four.w;
  }
  out[threadIdx.x] = total;
}
"""


def known_kernel(name: str, processors: int, size: int) -> Run:
    cupy = stand_in().install()
    kernel = cupy.RawModule(code=KNOWN).get_function(name)
    x = cupy.asarray(np.random.default_rng(0).integers(0, 2**32, size, np.uint32))
    launch = (1 if name == "alone" else processors,), (1024,), (x, size // 4, cupy.zeros_like(x))
    return metered(partial(kernel, *launch), size, processors)[0]
