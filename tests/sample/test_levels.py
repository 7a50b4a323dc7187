import pickle

import numpy as np
import pytest

import qls_xp as qls
from qls_xp._qls.levels import as_levels, ranks
from support import dense


def test_levels_are_an_immutable_hashable_sequence():
    levels = qls.levels()
    assert list(levels) == dense.P.tolist()
    assert {levels: 1}[qls.levels(0.05, 0.95, 25)] == 1
    assert np.array_equal(ranks(pickle.loads(pickle.dumps(levels)), 1000), ranks(levels, 1000))
    with pytest.raises(AttributeError):
        levels.a = 0.1


@pytest.mark.parametrize("n", [1, 30, 10**3, 10**6, 10**9, 10**12, 10**9 + 7])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_ranks_are_exact_for_levels_a_few_ulps_off(n, dtype):
    expected = [-(-n * (4 + 3 * i) // 80) - 1 for i in range(25)]
    assert ranks(as_levels(np.linspace(0.05, 0.95, 25, dtype=dtype)), n).tolist() == expected


def test_a_level_that_is_really_different_is_not_rounded():
    assert ranks(as_levels([0.07 + 1e-12]), 100).tolist() == [7]
    assert ranks(as_levels([1e-9, 1 - 0.95]), 10**9).tolist() == [0, 5 * 10**7 - 1]


@pytest.mark.parametrize("strategy", ["auto", "sort", "select"])
def test_cases_that_other_libraries_get_wrong(strategy, rng):
    def at(x, level):
        return qls.quantiles(x, [level], strategy=strategy)[0]

    assert at(np.arange(1, 101), 0.07) == 7
    assert at([1, 2, 3, np.inf], 0.75) == 3
    assert at(np.array([32767, -1], np.int16), 0.5) == -1
    half = rng.standard_normal(70_000).astype(np.float16)
    assert at(half, 0.99) == np.sort(half)[69_299]
    assert at(np.ma.array([1, 2, 3, 99], mask=[0, 0, 0, 1]), 0.9) == 3


@pytest.mark.parametrize(
    ("levels", "error", "message"),
    [
        ([0, 0.5], ValueError, "between 0 and 1"),
        ([0.5, 1], ValueError, "between 0 and 1"),
        ([0.5, np.nan], ValueError, "between 0 and 1"),
        ([0.6, 0.5], ValueError, "must increase"),
        ([0.5, 0.5], ValueError, "must increase"),
        ([], ValueError, "from 1"),
        (np.linspace(0.1, 0.9, 10_001), ValueError, "limit of 10,000"),
        ("median", TypeError, "sequence of floats"),
    ],
)
def test_bad_levels_are_refused(levels, error, message):
    with pytest.raises(error, match=message):
        qls.quantiles([1.0], levels)


@pytest.mark.parametrize(
    "arguments", [(0.9, 0.1), (0, 0.5), (0.1, 0.9, 1), (0.1, 0.9, 2.5), (0.1, 0.9, 10**9)]
)
def test_bad_ranges_are_refused(arguments):
    with pytest.raises(ValueError, match="got"):
        qls.levels(*arguments)
