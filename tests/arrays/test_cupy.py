"""The CUDA kernels and real CuPy: on a GPU if there is one, and else on a stand-in driver."""

import functools
import re
import subprocess
import sys

import ml_dtypes
import numpy as np
import pytest

import qls_xp as qls
from benchmarks import gpu_counts
from qls_backends.kernels.keys import key_format
from qls_backends.sources import opening
from support import dense, stand_in
from support.libraries import cupy_or_stand_in
from support.samples import HARD, sorted_valid

DTYPES = [
    "bool",
    "int8",
    "uint16",
    "int64",
    "uint64",
    "float16",
    "float32",
    "float64",
    ml_dtypes.bfloat16,
]
LONG = 1 << 18


@pytest.fixture
def cupy():
    return cupy_or_stand_in()


@pytest.fixture
def counting(cupy):
    if stand_in.has_gpu():
        pytest.skip("only the stand-in counts")
    return stand_in.counting


def expected(x, levels=dense.P):
    valid = x.astype(np.float32) if x.dtype.kind == "V" else x
    return dense.quantiles(sorted_valid(valid), levels)


def found(array, levels=dense.P, **options):
    return qls.quantiles(array, levels, nan_policy="omit", **options).get()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.filterwarnings("ignore:.*round integers", "ignore:invalid value")
def test_every_type_and_layout_equals_sorting(cupy, dtype, rng):
    x = (
        np.frombuffer(rng.bytes(8 * LONG + 64), dtype)[: LONG + 7]
        if dtype != "bool"
        else rng.random(LONG + 7) < 0.4
    )
    on_device = cupy.asarray(x)
    for part in (slice(1, None), slice(3, 3000), slice(5000, 10, -2)):
        answer = found(on_device[part], [0.05, 0.5, 0.9])
        assert np.array_equal(answer, expected(x[part], [0.05, 0.5, 0.9]).astype(answer.dtype))


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.filterwarnings("ignore:.*round integers")
def test_hard_samples_equal_sorting(cupy, kind, rng):
    for n in (2, 9000, LONG + 1):
        x = HARD[kind](rng, n)
        if sorted_valid(x).size:
            answer = found(cupy.asarray(x), dense.P[::3])
            assert np.array_equal(answer, expected(x, dense.P[::3]).astype(answer.dtype))


@pytest.mark.parametrize("scale", [1e-37, 1e-41])
@pytest.mark.parametrize("shape", [(LONG,), (2, 900)])
def test_tiny_float32_values(cupy, scale, shape, rng):
    x = (rng.standard_normal(shape) * scale).astype(np.float32)
    fit = qls.fit(cupy.asarray(x), axis=-1)
    assert np.array_equal(fit.quantiles.get(), dense.quantiles(x))
    assert np.allclose(fit.scale.get(), qls.fit(x, axis=-1).scale, rtol=1e-3, atol=0)


@pytest.mark.parametrize(("deviations", "fewest", "most"), [(-0.1, 3, 200), (0.5, 2, 2.1)])
def test_a_missed_bracket_costs_passes_but_not_the_answer(
    cupy, counting, monkeypatch, deviations, fewest, most, rng
):
    from qls_backends.kernels.cuda import brackets

    x = rng.standard_normal(LONG, np.float32)
    on_device = cupy.asarray(x)
    found(on_device[:100])
    monkeypatch.setattr(brackets, "DEVIATIONS", deviations)
    monkeypatch.setattr(brackets, "_planned", brackets._planned.__wrapped__)
    with counting(on_device) as counts:
        assert np.array_equal(found(on_device), expected(x))
    assert fewest < counts["passes"] < most


def test_groups_stay_on_the_device_in_a_fixed_number_of_launches(cupy, counting, rng):
    x, launches = rng.standard_normal(4000), []
    for groups in (3, 3, 12):
        keys = rng.integers(0, groups, x.size) * 1000
        values, by = cupy.asarray(x), cupy.asarray(keys)
        with counting() as counts:
            fit = qls.fit(values, by=by)
        launches.append(counts["launches"])
        assert counts["to_host"] < keys.nbytes / 4
        assert np.array_equal(fit.quantiles.get(), qls.fit(x, by=keys).quantiles)
        assert np.array_equal(fit.groups, np.unique(keys))
    assert launches[1] == launches[2]


def test_a_long_bootstrap_reads_its_windows_on_the_device(cupy, counting, rng):
    x = rng.standard_normal(1 << 20, np.float32)
    on_device = cupy.asarray(x)
    with counting() as counts:
        boot = qls.bootstrap(on_device, n_resamples=999, rng=0)
    assert counts["to_host"] < 1e5
    assert np.allclose(boot.standard_error.get(), qls.fit(x).standard_error, rtol=0.15)


@pytest.mark.parametrize("key", gpu_counts.CEILINGS)
def test_ceilings(cupy, counting, key):
    counts = gpu_counts.count(key)
    assert all(counts[name] <= most for name, most in gpu_counts.CEILINGS[key].items()), counts
    assert not counts["wrong_device"]


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_the_machine_code(architecture):
    pytest.importorskip("cupy")
    kernels = gpu_counts.machine_code(architecture)
    for name in ("sweep_64", "sweep_256", "select_rows", "count_rows"):
        assert re.search(r"LDG\.E\.128", kernels[name])
    for code in kernels.values():
        assert not re.search(r"\b(LDL|STL)\b", code)
        assert not re.search(r"\b(DADD|DMUL|DFMA|DSETP|\w+\.F64)\b", code)
    assert gpu_counts.instructions_per_value(kernels["sweep_64"]) < 60


def races_with(cupy, counting, monkeypatch, edit, rng):
    from qls_backends.kernels.cuda import launch as cuda
    from qls_backends.kernels.rows import rows_of

    format, x = (
        key_format(np.dtype(np.float32)),
        cupy.asarray(rng.standard_normal(30_000, np.float32)),
    )
    source = edit(cuda.kernel_source(format))
    monkeypatch.setattr(cuda, "kernel_source", lambda format: source)
    monkeypatch.setattr(cuda, "STEPS_PER_BLOCK", 8)
    kernel, ranks, rows = cuda.CudaKernel(format), np.array([500, 9000]), rows_of(x, x.data.ptr)
    monkeypatch.setattr(kernel, "_resident", lambda name: 2)
    with counting(races=True) as counts:
        kernel.select_long(rows, ranks)
        kernel.select_rows(rows.split(3), ranks)
        kernel.count(rows.split(3), np.zeros((3, 2), np.int32), 1)
    return counts["races"]


def test_the_kernels_have_no_data_race(cupy, counting, monkeypatch, rng):
    assert races_with(cupy, counting, monkeypatch, lambda source: source, rng) == 0


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("= key;\n      });\n  __syncthreads();", "= key;\n      });"),
        ("atomicAdd(&slots[slot], 1)", "slots[slot]++"),
        ("atomicAdd(&totals[at], count)", "totals[at] += count"),
    ],
)
def test_a_removed_barrier_or_a_plain_add_is_caught(cupy, counting, monkeypatch, old, new, rng):
    assert races_with(cupy, counting, monkeypatch, lambda source: source.replace(old, new), rng) > 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("return low;", "return low", "failed"), ("+ at] = key;", "+ at] = key + 1;", "disagrees")],
)
def test_a_bad_kernel_falls_back_to_sorting(cupy, monkeypatch, old, new, message, rng):
    from qls_backends.kernels.cuda import launch as cuda
    from qls_backends.sources import cuda_source

    original, x = cuda.kernel_source, rng.standard_normal(500)
    monkeypatch.setattr(cuda, "kernel_source", lambda format: original(format).replace(old, new))
    monkeypatch.setattr(cuda_source, "_kernel", cuda_source._kernel.__wrapped__)
    monkeypatch.setattr(cuda_source, "_working_kernel", cuda_source._working_kernel.__wrapped__)
    with pytest.warns(qls.QLSWarning, match=message):
        assert np.array_equal(found(cupy.asarray(x)), expected(x))


def test_replicates_are_drawn_on_the_generators_device(cupy, counting):
    class Elsewhere(cupy.random.Generator):
        """CuPy's own generator comes compiled for a device. This refuses others, as that does."""

        def __init__(self):
            pass

        def integers(self, high, size):
            if cupy.cuda.Device().id != 1:
                raise RuntimeError("This Generator state is allocated in a different device")
            return cupy.asarray([7])

    with counting() as counts:
        null = qls.null_distribution("cauchy", 10**9, test="in", n_resamples=1999, rng=Elsewhere())
    assert (null.device.id, cupy.cuda.Device().id, counts["wrong_device"]) == (1, 0, 0)
    assert null.get().mean() == pytest.approx(23, rel=0.03)


@pytest.mark.parametrize("function", [qls.fit, qls.goodness_of_fit, qls.bootstrap, qls.compare])
def test_a_result_on_another_device_can_be_used_in_every_way(cupy, counting, function, rng):
    x = rng.standard_normal((200, 3))
    x[:50, 0] = np.nan
    options = {} if function is qls.fit else {"n_resamples": 19}
    with cupy.cuda.Device(1):
        on_device = cupy.asarray(x)
    with counting() as counts:
        batch = function(on_device, nan_policy="omit", outlier_policy="omit", **options)
        for result in (batch, batch[1], batch[1:], batch[np.array([2, 0])]):
            values = {name: getattr(result, name) for name in dir(result) if name[0] != "_"}
            assert all(v.device.id == 1 for v in values.values() if isinstance(v, cupy.ndarray))
            assert "loc" in repr(result)
            assert np.isfinite(result.to_pandas()["scale"]).all()
    assert not counts["wrong_device"]


def test_the_gamma_sampler(cupy):
    from scipy import stats

    from qls_backends.arrays.cupy_library import _gamma_excess

    shapes, excess = np.array([0, 1, 2.5, 100, 1e9]), cupy.empty((20_000, 5))
    _gamma_excess(cupy.asarray(shapes), np.uint64(1), excess)
    assert not excess.get()[:, 0].any()
    for shape, column in zip(shapes[1:], excess.get().T[1:], strict=True):
        assert stats.kstest(column + shape, stats.gamma(shape).cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", ["jax.numpy", "torch"])
def test_other_libraries_reach_the_kernel_through_dlpack(cupy, counting, monkeypatch, name, rng):
    """Neither library runs on the stand-in, so one of its arrays exports device memory instead."""
    from qls_backends import library_of

    x, streams = rng.standard_normal(LONG, np.float32), []
    on_device, own = cupy.asarray(x), pytest.importorskip(name).asarray(x)

    def export(self, stream=None, **options):
        streams.append(stream)
        return on_device.__dlpack__(stream=stream, **options)

    monkeypatch.setattr(type(library_of(own)), "place_of", lambda self, array: "cuda")
    monkeypatch.setattr(type(own), "__dlpack__", export)
    monkeypatch.setattr(type(own), "__dlpack_device__", lambda self: (2, 0))
    qls.fit(own)
    with counting(on_device) as counts, cupy.cuda.Stream() as stream:
        fit = qls.fit(own)
    assert 1 < counts["passes"] < 1.15
    assert streams[-1] == stream.ptr
    assert type(fit.loc) is type(own)
    assert float(fit.scale) == qls.fit(x).scale


def test_dask_chunks_on_a_device(cupy, rng):
    da = pytest.importorskip("dask.array")
    import dask

    x = rng.standard_normal((3, 2000))
    chunks = [
        da.from_delayed(dask.delayed(cupy.asarray)(row), (2000,), meta=np.empty(0)) for row in x
    ]
    assert np.array_equal(qls.quantiles(da.concatenate(chunks), dense.P), expected(x.ravel()))


def test_the_timing_harness_runs(cupy, tmp_path):
    command = [
        sys.executable,
        "-m",
        "benchmarks",
        "--device",
        "cuda",
        "--largest",
        "3e5",
        "--json",
        tmp_path / "o.json",
    ]
    done = subprocess.run(command, capture_output=True, text=True, cwd=stand_in.HERE.parents[2])
    assert done.returncode == 0, done.stderr
    assert all(peer in done.stdout for peer in ("one read", "cupy.sort", "cupy.partition"))


def test_a_cupy_that_cannot_be_imported_is_named_once(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    has_cupy = functools.cache(opening._has_cupy.__wrapped__)
    assert not has_cupy(else_sorted=False)
    with pytest.warns(qls.warnings.SlowPathWarning, match="CuPy cannot be imported") as said:
        assert not any(has_cupy(else_sorted=True) for _ in range(2))
    assert len(said) == 1
