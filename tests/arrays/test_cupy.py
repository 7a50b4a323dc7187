"""The CUDA kernels and real CuPy: on a GPU if there is one, and else on a stand-in driver."""

import contextlib
import re
import subprocess
import sys
import types

import ml_dtypes
import numpy as np
import pytest

import qls_xp as qls
from benchmarks import gpu_cases, gpu_counts, gpu_model
from qls_backends import NUMPY, Query, ResampleRanks, library_of, map_arrays
from qls_backends.kernels.grid import Plan
from qls_backends.kernels.keys import key_format
from qls_backends.kernels.portable import PortableKernel
from qls_backends.sources import opening
from support import dense, stand_in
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


@pytest.fixture
def one_pass(monkeypatch):
    """Read even a short sample once, by giving it as much room as its brackets need."""
    from qls_backends.kernels.cuda import long_rows

    monkeypatch.setattr(long_rows, "BRACKETS_SHARE", 0.4)
    monkeypatch.setattr(long_rows, "ROOM_SHARE", 0.9)


@pytest.mark.parametrize(("kind", "passes"), [("normal", 1), ("NaN", 1), ("runs", 2)])
def test_a_missed_bracket_costs_a_pass_but_not_the_answer(
    cupy, counting, one_pass, kind, passes, rng
):
    x = rng.standard_normal(4 * LONG, np.float32)
    x = {"normal": x, "NaN": np.where(x > 1, np.nan, x), "runs": x / 99 + x[:2048].repeat(512)}[
        kind
    ]
    on_device = cupy.asarray(x)
    found(on_device[:100])
    with counting(on_device) as counts:
        assert np.array_equal(found(on_device), expected(x))
    assert passes + 0.04 < counts["passes"] < passes + 0.1


@pytest.mark.parametrize("columns", [2, 3, 8, 11])
def test_adjacent_columns_share_their_sectors(cupy, counting, columns, rng):
    x = (rng.standard_normal((LONG, columns)) * 10.0 ** np.arange(columns)).astype(np.float32)
    x[::3, 1] = np.nan
    on_device = cupy.asarray(x)
    found(on_device[:9, 0])
    with stand_in.metering(1) as launches:
        answer = found(on_device)
    assert np.array_equal(answer, [expected(column) for column in x.T])
    (sweep,) = (launch for launch in launches if launch.name == b"sweep")
    assert 1 <= 32 * sweep.sectors / x.nbytes < (1.2 if columns < 11 else 2.5)


def test_rows_that_differ_each_get_a_grid_that_suits_them(cupy, rng):
    makers = [*HARD.values(), *[HARD["normal"]] * 30]
    x = np.stack(
        [np.nan_to_num(makers[at](rng, 3000).astype(float)) for at in rng.permutation(len(makers))]
    )
    levels = np.linspace(0.001, 0.999, 300)
    assert np.array_equal(found(cupy.asarray(x), levels, axis=1), dense.quantiles(x, levels))


def test_long_and_short_groups_together(cupy, rng):
    keys = rng.permutation(np.repeat(np.arange(4), [LONG + 9, 700, 3, LONG]))
    x = np.where(rng.random(keys.size) < 0.01, np.nan, rng.standard_normal(keys.size))
    answer = found(cupy.asarray(x), by=cupy.asarray(keys))
    assert np.array_equal(answer, [expected(x[keys == key]) for key in range(4)])


@pytest.mark.parametrize("kind", ["normal", "rounded", "many clusters", "specials"])
@pytest.mark.parametrize(("room", "narrow"), [(0.04, 1), (-0.35, 1), (0.04, 0)])
def test_runs_of_ranks_equal_sorting(cupy, monkeypatch, kind, room, narrow, rng):
    from qls_backends.kernels.cuda import long_rows
    from qls_backends.sources import cuda_source

    monkeypatch.setattr(cuda_source, "NARROW_RUNS", narrow)
    monkeypatch.setattr(long_rows, "ROOM_SHARE", room)
    x = HARD[kind](rng, LONG)
    ordered = sorted_valid(x)
    runs = np.array([[0, 900], [5000, 5000], [60_000, 95_000], [ordered.size - 700, ordered.size]])
    query = Query(
        lambda valid: np.array([valid // 2, 61_000]), stays_on_device=True, runs_for=lambda _: runs
    )
    answer = opening.open_source(cupy.asarray(x)).select(query).values.get()
    assert np.array_equal(answer, ordered[query.ranks(ordered.size)])


@contextlib.contextmanager
def own_pool(cupy, limit=None):
    pool = cupy.cuda.MemoryPool()
    pool.set_limit(limit or 0)
    with cupy.cuda.using_allocator(pool.malloc):
        yield pool


@pytest.mark.parametrize("shape", [(1 << 24,), (8, 1 << 21), (32, 1 << 19)])
def test_scratch_is_under_a_twentieth_of_the_data(cupy, shape, rng):
    x = cupy.asarray(rng.standard_normal(shape, np.float32))
    found(x.ravel()[:9])
    with own_pool(cupy) as pool:
        found(x, axis=-1)
    assert 0 < pool.total_bytes() / x.nbytes < 0.05


@pytest.mark.parametrize(("spare", "fewest"), [(2 << 20, 2), (270_000, 3), (220_000, 3)])
def test_a_full_device_costs_passes_but_not_the_answer(cupy, counting, spare, fewest, rng):
    x = rng.standard_normal(1 << 20)
    on_device = cupy.asarray(x)
    found(on_device[:9])
    with own_pool(cupy, spare), counting(on_device) as counts:
        assert np.array_equal(found(on_device), expected(x))
    assert counts["passes"] > fewest


def test_groups_stay_on_the_device_in_a_fixed_number_of_launches(cupy, counting, rng):
    x = rng.standard_normal(4000)
    launches = []
    for groups in (3, 3, 12):
        keys = rng.integers(0, groups, x.size) * 1000
        values = cupy.asarray(x)
        by = cupy.asarray(keys)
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


def test_the_model_gives_kernels_of_known_speed_that_speed(cupy, counting):
    speeds = gpu_cases.known_speeds()
    for name, card in gpu_model.CARDS.items():
        for kernel in ("copy", "histogram"):
            assert 0.9 < speeds[kernel][name] * 1e9 / card.bandwidth <= 1
        # Little's law, for a load of 16 bytes in each of 1,024 threads.
        assert speeds["alone"][name] * 1e9 == pytest.approx(16 * 1024 * card.clock / 600, rel=0.1)


@pytest.mark.parametrize(
    ("statement", "turns", "sectors"),
    [
        ("out[lane] = bins[lane];", 2, 4),
        ("out[8 * lane] = bins[0];", 9, 32),
        ("out[lane] = bins[8 * lane];", 9, 4),
        ("atomicAdd(&bins[out[0]], lane);", 33, 1),
        (
            "for (int at = 0; at < out[0] + 32; ++at) if (at == lane) atomicAdd(&bins[at], 2);",
            65,
            33,
        ),
    ],
)
def test_the_meter_counts_conflicts_and_divergence(cupy, counting, statement, turns, sectors):
    code = f"""extern "C" __global__ void one(volatile int* out) {{
      extern __shared__ int bins[];
      const int lane = threadIdx.x;
      {statement.replace("for", '_Pragma("unroll 1") for')}
    }}"""
    out = cupy.zeros(256, np.int32)
    with stand_in.metering(1) as launches:
        cupy.RawKernel(code, "one")((1,), (32,), (out,), shared_mem=1024)
    assert (launches[0].wavefronts, launches[0].sectors) == (turns, sectors)


@pytest.mark.parametrize("shape", [(1 << 21,), (2, 1 << 21)])
def test_a_bootstrap_takes_under_a_quarter_more_memory(cupy, shape, rng):
    x = rng.standard_normal(shape, np.float32)
    on_device = cupy.asarray(x)
    found(on_device.ravel()[:9])
    with own_pool(cupy) as pool:
        boot = qls.bootstrap(on_device, axis=-1, n_resamples=600, rng=0)
    assert pool.total_bytes() / x.nbytes < 0.25
    expected = qls.fit(x, axis=-1).standard_error
    assert np.allclose(boot.standard_error.get(), expected, rtol=0.15)


def test_a_first_bootstrap_compiles_at_most_ten_kernels(cupy, counting):
    program = """if True:
        import numpy as np, qls_xp as qls
        from support import stand_in
        x = stand_in.install().asarray(np.random.default_rng(0).random(1 << 20, np.float32))
        with stand_in.counting() as counts:
            qls.bootstrap(x, rng=0)
        print(counts["modules"])"""
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=stand_in.HERE.parents[1])
    assert 0 < int(printed) <= 10


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_fused_resample_equals_the_portable_one(cupy, dtype, rng):
    ordered = np.sort(rng.standard_normal((3, 400)).astype(dtype) * dtype(1e-40))
    excess = 5 * rng.standard_normal((50, 1, 5))
    places = np.array([50.0, 150, 250, 350])
    sizes = np.array([[400.0], [390], [900]])
    ranks = ResampleRanks(places, places - 9, places + 9, places % 0.7, places / 400, sizes, sizes)
    on_device = map_arrays(cupy.asarray, (ordered, excess, ranks))
    drawn = library_of(on_device[0]).resample(*on_device).get()
    assert np.array_equal(drawn, NUMPY.resample(ordered, excess, ranks))


@pytest.mark.parametrize("inner", [3, 4096, 9000])
def test_a_product_takes_a_few_launches(cupy, counting, inner, rng):
    a = rng.standard_normal((2, 5, inner))
    b = rng.standard_normal((inner, 300 // inner + 2))
    left, right = map(cupy.asarray, (a, b))
    with counting() as counts:
        product = library_of(left).product(left, right)
    assert np.allclose(product.get(), a @ b)
    assert counts["launches"] <= 4


def test_a_fit_is_estimated_at_under_two_reads(cupy, counting):
    (case,) = (case for case in gpu_cases.cases() if case.key == "fit_f32")
    run = gpu_model.scaled([case.run(size)[0] for size in case.processors[:2]], 10**9)
    for card in gpu_model.CARDS.values():
        assert 1 < gpu_model.seconds(run, card) * card.bandwidth / 4e9 < 2


@pytest.mark.parametrize(("architecture", "dtype"), [("sm_80", "float64"), ("sm_90", "float32")])
def test_the_machine_code(architecture, dtype):
    pytest.importorskip("cupy")
    kernels = gpu_counts.machine_code(architecture, dtype)
    for name in ("sweep", "gather", "select_rows", "count_rows"):
        assert re.search(r"LDG\.E\.128", kernels[name])
    for code in kernels.values():
        assert not re.search(r"\b(LDL|STL|ATOMS\.CAS\w*)\b", code)
        assert not re.search(r"\b(DADD|DMUL|DFMA|DSETP|\w+\.F64)\b", code)


def races(cupy, counting, rng):
    from qls_backends.kernels.cuda import chunks, cuts, long_rows, module, runs, short_rows
    from qls_backends.kernels.rows import rows_of

    kernel = module.Module(key_format(np.dtype(np.float32)))
    x = cupy.asarray(rng.standard_normal(140_000, np.float32))
    rows = rows_of(x)
    ranks = np.array([500, 501, 9000])
    keys = np.sort(kernel.format.to_keys(x.get()))
    window = np.array([[[9, 900]]])
    grid = PortableKernel(kernel.format).grid(keys[::50], 256)
    with counting(races=True) as counts:
        search = long_rows.LongRows(kernel, rows, np.array([[0.003, 0.004], [0.06, 0.07]]))
        search.select(ranks[None])
        runs.select_runs(long_rows.LongRows(kernel, rows, np.empty((0, 2))), np.array([[9, 900]]))
        short_rows.select_short(kernel, rows.split(9), ranks)
        cuts.count_between(kernel, rows, np.zeros((1, 2), np.int32))
        cuts.select_windows(kernel, rows, window, keys[window - [0, 1]], 0)
        chunks.tally_chunk(kernel, rows, Plan.keeping(grid, np.arange(grid.lows.size) == 9, 9000))
    return counts["races"]


def test_the_kernels_have_no_data_race(cupy, counting, one_pass, rng):
    assert races(cupy, counting, rng) == 0


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("visit, step);\n  __syncthreads();", "visit, step);"),
        ("atomicAdd(&counts[cells[one]], 1)", "counts[cells[one]]++"),
        ("atomicAdd(&job.counts_of(row)[at], count)", "job.counts_of(row)[at] += count"),
    ],
)
def test_a_removed_barrier_or_a_plain_add_is_caught(cupy, counting, edited, old, new, rng):
    edited(old, new)
    assert races(cupy, counting, rng) > 0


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

    shapes = np.array([0, 1, 2.5, 100, 1e9])
    excess = cupy.empty((20_000, 5))
    _gamma_excess(cupy.asarray(shapes), np.uint64(1), excess)
    assert not excess.get()[:, 0].any()
    for shape, column in zip(shapes[1:], excess.get().T[1:], strict=True):
        assert stats.kstest(column + shape, stats.gamma(shape).cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", ["jax.numpy", "torch"])
def test_other_libraries_reach_the_kernel_through_dlpack(cupy, counting, monkeypatch, name, rng):
    """Neither library runs on the stand-in, so one of its arrays exports device memory instead."""
    x = rng.standard_normal(LONG, np.float32)
    streams = []
    on_device = cupy.asarray(x)
    own = pytest.importorskip(name).asarray(x)

    def export(self, stream=None, **options):
        streams.append(stream)
        return on_device.__dlpack__(stream=stream, **options)

    monkeypatch.setattr(type(library_of(own)), "place_of", lambda self, array: "cuda")
    monkeypatch.setattr(type(own), "__dlpack__", export)
    monkeypatch.setattr(type(own), "__dlpack_device__", lambda self: (2, 0))
    qls.fit(own)
    with counting(on_device) as counts, cupy.cuda.Stream() as stream:
        fit = qls.fit(own)
    assert 2 < counts["passes"] < 2.15  # So short a sample is counted, and then gathered from.
    assert streams[-1] == stream.ptr
    assert type(fit.loc) is type(own)
    assert float(fit.scale) == qls.fit(x).scale


@pytest.mark.parametrize(("shape", "axis"), [((4 * LONG,), -1), ((900, 3), -2)])
def test_the_call_from_a_compiled_program(cupy, counting, jax, shape, axis, rng):
    """XLA does not run on the stand-in, so CuPy's arrays stand for its buffers."""
    from qls_backends.runtime.partial import bind
    from qls_backends.sources import jax_kernels, jax_source

    x = rng.standard_normal(shape, np.float32)
    runs = ((7, 9), (100, shape[0] // 5))
    job = jax_source.Job((), np.float32, True, 1, runs=runs)
    ranks = np.concatenate([[5, 899], *(np.arange(*run) for run in job.runs)])
    values = cupy.zeros((*shape[1:], ranks.size), np.float32)
    nans = cupy.ones(shape[1:], np.int32)
    question = jax_kernels.Question(bind(jax_source._select_from, job), None, (), axis)
    buffers = cupy.asarray(x), cupy.asarray(np.array([5, 899], np.int32, ndmin=x.ndim))
    context = types.SimpleNamespace(stream=cupy.cuda.Stream().ptr)
    jax_kernels._fill_on_device(question, context, (values, nans), *buffers)
    assert np.array_equal(values.get(), np.sort(np.abs(x.T))[..., ranks])
    assert not nans.get().any()


def test_the_command_for_a_real_card_writes_its_figures(cupy, tmp_path):
    options = "--stand-in", "--largest", "3e5", "--tests", "fused_resample", "--folder", tmp_path
    command = [sys.executable, "-m", "benchmarks.card", *options]
    done = subprocess.run(command, capture_output=True, text=True, cwd=stand_in.HERE.parents[2])
    written = (tmp_path / "card.md").read_text()
    assert done.returncode == 0, written
    assert all(part in written for part in ("2 passed", "cupy.sort", "`bootstrap`", "back end"))
    assert (tmp_path / "card.json").exists()
