import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qls_xp as qls
from benchmarks import laws
from qls_xp._cli.main import main

pytestmark = pytest.mark.filterwarnings(
    "ignore::qls_xp.warnings.GapWarning",
    "ignore::qls_xp.warnings.SharedRanksWarning",
    "ignore::qls_xp.warnings.WeakShapeWarning",
)
CALLS = {
    "splice": qls.splice,
    "fit": lambda x, **options: qls.fit(x, "gev", **options),
    "report": lambda x, **options: qls.report(x, ["gumbel", "lognormal"], **options),
}
LAW = stats.genextreme(-0.15, 3, 1)


def panel(rng, sizes):
    keys = np.repeat(np.arange(len(sizes)), sizes)
    levels = rng.lognormal(0, 0.5, len(sizes))
    return LAW.rvs(keys.size, rng) * levels[keys], keys, LAW.ppf(0.99) * levels


@pytest.mark.parametrize("name", ["splice", "fit"])
def test_like_groups_gain_and_their_intervals_cover(name, rng):
    x, keys, truth = panel(rng, rng.integers(40, 120, 150))
    alone, pooled = (CALLS[name](x, by=keys, pool=pool) for pool in (False, True))
    errors = [np.mean(np.abs(np.log(model.ppf(0.99) / truth))) for model in (alone, pooled)]
    assert errors[1] < 0.6 * errors[0]
    low, high = pooled.ppf_interval(0.99)
    assert np.mean((low <= truth) & (truth <= high)) >= 0.92
    assert np.median(high - low) < np.median(np.ptp(alone.ppf_interval(0.99), axis=0))


@pytest.mark.parametrize("name", CALLS)
def test_a_large_group_barely_moves_and_a_tiny_one_borrows(name, rng, tmp_path):
    x, keys, truth = panel(rng, [100_000, 5, *[60] * 10])
    pooled = CALLS[name](x, by=keys, pool=True)
    assert pooled.ppf(0.99)[0] == pytest.approx(CALLS[name](x[keys == 0]).ppf(0.99), rel=0.005)
    assert pooled.credibility[0] > 0.9 > 0.3 > pooled.credibility[1]
    assert 0.5 < pooled.ppf(0.99)[1] / truth[1] < 2
    pooled.save(tmp_path / "pooled.json")
    assert_allclose(
        qls.load(tmp_path / "pooled.json").ppf_interval(0.99), pooled.ppf_interval(0.99)
    )
    assert_allclose(pooled[3].ppf_interval(0.99), np.array(pooled.ppf_interval(0.99))[:, 3])


@pytest.mark.parametrize("name", ["splice", "fit"])
def test_an_unlike_group_is_named_and_neither_pulls_nor_is_pulled(name, rng):
    like = pd.DataFrame(LAW.rvs((400, 12), rng), columns=list("abcdefghijkl"))
    frame = like.assign(odd=stats.genextreme(-1.0, 3, 1).rvs(400, rng))
    with pytest.warns(qls.warnings.UnlikeGroupWarning, match="odd"):
        pooled = np.asarray(CALLS[name](frame, pool=True).ppf(0.99))
    assert_allclose(pooled[:-1], CALLS[name](like, pool=True).ppf(0.99), rtol=0.01)
    assert pooled[-1] == pytest.approx(CALLS[name](frame.odd).ppf(0.99), rel=0.1)


@pytest.mark.parametrize("name", CALLS)
def test_too_few_groups_stand_alone(name, rng):
    x = LAW.rvs((200, 3), rng)
    with pytest.warns(qls.warnings.FewGroupsWarning):
        pooled = CALLS[name](x, pool=True)
    assert_allclose(pooled.ppf(0.99), CALLS[name](x).ppf(0.99))
    assert_allclose(pooled.credibility, 1)


@pytest.mark.filterwarnings("ignore::qls_xp.QLSWarning")
@pytest.mark.parametrize("kind", laws.KINDS)
def test_a_pooled_group_keeps_the_laws(kind):
    assert laws.breaches(kind, 100, "values", "pooled") == []


def test_the_command_and_the_picture(rng, tmp_path, capsys):
    x, keys, _ = panel(rng, [50] * 8)
    pd.DataFrame({"gauge": keys, "flow": x}).to_csv(path := tmp_path / "flows.csv", index=False)
    flags = ["--column", "flow", "--by", "gauge", "--family", "gev", "--pool"]
    for command in ("fit", "report"):
        assert main([command, str(path), *flags]) == 0
        assert "credibility" in capsys.readouterr().out
    pooled = qls.splice(x, by=keys, pool=True)
    drawn = [np.sort(line.get_xdata()) for line in qls.plot.pooling(pooled).lines]
    for model in (pooled, qls.splice(x, by=keys)):
        assert any(v.size == 8 and np.allclose(v, np.sort(model.ppf(0.99))) for v in drawn)


def test_groups_that_are_mostly_zeros_borrow_too(rng):
    x = rng.lognormal(size=(150, 100)) * (rng.random((150, 100)) < 0.3)
    truth = stats.lognorm.isf(0.01 / 0.3, 1)
    alone, pooled = (qls.splice(x, pool=pool) for pool in (False, True))
    errors = [np.mean(np.abs(np.log(model.ppf(0.99) / truth))) for model in (alone, pooled)]
    assert errors[1] < 0.7 * errors[0]
    assert_allclose(pooled.pmf(0), np.mean(x == 0, axis=0), atol=0.004)
    low, high = pooled.ppf_interval(0.99)
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9
