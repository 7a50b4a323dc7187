"""Saved fits open whole, and anything else gets a clear error."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import qls_xp as qls
from qls_xp.families._lookup import COUNTS, NAMED

X = stats.gamma(3).ppf((np.arange(2000) * 0.6180339887498949 + 0.1) % 1)
RAMP = qls.families.custom("ramp", lambda u, a: u**a, shapes={"a": (0, np.inf)})
FITS = {
    name: lambda name=name: qls.fit((X * 2).round() if name in COUNTS else X, name)
    for name in NAMED
} | {
    "float32 batch with NaN": lambda: qls.fit(
        np.append(X[1:], np.nan).astype("f4").reshape(4, -1), axis=1, scale=2
    ),
    "fixed": lambda: qls.fit(
        X, "gh", loc=2.5, shapes={"h": 0.1}, levels=[0.1, 1 / 3, 0.5, 0.91234567], method="oqls"
    ),
    "variants": lambda: qls.fit(X, qls.families.log(qls.families.student_t(4))),
    "folded": lambda: qls.fit(X, qls.families.folded("t")),
    "scipy": lambda: qls.fit(X, stats.skewnorm(4)),
    "scipy by name": lambda: qls.fit(X, "pearson3"),
    "scipy's gamma": lambda: qls.fit(X, stats.gamma),
    "groups": lambda: qls.fit(
        X, by=[np.arange(2000) % 2, np.array(["a", "é"]).repeat(1000)], outlier_policy="omit"
    ),
    "weights": lambda: qls.fit(
        qls.Sample(X, weights=1 + X, truncated=(0.01, None), censored=(None, 5)), "weibull"
    ),
    "point mass": lambda: qls.fit(
        qls.Sample(X.round(1) * (np.arange(2000) % 3 > 0), point_mass=0, rounded=0.1), "weibull"
    ),
    "blocks": lambda: qls.fit(qls.Sample(X, blocks=10)),
}
pytestmark = pytest.mark.filterwarnings("ignore::qls_xp.QLSWarning")


def assert_same(found, fit):
    assert repr(found) == repr(fit)
    for value in (
        lambda f: f.cov,
        lambda f: f.quantiles,
        lambda f: f.ppf_interval(0.9).low,
        lambda f: f.converged,
    ):
        np.testing.assert_array_equal(value(found), value(fit), strict=True)


@pytest.mark.parametrize("name", FITS)
def test_a_round_trip(name, tmp_path):
    fit = FITS[name]()
    fit.save(tmp_path / "fit.json")
    assert (
        json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)["format"] == 3
    )
    assert_same(qls.load(tmp_path / "fit.json"), fit)


@pytest.mark.parametrize("name", ["groups", "weights", "point mass"])
def test_stored_files_of_format_1_open(name):
    found = qls.load(Path(__file__).parent / "format_1" / f"{name.replace(' ', '_')}.json")
    fit = FITS[name]()
    np.testing.assert_allclose(found.to_pandas(), fit.to_pandas(), rtol=1e-5)
    assert found.to_pandas().index.equals(fit.to_pandas().index)


def test_a_custom_family_is_passed_to_load(tmp_path):
    fit = qls.fit(X, qls.families.log(RAMP))
    fit.save(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="pass that as family="):
        qls.load(tmp_path / "fit.json")
    assert_same(qls.load(tmp_path / "fit.json", RAMP), fit)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:-40], "cut off"),
        (lambda text: text.replace('"format": 3', '"format": 4'), "newer"),
        (lambda text: "[1]", "not a fit"),
        (lambda text: text.replace('"quantiles"', '"other"'), "damaged"),
        (
            lambda text: text.replace('"named"', '"scipy"').replace('"normal"', '"__import__"'),
            "lacks",
        ),
    ],
)
def test_bad_files(edit, message, tmp_path):
    path = tmp_path / "fit.json"
    qls.fit(X).save(path)
    path.write_text(edit(path.read_text()))
    with pytest.raises(ValueError, match=message):
        qls.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    qls.fit(X).save(tmp_path / "fit.json")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        qls.fit(X, "gev").save(tmp_path / "fit.json")
    assert [qls.load(path).family for path in tmp_path.iterdir()] == ["normal"]
