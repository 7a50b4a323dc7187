"""The CUDA kernel and the CuPy back end, on a GPU if there is one and else as near as can be."""

import subprocess
import sys

import numpy as np
import pytest

import qls_xp as qls
from support import cuda, dense
from support.libraries import cupy_or_stand_in
from support.samples import HARD, sorted_valid

DTYPES = [
    "bool",
    "float16",
    "float32",
    "float64",
    *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
]


@pytest.fixture
def cupy():
    return cupy_or_stand_in()


@pytest.fixture
def stand_in(cupy):
    return sys.modules.get("support.cupy_stand_in") or pytest.skip("this is a real GPU")


@pytest.fixture
def source(cupy):
    from qls_backends.sources import cuda_source as source

    return source


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_every_variant_compiles_with_nvrtc(source, architecture):
    code = f"""
from cupy.cuda import nvrtc
from qls_backends.sources.cuda_source import kernel_source
for dtype in {DTYPES}:
    program = nvrtc.createProgram(kernel_source(dtype), "sweep.cu", [], [])
    nvrtc.compileProgram(program, ["-arch={architecture}", "-ftz=true", "--std=c++17"])
    assert not nvrtc.getProgramLog(program), nvrtc.getProgramLog(program)
    assert b"sweep" in nvrtc.getCUBIN(program)
"""
    assert sorted(source.STORED_TYPES) == sorted(DTYPES)
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    )  # The real CuPy.
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_variant_equals_sorting(cupy, dtype, rng):
    x = (
        np.frombuffer(rng.bytes(8 * 6000), dtype)[:6000]
        if dtype != "bool"
        else rng.random(6000) < 0.4
    )
    found = qls.quantiles(
        cupy.asarray(x)[::-2], dense.P, strategy="select", nan_policy="omit"
    ).get()
    assert np.array_equal(found, dense.quantiles(sorted_valid(x[::-2])).astype(found.dtype))


@pytest.mark.parametrize(
    "kind", ["half zeros", "many clusters", "600 decades", "misleading", "specials32"]
)
def test_only_histograms_reach_the_host(cupy, stand_in, kind, rng):
    x = HARD[kind](rng, 2_200_000)
    on_device = cupy.asarray(x)
    qls.quantiles(on_device[:9], [0.5], strategy="select", nan_policy="omit")  # The self-check.
    stand_in.transfers.clear()
    found = qls.quantiles(on_device, dense.P, nan_policy="omit")
    assert max(stand_in.transfers) <= 1 << 15
    assert np.array_equal(found.get(), dense.quantiles(sorted_valid(x)))


def test_a_folded_fit_takes_absolute_values_in_the_kernel(cupy, rng):
    x = rng.standard_normal(2_200_000, np.float32)
    assert np.array_equal(
        qls.fit(cupy.asarray(x), "halfnormal").quantiles.get(), dense.quantiles(np.abs(x))
    )


def test_the_stand_in_is_strict(cupy, stand_in):
    x = cupy.asarray([1.0, 2.0])
    with pytest.raises(TypeError):
        x + np.ones(2)
    with pytest.raises(TypeError):
        np.asarray(x)
    with pytest.raises(TypeError):
        cupy.sort(x, order=None)  # NumPy has this argument, and CuPy has not.
    with pytest.raises(ValueError, match="not current"), cupy.cuda.Device(1):
        x + 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("return low;", "return low", "failed"),
        ("kept[place] = value", "kept[place] = value + 1", "disagrees"),
    ],
)
def test_a_bad_kernel_falls_back_to_sorting(cupy, source, monkeypatch, old, new, message, rng):
    from qls_backends.arrays.cupy_library import kernel_works

    broken, x = source.kernel_source("float64").replace(old, new), rng.standard_normal(500)
    monkeypatch.setattr(source, "_kernel", lambda dtype: cupy.RawKernel(broken, "sweep"))
    kernel_works.cache_clear()
    try:
        with pytest.warns(qls.QLSWarning, match=message):
            found = qls.quantiles(cupy.asarray(x), dense.P, strategy="select")
    finally:
        kernel_works.cache_clear()
    assert np.array_equal(found.get(), dense.quantiles(x))


def test_a_cupy_generator_draws_on_the_device(cupy):
    null = qls.null_distribution(
        qls.families.student_t(3), 10**9, test="in", rng=cupy.random.default_rng(0)
    )
    assert isinstance(null, cupy.ndarray)
    assert null.get().mean() == pytest.approx(23, rel=0.02)


def test_dask_chunks_use_the_cuda_kernel(cupy, stand_in, rng):
    da = pytest.importorskip("dask.array")
    import dask

    x = rng.standard_normal((3, 2000))
    chunks = [
        da.from_delayed(dask.delayed(cupy.asarray)(row), (2000,), meta=np.empty(0)) for row in x
    ]
    stand_in.launches.clear()
    assert np.array_equal(
        qls.quantiles(da.concatenate(chunks), dense.P), dense.quantiles(x.ravel())
    )
    assert len(stand_in.launches) >= 6


PLAIN_ADD = "template <class T> T plainAdd(T* a, T v) { T old = *a; *a = old + v; return old; }\n"


def under_thread_sanitizer(code):
    program = cuda.build(PLAIN_ADD + code, "cuda_race_main.hpp", "-fsanitize=thread", "-g")
    # ThreadSanitizer cannot start under some kernels' address randomisation.
    return subprocess.run(["setarch", "-R", program], capture_output=True, text=True, timeout=120)


def test_the_kernel_has_no_data_race(source):
    done = under_thread_sanitizer(source.kernel_source("float64"))
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(
    ("old", "new", "place"),
    [
        *(("__syncthreads();", "", at) for at in range(2)),
        *(("atomicAdd", "plainAdd", at) for at in range(4)),
    ],
)
def test_a_removed_barrier_or_a_plain_add_is_caught(source, old, new, place):
    parts = source.kernel_source("float64").split(old)
    done = under_thread_sanitizer(old.join(parts[: place + 1]) + new + old.join(parts[place + 1 :]))
    assert "data race" in done.stderr
