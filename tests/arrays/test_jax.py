"""JAX's transformations, compilation and precision."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import qls_xp as qls
from qls_backends import open_source
from support import dense
from support.samples import HARD, sorted_valid

LEVELS = qls.levels()


@pytest.fixture
def x64(jax):
    jax.config.update("jax_enable_x64", True)


def select(x):
    return qls.quantiles(x, LEVELS, strategy="select")


@pytest.mark.parametrize("n", [1, 3, 1000, 1_300_001])
def test_radix_selection_equals_sorting(jax, x64, n, rng):
    compiled = jax.jit(select)
    for kind, make in HARD.items():
        x = make(rng, n)
        if x.dtype.kind == "f":
            x[np.isnan(x)] = 0
            assert np.array_equal(compiled(x), dense.quantiles(sorted_valid(x))), kind


@pytest.mark.parametrize("strategy", ["auto", "sort", "select"])
def test_nested_transformations(jax, strategy, rng):
    x = rng.standard_normal((3, 200, 4), np.float32)
    nested = jax.vmap(jax.jit(jax.vmap(lambda x: qls.quantiles(x, LEVELS, strategy=strategy), 1)))
    assert np.array_equal(jax.jit(nested)(x), dense.quantiles(x.transpose(0, 2, 1)))


def test_results_are_pytrees(jax, rng):
    x = rng.standard_normal((5, 300), np.float32)
    fits = jax.jit(jax.vmap(qls.fit))(x)
    assert_allclose(fits.standard_error, qls.fit(x, axis=1).standard_error, rtol=1e-5)
    second = jax.tree.map(lambda leaf: leaf[1], fits)
    assert_allclose(jax.jit(lambda fit: fit.ppf(0.9))(second), qls.fit(x[1]).ppf(0.9), rtol=1e-5)
    assert "normal fit" in repr(jax.tree.map(lambda leaf: None, fits))
    assert jax.jit(lambda fit: fit.loc)(qls.fit(x[0])) == qls.fit(x[0]).loc


@pytest.mark.parametrize(
    ("function", "family"),
    [(qls.goodness_of_fit, qls.families.student_t(5)), (qls.bootstrap, "gev")],
)
def test_a_whole_test_or_bootstrap_inside_jit_and_vmap(jax, function, family, rng):
    x = rng.gumbel(size=(2, 300)).astype(np.float32)
    keys = jax.random.split(jax.random.key(0))

    def run(x, key):
        return function(x, family, n_resamples=49, rng=key)

    batch = jax.jit(jax.vmap(run))(x, keys)
    alone = run(jax.numpy.asarray(x[1]), keys[1])
    name = "null_distribution" if function is qls.goodness_of_fit else "bootstrap_distribution"
    assert_allclose(getattr(batch, name)[1], getattr(alone, name), rtol=5e-3, atol=1e-3)
    assert not np.allclose(getattr(batch, name)[0], getattr(batch, name)[1])


@pytest.mark.parametrize(
    ("name", "law", "wide"),
    [
        ("gamma", stats.gamma(3), False),
        ("t", stats.t(3), False),
        ("genpareto", stats.genpareto(0.2), True),
        ("gh", stats.johnsonsu(-1, 1.2), True),
    ],
)
def test_named_shape_families_under_jit_and_vmap(jax, name, law, wide, rng):
    jax.config.update("jax_enable_x64", wide)
    x = law.rvs(size=(40, 2000), random_state=rng).astype(np.float32).astype(float)
    found = jax.jit(jax.vmap(lambda x: qls.fit(x, name)))(x)
    expected = qls.fit(x, name, axis=1)
    assert found.converged.all()
    for shape, values in expected.shapes.items():
        assert_allclose(
            found.shapes[shape], values, rtol=1e-6 if wide else 3e-3, atol=1e-7 if wide else 1e-4
        )


def test_the_key_decides_where_replicates_are_drawn(jax, rng):
    x = rng.standard_normal(200)
    null = qls.null_distribution("normal", 200, n_resamples=99, rng=jax.random.key(3))
    test = qls.goodness_of_fit(x, n_resamples=99, rng=jax.random.PRNGKey(3))
    assert isinstance(null, jax.Array)
    assert isinstance(test.null_distribution, np.ndarray)
    assert np.array_equal(test.null_distribution, null)
    traced = jax.jit(lambda key: qls.goodness_of_fit(x, n_resamples=99, rng=key).pvalue)(
        jax.random.key(3)
    )
    assert_allclose(traced, test.pvalue, rtol=1e-6)


@pytest.mark.parametrize("family", ["normal", "cauchy", qls.families.student_t(5)])
@pytest.mark.parametrize("n", [10**9, 10**12])
def test_the_null_at_huge_n_is_chi_square_without_x64(jax, family, n):
    null = np.asarray(qls.null_distribution(family, n, test="in", rng=jax.random.key(0)))
    assert null.dtype == np.float32
    assert_allclose(null.mean(), 23, rtol=0.02)
    assert stats.kstest(null, stats.chi2(23).cdf).pvalue > 1e-3


def test_the_gamma_sampler(jax):
    from qls_backends.arrays.jax_draws import gamma_excess

    shapes = np.array([1, 2, 7, 100, 1e4, 1e9], np.float32)
    found = np.asarray(gamma_excess(jax.random.key(0), np.tile(shapes, (200_000, 1))), float)
    for shape, excess in zip(shapes.tolist(), found.T, strict=True):
        assert stats.kstest(excess + shape, stats.gamma(shape).cdf).pvalue > 1e-3


def test_special_functions(jax, x64):
    from qls_backends.arrays.jax_special import FUNCTIONS

    u = np.array([0, 1e-9, 1e-3, 0.2, 0.49, 0.7, 0.999, 1])
    shapes = np.array([[0.5], [1], [4.5], [60], [1e4]])
    assert_allclose(FUNCTIONS["gammaincinv"](shapes, u), special.gammaincinv(shapes, u), rtol=1e-10)
    t = stats.t.ppf(u, shapes)
    assert_allclose(FUNCTIONS["stdtrit"](shapes, u), t, rtol=1e-10)
    assert_allclose(FUNCTIONS["stdtr"](shapes, t), np.broadcast_to(u, t.shape), rtol=1e-10)


@pytest.mark.parametrize("family", ["logistic", "lognormal", "halfnormal"])
@pytest.mark.parametrize("name", ["loc", "scale"])
def test_gradients_match_finite_differences(jax, x64, family, name, rng):
    x = rng.lognormal(size=80) - (family == "halfnormal")

    def estimate(x):
        return getattr(qls.fit(x, family), name)

    steps = 1e-7 * np.eye(80)
    expected = (estimate(x[:, None] + steps) - estimate(x[:, None] - steps)) / 2e-7
    assert_allclose(jax.grad(estimate)(x), expected, atol=1e-6)
    assert_allclose(jax.jit(jax.vmap(jax.grad(estimate)))(x[None])[0], expected, atol=1e-6)


@pytest.mark.parametrize("family", ["gev", "gamma", "t"])
def test_gradients_with_free_shapes(jax, x64, family, rng):
    x = rng.gamma(4, size=200) if family != "t" else rng.standard_t(3, 200)

    def estimate(x):
        fit = qls.fit(x, family)
        return fit.scale + next(iter(fit.shapes.values()))

    steps = 1e-5 * np.eye(200)
    expected = (estimate(x[:, None] + steps) - estimate(x[:, None] - steps)) / 2e-5
    assert_allclose(jax.grad(estimate)(x), expected, atol=0.01 * np.abs(expected).max())


def test_a_batch_can_be_mapped_over(jax, rng):
    x = jax.numpy.asarray(rng.standard_normal((3, 300), np.float32))
    for fits in (qls.fit(x, axis=1), qls.fit(x, axis=1, outlier_policy="omit")):
        assert_allclose(
            jax.vmap(lambda fit: fit.standard_error)(fits), fits.standard_error, rtol=1e-5
        )
        assert jax.tree.map(lambda leaf: leaf[1], fits).loc == fits[1].loc


@pytest.mark.parametrize("dtype", ["int4", "uint4", "float4_e2m1fn"])
def test_types_of_under_a_byte(jax, dtype, rng):
    x = jax.numpy.asarray(rng.integers(0, 5, 5000)).astype(dtype)
    for run in (jax.jit, lambda function: function):
        found = run(lambda x: qls.quantiles(x, LEVELS))(x)
        assert np.array_equal(found, dense.quantiles(np.asarray(x, np.float32)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_first_digit_spreads_data_that_are_far_from_zero(jax, x64, dtype, rng):
    from qls_backends.kernels.jax import radix

    x = jax.numpy.asarray(rng.normal(1000, 1, 100_000).astype(dtype))
    low, high = radix.sampled_range(x[None], jax.numpy.array([5000, 95_000]), x.dtype, False)
    bins = radix.first_bin(low, radix.first_shift(low, high, 12), 12, radix.to_keys(x, False)[0])
    assert np.unique(bins).size > 1000


def test_the_gradient_is_shared_among_ties(jax):
    gradient = jax.grad(lambda x: qls.quantiles(x, [0.4, 0.6]).sum())(
        np.array([1, 2, 2, 2, 2, 3], np.float32)
    )
    assert gradient.tolist() == [0, 0.5, 0.5, 0.5, 0.5, 0]


def test_equal_arguments_do_not_retrace_and_nothing_is_configured(jax, rng):
    events = []
    before = dict(jax.config.values)

    def listen(event, *details, **more):
        events.append(event)

    def run():
        x = jax.numpy.asarray(rng.standard_normal(321))
        options = {
            "levels": np.linspace(0.1, 0.9, 9),
            "n_resamples": 9,
            "rng": int(rng.integers(99)),
        }
        qls.goodness_of_fit(x, qls.families.student_t(6), loc=rng.random(), **options)
        qls.bootstrap(x, stats.t(6), **options)
        select(x)

    jax.monitoring.register_event_duration_secs_listener(listen)
    run()
    assert any("trace" in event for event in events)
    events.clear()
    run()
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not events
    assert dict(jax.config.values) == before


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_accelerators_get_no_host_callback(jax, platform):
    def analyse(x, key):
        test = qls.goodness_of_fit(x, qls.families.student_t(5), rng=key)
        return test.pvalue, qls.fit(x, "gamma").loc, qls.bootstrap(x, rng=key).standard_error

    arguments = jax.ShapeDtypeStruct((10**6,), np.float32), jax.random.key(0)
    assert (
        "custom_call"
        not in jax.export.export(jax.jit(analyse), platforms=[platform])(*arguments).mlir_module()
    )
    alone = jax.export.export(jax.jit(lambda x: qls.fit(x).loc), platforms=[platform])(arguments[0])
    assert "stablehlo.sort" not in alone.mlir_module()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_temporaries_are_bounded(jax, x64, dtype):
    program = jax.jit(select).lower(jax.ShapeDtypeStruct((10**8,), dtype)).compile()
    assert program.memory_analysis().temp_size_in_bytes <= 0.25 * 10**8 * np.dtype(dtype).itemsize


@pytest.mark.parametrize(
    "function",
    [
        lambda x: qls.fit(x, outlier_policy="omit"),
        lambda x: qls.bootstrap(x, n_resamples=9, rng=0),
        lambda x: qls.fit(x.reshape(-1, 8)),
    ],
)
def test_a_compiled_program_on_a_cpu_calls_the_kernel(jax, function):
    program = jax.jit(function).lower(jax.ShapeDtypeStruct((10**8,), np.float32)).compile()
    assert "xla_buffer_python_cpu_callback" in program.as_text()
    assert program.memory_analysis().temp_size_in_bytes < 0.05 * 4e8


def test_a_gradient_stores_nothing_as_large_as_the_data(jax):
    gradient = jax.jit(jax.grad(lambda x: qls.fit(x).scale))
    program = gradient.lower(jax.ShapeDtypeStruct((10**8,), np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 0.01 * 4e8


def test_the_gradient_of_many_quantiles(jax, rng):
    x = rng.standard_normal(900, np.float32)
    levels = np.arange(1, 300) / 300
    gradient = jax.grad(lambda x: qls.quantiles(x, levels).sum())(x)
    assert np.array_equal(gradient, np.isin(x, dense.quantiles(x, levels)))


def test_only_the_cuts_are_mapped_over(jax, rng):
    x = rng.poisson(3, 500).astype(np.float32)
    cuts = np.array([2, 3], np.float32)

    def count(cut):
        return open_source(jax.numpy.asarray(x)).count(cut[None], np.True_)

    assert np.array_equal(jax.jit(jax.vmap(count))(cuts)[:, 0], (x[:, None] < cuts).sum(0))


@pytest.mark.parametrize(
    "function",
    [
        qls.fit,
        lambda x: qls.fit(x.reshape(-1, 2), "gev"),
        lambda x: qls.bootstrap(x, n_resamples=9, rng=0),
    ],
)
def test_an_exported_program_is_saved_with_its_result(jax, function, rng):
    pytest.importorskip("flatbuffers")
    x = rng.gumbel(size=400).astype(np.float32)
    saved = jax.export.export(jax.jit(function))(x).serialize()
    found = jax.export.deserialize(saved).call(x)
    expected = jax.jit(function)(x)
    assert type(found) is type(expected)
    assert_allclose(found.standard_error, expected.standard_error, rtol=1e-4)


def test_compiled_for_an_h100():
    if not (folder := os.environ.get("QLS_TEST_CUDA_PLUGIN")):
        pytest.skip("QLS_TEST_CUDA_PLUGIN does not name a folder with JAX's CUDA plug-in")
    flags = {"PYTHONPATH": folder, "JAX_PLATFORMS": "cpu", "XLA_FLAGS": ""}
    script = Path(__file__).parents[1] / "support" / "for_an_h100.py"
    done = subprocess.run(
        [sys.executable, script], env=os.environ | flags, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_refusals(jax):
    with pytest.raises(ValueError, match=r"2\^31"):
        jax.eval_shape(qls.fit, jax.ShapeDtypeStruct((2**31,), np.float32))
    with pytest.raises(ValueError, match="being traced"):
        jax.jit(lambda x: qls.fit(x, nan_policy="omit"))(np.ones(99))
    with pytest.raises(TypeError, match="static"):
        jax.jit(qls.quantiles)(np.ones(99), np.array([0.5]))
    with pytest.raises(TypeError, match="complex"):
        qls.fit(jax.numpy.ones(99, complex if jax.config.x64_enabled else np.complex64))


def test_on_four_devices():
    four = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"
    flags = {"XLA_FLAGS": four, "JAX_PLATFORMS": "cpu"}
    script = Path(__file__).parents[1] / "support" / "four_devices.py"
    done = subprocess.run(
        [sys.executable, script], env=os.environ | flags, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("kind", ["normal", "rounded", "many clusters", "specials"])
def test_windows_by_xla_equal_sorting(jax, kind, rng):
    from qls_backends.sources import jax_source

    x = np.nan_to_num(HARD[kind](rng, 40_000)).clip(-1e38, 1e38).astype(np.float32)
    runs = (0, 900), (5000, 5000), (6000, 9500), (9500, 9501), (39_300, 40_000)
    job = jax_source.Job((0,), np.dtype(np.float32), False, 1, "select", runs)
    values, _ = jax_source._order_statistics(job, x, np.array([7], np.int32))
    assert np.array_equal(values, np.sort(x)[np.r_[7, *(slice(*run) for run in runs)]])


def test_a_mapped_bootstrap_takes_under_a_quarter_more_memory(jax):
    def errors(x, key):
        return qls.bootstrap(x, n_resamples=199, rng=key).standard_error

    x = jax.ShapeDtypeStruct((8, 1 << 21), np.float32)
    program = jax.jit(jax.vmap(errors)).lower(x, jax.random.split(jax.random.key(0), 8)).compile()
    assert program.memory_analysis().temp_size_in_bytes < x.size
