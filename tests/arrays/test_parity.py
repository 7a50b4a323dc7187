"""The same answers on every library, in the right namespace, type and device."""

import contextlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qls_xp as qls
from support import dense, libraries
from support.samples import sorted_valid, specials

LEVELS = qls.levels(0.01, 0.99, 50)
strategies = pytest.mark.parametrize("strategy", ["auto", "sort", "select"])


@strategies
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_order_statistics_of_special_values(lib, strategy, dtype, rng):
    dtype = np.float32 if lib.dtype == np.float32 else dtype
    x = specials(rng, 5003, dtype)
    policy, x = ("propagate", x[x == x]) if lib.traced else ("omit", x)
    found = lib.run(lambda x: qls.quantiles(x, LEVELS, strategy=strategy, nan_policy=policy), x)
    assert np.array_equal(lib.get(found, dtype), dense.quantiles(sorted_valid(x), LEVELS))


@strategies
def test_nan_of_either_sign_spoils_only_its_own_sample(lib, strategy, rng):
    x = rng.standard_normal((300, 2, 2)).astype(lib.dtype)
    x[7, 0, 0] = np.nan
    x[299, 1, 1] = -np.nan
    with contextlib.nullcontext() if lib.traced else pytest.warns(qls.QLSWarning, match="2 of 4"):
        found = lib.run(lambda x: qls.quantiles(x, LEVELS, strategy=strategy), x)
    expected = dense.quantiles(np.moveaxis(x, 0, -1), LEVELS)
    expected[0, 0] = expected[1, 1] = np.nan
    assert np.array_equal(lib.get(found), expected, equal_nan=True)


@pytest.mark.parametrize("dtype", [np.int16, np.uint8, np.float16, np.float32])
@pytest.mark.parametrize("strategy", ["auto", "select"])
def test_result_types(lib, dtype, strategy, rng):
    if lib.name == "strict" and dtype == np.float16:
        pytest.skip("the standard has no float16")
    x = rng.uniform(0, 120, (20, 30)).astype(dtype)
    found = lib.run(lambda x: qls.quantiles(x, LEVELS, axis=None, strategy=strategy), x)
    single = x.dtype.kind == "f" or lib.name.startswith("torch")  # PyTorch's default float.
    assert np.array_equal(
        lib.get(found, np.float32 if single else None), dense.quantiles(x.ravel(), LEVELS)
    )


@pytest.mark.parametrize(
    "family",
    ["cauchy", "lognormal", "halfnormal", qls.families.student_t(4), stats.hypsecant, "gev"],
)
def test_a_fit_and_all_that_follows_from_it(some_lib, family, rng):
    lib = some_lib
    x = rng.gumbel(5, 1, (3, 800)).astype(lib.dtype)

    def everything(x):
        fit = qls.fit(x, family, axis=1)
        derived = (
            fit.cov,
            fit.standard_error,
            *fit.confidence_interval(),
            fit.ppf(0.3),
            fit.cdf(5.0),
        )
        return (
            fit.loc,
            fit.scale,
            *fit.shapes.values(),
            *derived,
            fit.influence(5.5),
            fit.standardized_residuals,
        )

    tolerance = max(lib.rtol * 10, 1e-7) if family == "gev" else lib.rtol
    for found, expected in zip(lib.run(everything, x), everything(x.astype(float)), strict=True):
        assert_allclose(
            lib.get(found), expected, rtol=tolerance, atol=tolerance * np.abs(expected).max()
        )


def test_float32_stays_float32(lib, rng):
    x = rng.standard_normal(500, np.float32)
    test, boot = lib.run(
        lambda x: (
            qls.goodness_of_fit(x, n_resamples=9, rng=0),
            qls.bootstrap(x, n_resamples=9, rng=0),
        ),
        x,
    )
    for value in (
        test.fit.loc,
        test.fit.cov,
        test.statistic,
        test.pvalue,
        test.null_distribution,
        *boot.confidence_interval,
        *boot.ppf_interval(0.9),
    ):
        assert np.isfinite(lib.get(value, np.float32)).all()


@pytest.mark.parametrize("family", ["logistic", qls.families.student_t(4), "gev"])
def test_goodness_of_fit(some_lib, family, rng):
    lib = some_lib
    x = rng.logistic(size=(200, 2)).astype(lib.dtype)

    def test(x):
        return qls.goodness_of_fit(x, family, n_resamples=499, rng=1)

    found = lib.run(test, x)
    expected = test(x.astype(float))
    assert_allclose(lib.get(found.statistic), expected.statistic, rtol=max(lib.rtol * 10, 1e-6))
    assert_allclose(lib.get(found.pvalue), expected.pvalue, atol=0.1)
    nulls = lib.get(found.null_distribution), expected.null_distribution
    assert np.min(stats.ks_2samp(*nulls, axis=-1, nan_policy="omit").pvalue) > 1e-3
    assert repr(found).startswith(expected.fit.family)


def test_the_chi_square_null_with_a_known_parameter(lib, rng):
    x = rng.standard_normal(500).astype(lib.dtype)

    def pvalue(x):
        return qls.goodness_of_fit(x, test="in", null="chi2", loc=0.0).pvalue

    assert_allclose(lib.get(lib.run(pvalue, x)), pvalue(x.astype(float)), rtol=lib.rtol * 10)


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_bootstrap(some_lib, kind, rng):
    lib = some_lib
    x = rng.standard_normal((500, 2)).astype(lib.dtype)

    def replicates(x):
        return qls.bootstrap(x, kind=kind, n_resamples=1999, rng=1).bootstrap_distribution

    found = lib.get(lib.run(replicates, x))
    assert stats.ks_2samp(found, replicates(x), axis=-1).pvalue.min() > 1e-3
    assert np.array_equal(lib.get(lib.run(replicates, x)), found)


def test_influence_and_fit_quantiles(lib, rng):
    x = np.sort(rng.standard_normal(25)).astype(lib.dtype)
    assert_allclose(
        lib.get(lib.run(qls.influence, x)), qls.influence(x), rtol=lib.rtol, atol=lib.rtol
    )

    def errors(y):
        return qls.fit_quantiles(y, levels=dense.P, n=10**9).standard_error

    assert_allclose(lib.get(lib.run(errors, x)), errors(x), rtol=lib.rtol)


@pytest.mark.parametrize("lib", [*libraries.FEWER, "jax"], indirect=True)
def test_what_needs_concrete_values(lib, rng):
    if lib.traced:
        with pytest.raises(TypeError, match="cannot rank"):
            lib.run(qls.compare, rng.standard_normal(100))
        return
    x = rng.laplace(size=3000).astype(lib.dtype)
    table = lib.run(lambda x: qls.compare(x, ["normal", "laplace"], n_resamples=99, rng=0), x)
    assert table[0].family == "laplace"
    assert lib.run(qls.screen_outliers, x).n_above == qls.screen_outliers(x).n_above
    assert_allclose(lib.run(qls.fit, x).to_scipy().std(), qls.fit(x).scale, rtol=lib.rtol)
    x[:1000] = np.nan
    ragged = lib.run(
        lambda x: qls.goodness_of_fit(x, axis=1, nan_policy="omit", n_resamples=9), x.reshape(2, -1)
    )
    assert lib.get(ragged.null_distribution).shape == (2, 9)
    assert [int(ragged.fit.n[0]), int(ragged.fit.n[1])] == [500, 1500]


RECORDINGS = {
    "outliers": lambda x, w: x,
    "counts": lambda x, w: qls.Sample(x, counts=np.arange(600) % 3),
    "weights": lambda x, w: qls.Sample(x, weights=w, censored=(None, 7.0)),
    "truncated": lambda x, w: qls.Sample(x, truncated=(2.5, None)),
    "rounded": lambda x, w: qls.Sample(x, rounded=0.125, point_mass=5.0),
    "blocks": lambda x, w: qls.Sample(x, blocks=7),
    "own limits": lambda x, w: qls.Sample(x, censored=(None, 5 + 3 * w)),
}


@pytest.mark.parametrize("recording", RECORDINGS)
@pytest.mark.filterwarnings("ignore:.*(rounded or tied|values are tied)")
def test_samples_as_they_were_recorded(some_lib, recording, rng):
    lib = some_lib
    x = rng.gumbel(5, 1, 600).clip(2.6)
    w = rng.uniform(0.2, 1, 600)
    x[:12] = 1000
    x = ((8 * x).round() / 8 if recording == "rounded" else x).astype(lib.dtype)
    policy = "keep" if recording == "own limits" else "omit"

    def everything(x):
        sample = RECORDINGS[recording](x, w)
        test = qls.goodness_of_fit(sample, "gumbel", outlier_policy=policy, n_resamples=19, rng=0)
        fit = test.fit
        return fit.loc, fit.scale, fit.standard_error, test.statistic, fit.expected_shortfall(0.9)

    for found, expected in zip(lib.run(everything, x), everything(x.astype(float)), strict=True):
        assert_allclose(lib.get(found), expected, rtol=max(1e-6, 20 * lib.rtol))


def test_groups(lib, rng):
    x = rng.standard_normal(900).astype(lib.dtype)
    keys = rng.integers(0, 3, 900)
    found = lib.run(lambda x: qls.fit(x, by=keys), x)
    assert np.array_equal(lib.get(found.quantiles), qls.fit(x, by=keys).quantiles)
    assert found.groups.tolist() == [0, 1, 2]


def test_torch_gradients(rng):
    torch = pytest.importorskip("torch")
    x = torch.tensor(rng.standard_normal((60, 2)), requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: (qls.fit(x).loc, qls.fit(x, "halfnormal").scale), x)
    assert torch.autograd.gradcheck(
        lambda x: qls.fit(x[:, 0], "gev").shapes["xi"], x, eps=1e-4, atol=1e-3
    )
    for family in ("t", "gamma"):
        fit = qls.fit(rng.gamma(1.5, size=500), family)
        at = torch.tensor([4.0], dtype=torch.float64, requires_grad=True)
        fit.cdf(at).sum().backward()
        assert_allclose(at.grad, fit.pdf(4.0), rtol=1e-6)
    assert qls.quantiles(x.detach().bfloat16(), [0.5]).dtype == torch.float32


def test_functional_transforms_of_pytorch_are_refused_with_a_cure(rng):
    torch = pytest.importorskip("torch")
    x = torch.tensor(rng.normal(size=(3, 200)), requires_grad=True)
    for transform in (torch.func.vmap, torch.func.grad):
        with pytest.raises(TypeError, match=r"torch\.func"):
            transform(lambda row: qls.fit(row).scale.sum())(x)
    (gradient,) = torch.autograd.grad(qls.fit(x, axis=1).scale.sum(), x)
    assert int((gradient != 0).sum()) == 75
