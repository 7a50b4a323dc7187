"""The calls whose time on a GPU is estimated, and the kernels of known speed that check that."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import qls_xp as qls

from .gpu_model import CARDS, Card, Run, host_seconds, metered, profile, scaled, seconds, stand_in
from .kinds import KINDS

FULL = 10**9
PROCESSORS = CARDS["H100"].processors
ONE_PASS = 9, 18  # Processors. The sample of fewer is so short that it is read twice.
WORST_KIND = "a sine"
WORST_BATCH = "100,000 rows"


class Case(NamedTuple):
    """The card shrinks with the data, so that a block has as much to do as at full size."""

    key: str  # It stands for the worst of its cases.
    name: str
    make: Callable[[int], NDArray]
    call: Callable[[Any], Any]
    processors: tuple[int, ...]
    is_default: bool = True

    def run(self, processors: int, is_timed: bool = False) -> tuple[Run, int, float]:
        """Return the counts, the bytes of a value and the host's seconds. The answer is checked."""
        host = self.make(FULL * processors // PROCESSORS)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", qls.QLSWarning)
            expected = _quantiles(self.call(host))
            size = host.size
            itemsize = host.itemsize
            call = partial(self.call, x := on_device(host))
            del host
            qls.quantiles(x[(slice(1),) * x.ndim], [0.5])  # A kernel checks itself at first use.
            run, result = metered(call, size, processors)
            spent = host_seconds(call) if is_timed else 0.0
        # A splice's quantiles are computed on the device, and all the others are only selected.
        rtol = 1e-6 if isinstance(result, qls.Splice) else 0
        np.testing.assert_allclose(_quantiles(result).get(), expected, rtol, equal_nan=True)
        return run, itemsize, spent


def estimate(name: str, is_full: bool = False) -> dict[str, Any]:
    """Return a case's reads on each card, with the host's time, and on an H100 where they go."""
    (case,) = (case for case in cases() if case.name == name)
    sizes = (PROCESSORS,) if is_full else case.processors
    counted = [case.run(size, size == sizes[-1]) for size in sizes]
    run = scaled([own[0] for own in counted], FULL)
    _, itemsize, host = counted[-1]

    def reads(taken: float, card: Card) -> float:
        return round(float(taken) * card.bandwidth / (FULL * itemsize), 2)

    kernels = list(profile(run, CARDS["H100"]).items())[:3]
    return {name: reads(seconds(run, card) + host, card) for name, card in CARDS.items()} | {
        "on the device": {name: reads(seconds(run, card), card) for name, card in CARDS.items()},
        "host_ms": round(1e3 * host, 2),
        "H100 by kernel": {kernel: reads(taken, CARDS["H100"]) for kernel, taken in kernels},
    }


def on_device(host: NDArray) -> Any:
    """A view with one axis keeps its stride."""
    step = host.strides[0] // host.itemsize if host.ndim == 1 else 1
    return stand_in().install().asarray(host if step == 1 else host.base)[::step]


def _quantiles(result: Any) -> Any:
    if isinstance(result, qls.Splice):
        return result.ppf(np.array([0.25, 0.5]))
    result = result.comparison.best if isinstance(result, qls.Report) else result
    return getattr(result, "fit", result).quantiles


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
    """The worst kind of data and the worst batch are run by default, and the others on request."""
    calls: dict[str, Callable[[Any], Any]] = {
        "splice": qls.splice,
        "bootstrap": partial(qls.bootstrap, rng=0),
    }
    yield Case("fit_f32", "a fit, float32", _single, qls.fit, ONE_PASS)
    yield Case("fit_f64", "a fit, float64", _normal, qls.fit, ONE_PASS)
    yield Case("report", "report", _single, qls.report, (2, 4))
    for name in ("splice", "bootstrap"):
        yield Case(name, name, _single, calls[name], ONE_PASS)
        yield Case(f"worst_{name}", f"{name} of {WORST_KIND}", _worst, calls[name], ONE_PASS, False)
    yield Case("worst_report", f"report of {WORST_KIND}", _worst, qls.report, ONE_PASS, False)
    shapes: dict[str, Callable[[int], tuple[int, int]]] = {
        "2 rows": lambda n: (2, n // 2),
        "17 rows": lambda n: (17, n // 17),
        "1,000 rows": lambda n: (n // 10**6, 10**6),
        "100,000 rows": lambda n: (n // 10**4, 10**4),
        "8 columns": lambda n: (n // 8, 8),
    }
    # Each of 17 rows needs whole blocks, and rows of a million are long unless they are over 16.
    sizes = {"17 rows": (5, 13), "1,000 rows": (3, 6), "8 columns": (2, 6)}
    for name, shape in shapes.items():
        call = partial(qls.fit, axis=int("rows" in name))
        make = partial(_table, shape)
        yield Case("worst_batch", name, make, call, sizes.get(name, (1, 3)), name == WORST_BATCH)
    makers = {name: partial(_of_kind, make) for name, make in KINDS.items()}
    makers |= {"N(100, 1)": lambda n: _single(n) + 100, "a raster": _raster}  # type: ignore[dict-item]
    for name, maker in makers.items():
        call = partial(qls.fit, nan_policy="omit")
        yield Case("worst_kind", name, maker, call, (1, 3), name == WORST_KIND)


def _worst(n: int) -> NDArray:
    return _of_kind(KINDS[WORST_KIND], n)


def _of_kind(make: Callable[[NDArray, np.random.Generator], NDArray], n: int) -> NDArray:
    with np.errstate(over="ignore"):
        return make(_normal(n), np.random.default_rng(0))


KNOWN = """
#define EACH_LOAD \
  for (long long at = blockIdx.x * 1024 + threadIdx.x; at < loads; at += gridDim.x * 1024)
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


def known_speeds() -> dict[str, dict[str, int]]:
    """Return the GB/s that each kernel of known speed would move, by card."""
    found = {}
    for name, moved in (("copy", 8), ("histogram", 4), ("alone", 4)):
        run = scaled([known_kernel(name, size, size << 20) for size in (1, 2)], PROCESSORS << 20)
        found[name] = {
            key: round(moved * run.size / seconds(run, own) / 1e9) for key, own in CARDS.items()
        }
    return found
