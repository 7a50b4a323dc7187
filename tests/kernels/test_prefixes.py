"""The kernel that builds sketches, against the portable version."""

import numpy as np
import pytest

from qls_backends import NUMPY
from qls_backends.kernels.cpu.prefixes import count_column, merge_on_host
from qls_backends.kernels.prefixes import count_by_sorting
from support.samples import HARD

KINDS = HARD | {
    "whole, and then halves": lambda rng, n: (
        rng.poisson(3, n) / np.where(np.arange(n) < n / 2, 1, 2)
    ),
    "widening": lambda rng, n: rng.standard_normal(n) * np.logspace(0, 200, n),
    "a late NaN": lambda rng, n: np.where(np.arange(n) == n - 999, np.nan, rng.random(n)),
}


def assert_equal(found, expected):
    for part, wanted in zip(found, expected, strict=True):
        np.testing.assert_array_equal(part, wanted)


@pytest.mark.parametrize("kind", KINDS)
def test_counting_and_merging_equal_sorting(kind, rng):
    x = KINDS[kind](rng, 300_001)
    for column, size, center in ((x, 4096, 0.0), (x[::2], 16, 0.0), (x[::-1], 700, 0.25)):
        expected = count_by_sorting(NUMPY, column, None, size, center)
        assert_equal(count_column(column, None, size, center), expected)
        parts = (count_column(part, None, size, center) for part in np.split(column, [1234]))
        assert_equal(merge_on_host(*parts, size), expected)
