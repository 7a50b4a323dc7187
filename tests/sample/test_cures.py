"""Each diagnostic's cure is applied, alone and with the others of its call."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import signal, stats

import qls_xp as qls
from qls_xp._data.sample import cures
from qls_xp._diagnostics.diagnostic import CATEGORIES


def noticed(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    assert {type(own.message) for own in caught} == {own.category for own in result.diagnostics}
    return result.diagnostics


def codes(diagnostics):
    return {own.code for own in diagnostics}


def flawed(flaws, rng, n=20_000):
    z = rng.standard_normal(n)
    z = signal.lfilter([0.6], [1, -0.8], z) if "dependence" in flaws else z
    x = np.exp(3 + 0.5 * z)
    x = x.round() if "rounded" in flaws else x
    x = np.minimum(x, 40) if "cap" in flaws else x
    x = np.maximum(x, 11) if "floor" in flaws else x
    return np.where(rng.random(n) < 0.3, 0, x) if "zeros" in flaws else x


@pytest.mark.parametrize(
    "flaws",
    [
        *(["rounded"], ["dependence"], ["cap"], ["floor"], ["zeros"], ["rounded", "dependence"]),
        *(
            ["cap", "floor"],
            ["zeros", "cap", "dependence"],
            ["rounded", "zeros", "cap", "dependence"],
        ),
    ],
    ids="+".join,
)
def test_all_the_cures_of_a_call_together(flaws, rng):
    x = flawed(flaws, rng)
    options = {"n_resamples": 199, "rng": 0}
    found = noticed(qls.goodness_of_fit, x, "normal", **options)
    cure = cures(found)
    for own in found:
        assert all(f"{name}=" in own.message for name in own.cure)
    assert len(cure) == len({"cap" if flaw == "floor" else flaw for flaw in flaws})
    test = qls.goodness_of_fit(qls.Sample(x, **cure), "lognormal", **options)
    assert test.diagnostics == ()
    assert test.pvalue > 0.005
    assert np.all(np.abs([test.fit.loc - 3, test.fit.scale - 0.5]) < 4 * test.fit.standard_error)


def test_cures_that_are_arguments_of_the_call(rng):
    x = rng.lognormal(size=2000)
    far = np.append(x, 1e6 * (1 + rng.random(30)))
    cases = {
        "missing": (qls.fit, np.append(x, np.nan), {}, {"nan_policy": "omit"}),
        "shared_ranks": (qls.fit, x[:20], {}, {"levels": qls.levels(k=19)}),
        "log_location": (qls.fit, 50 * x, {"family": "lognormal", "loc": 0}, {"loc": None}),
        "not_positive": (qls.fit, x - 0.25, {"family": "lognormal"}, {"levels": qls.levels(a=0.2)}),
        "infinite": (qls.fit, np.append(x, [np.inf] * 150), {}, {"levels": qls.levels(b=0.9)}),
        "gap": (qls.splice, far, {}, {"outlier_policy": "omit"}),
        "many_outliers": (
            qls.fit,
            np.append(np.log(x), 6 + rng.random(104)),
            {"outlier_policy": "omit", "levels": qls.levels(b=0.9505)},
            {"levels": qls.levels(b=0.85)},
        ),
    }
    for code, (function, data, options, cure) in cases.items():
        assert code in codes(noticed(function, data, **options)), code
        assert noticed(function, data, **options | cure) == (), code


def test_a_diagnostic_names_its_samples_and_follows_them(rng):
    x = rng.standard_normal((300, 4))
    x[0, [1, 3]] = np.nan
    with pytest.warns(qls.warnings.MissingWarning):
        fit = qls.fit(x)
    (own,) = pickle.loads(pickle.dumps(fit)).diagnostics
    assert (own.code, own.samples.tolist()) == ("missing", [1, 3])
    assert [len(fit[at].diagnostics) for at in range(4)] == [0, 1, 0, 1]


def test_each_kind_can_be_filtered(rng):
    assert all(issubclass(kind, qls.QLSWarning) for kind in CATEGORIES.values())
    x = flawed(["rounded", "dependence"], rng)
    with pytest.warns(qls.warnings.DependenceWarning) as caught:  # noqa: PT031
        warnings.simplefilter("ignore", qls.warnings.RoundedWarning)
        qls.goodness_of_fit(x, n_resamples=9)
    assert len(caught) == 1


def test_compare_names_the_family_that_failed(rng):
    with pytest.warns(qls.warnings.NotPositiveWarning, match="for pareto, a selected"):
        qls.compare(rng.standard_normal(500), ["normal", "pareto"], n_resamples=9)


def test_only_a_drift_is_called_wandering(rng):
    steps = rng.standard_normal(20_000)
    for x, wanders in ((steps.cumsum(), True), (signal.lfilter([1], [1, -0.99], steps), False)):
        assert ("wandering" in codes(noticed(qls.goodness_of_fit, x, n_resamples=9))) == wanders


def test_an_abrupt_start_is_cured_by_truncation(rng):
    x = stats.lognorm(1, scale=1000).rvs(40_000, random_state=rng)
    assert codes(noticed(qls.report, x[x > 1000], ["lognormal"])) == {"abrupt_start"}
    report = qls.report(qls.Sample(x[x > 1000], truncated=(1000, None)), ["lognormal"])
    assert report.comparison.adequate
