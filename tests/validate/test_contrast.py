import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qls_xp as qls
from qls_xp._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::qls_xp.warnings.GapWarning")


@pytest.mark.parametrize("decimals", [8, 1])
@pytest.mark.parametrize(("n", "p"), [(50, 0.5), (1000, 0.99)])
def test_intervals_cover_a_known_ratio(n, p, decimals, rng):
    a, b = rng.lognormal(3, 0.5, (2, n, 400)).round(decimals)
    low, high = qls.contrast(a, 1.25 * b, p).ratio_interval
    assert 0.92 <= np.mean((low <= 1.25) & (high >= 1.25)) <= 0.99


def test_a_band_holds_at_all_the_levels_at_once(rng):
    change = qls.contrast(*rng.gumbel(size=(2, 500, 400)), [0.1, 0.3, 0.5, 0.7, 0.9])
    holds = np.all((change.difference_band.low <= 0) & (change.difference_band.high >= 0), axis=-1)
    assert 0.92 <= holds.mean() <= 0.985
    assert np.array_equal(holds, change.overall_pvalue >= 0.05)
    assert np.mean(change.pvalue.min(axis=-1) < 0.05) > 0.1


def test_the_sentence_names_a_change_or_what_could_be_missed(rng, tmp_path):
    a, b = rng.lognormal(size=(2, 5000))
    assert "could have been missed" in " ".join(str(qls.contrast(a, b, 0.9)).split())
    change = qls.contrast(a, 2 * a, [0.5, 0.9])
    assert "higher than that of a, by 100%" in " ".join(str(change).split())
    change.save(tmp_path / "change.json")
    assert str(qls.load(tmp_path / "change.json")) == str(change)


def test_each_side_may_be_anything(rng):
    a, b = rng.lognormal([[0], [0.5]], 1, (2, 20_000))
    for side in (qls.Sample(a, blocks=20), qls.sketch(a), qls.fit(a, "lognormal"), qls.splice(a)):
        low, high = qls.contrast(side, b, 0.9).ratio_interval
        assert 1.5 < low < np.exp(0.5) < high < 1.8


def test_batches_are_matched_by_label(rng):
    a = pd.DataFrame(rng.normal([10, 20, 30], 1, (400, 3)), columns=list("xyz"))
    change = qls.contrast(a, a[list("zxy")] + 1, 0.5)
    assert_allclose(change.to_pandas().difference, 1)
    with pytest.raises(ValueError, match="z"):
        qls.contrast(a, a[list("xy")], 0.5)


def test_quantiles_of_two_signs_have_no_ratio(rng):
    change = qls.contrast(rng.normal(-1, 1, 500), rng.normal(1, 1, 500), 0.5)
    assert np.isnan(change.ratio)
    assert change.difference == pytest.approx(2, abs=0.3)


def test_under_jit(jax, rng):
    a, b = rng.lognormal(size=(2, 200)).astype(np.float32)
    jitted = jax.jit(lambda a, b: qls.contrast(qls.fit(a, "lognormal"), b, 0.9))(a, b)
    expected = qls.contrast(qls.fit(a, "lognormal"), b, 0.9)
    assert_allclose(jitted.ratio_interval, expected.ratio_interval, rtol=2e-3)


@pytest.mark.parametrize(("factor", "status"), [(1.0, 0), (1.12, 0), (1.5, 3)])
def test_a_release_check_fails_only_if_it_is_sure(factor, status, rng, tmp_path, capsys):
    files = [str(tmp_path / name) for name in ("a.csv", "b.csv")]
    x = rng.lognormal(3, 0.4, 5000)
    for file, values in zip(files, (x, factor * x), strict=True):
        pd.DataFrame({"ms": values}).to_csv(file, index=False)
    assert main(["contrast", *files, "--column", "ms", "--fail-above", "1.1", "--json"]) == status
    assert json.loads(capsys.readouterr().out)["quantiles"][0]["ratio"] == pytest.approx(factor)


def test_the_picture_shows_the_shift(rng):
    x = rng.gumbel(size=2000)
    axes = qls.plot.contrast(qls.contrast(x, x + 3, 0.9))
    assert any(np.allclose(line.get_ydata(), 3) for line in axes.lines)


def test_ties_give_no_absurd_pvalue(rng):
    change = qls.contrast(rng.poisson(3, 500), rng.poisson(4, 500), 0.5)
    assert change.difference_interval == (1, 1)
    assert 1e-6 <= change.pvalue < 0.05
    assert "the median is the same" in " ".join(str(qls.contrast([2] * 50, [2] * 50, 0.5)).split())


def test_the_command_matches_groups_by_name_in_tables_and_sketches(rng, tmp_path, capsys):
    frame = pd.DataFrame({"page": ["cart", "home"] * 200, "ms": rng.lognormal([1, 3] * 200)})
    old, new, sketch = (str(tmp_path / name) for name in ("old.csv", "new.csv", "old.qls"))
    frame.to_csv(old, index=False)
    frame[::-1].assign(ms=2 * frame.ms).to_csv(new, index=False)
    flags = ["--column", "ms", "--by", "page"]
    assert main(["contrast", old, new, *flags, "--quantiles", "0.5", "--json"]) == 0
    records = json.loads(capsys.readouterr().out)
    ratios = {record["group"]: record["quantiles"][0]["ratio"] for record in records}
    assert ratios == pytest.approx({"cart": 2, "home": 2})
    assert main(["sketch", old, *flags, "-o", sketch]) == 0
    assert qls.load(sketch)["home"].max == pytest.approx(frame.ms[1::2].max())
