"""Selection equals sorting: on every instruction set, by every route through the driver."""

import numpy as np
import pytest

import qls_xp as qls
from qls_backends.arrays.numpy_library import NUMPY
from qls_backends.query import Query
from qls_backends.selection import cpu, driver
from qls_backends.selection.array_source import ArraySource
from qls_backends.selection.grid import fit_grid
from qls_backends.selection.keys import from_keys, to_keys
from qls_backends.selection.plan import Plan, sample_positions, shuffled
from qls_backends.selection.portable import sweep_chunk
from support import dense
from support.samples import HARD, sorted_valid


def default_ranks(n):
    return np.array(dense.ranks(dense.P, n))


class Watched(ArraySource):
    def __init__(self, lanes, budget=None):
        super().__init__(lanes)
        self.passes, self.most_kept, self._budget = 0, 0, budget

    def budget(self, length):
        return self._budget or super().budget(length)

    def sweep(self, plans, units):
        self.passes += len(units) / self.units
        self.most_kept = max(self.most_kept, *(plan.capacity for plan in plans.values()))
        return super().sweep(plans, units)


@pytest.fixture(params=cpu.instruction_sets() or [""])
def isa(request, monkeypatch):
    monkeypatch.setenv("QLS_ISA", request.param)


def check(source, x, ranks_for=default_ranks):
    (found,), ordered = driver.select(source, ranks_for), sorted_valid(x)
    assert (found.valid, found.nans) == (ordered.size, x.size - ordered.size)
    assert found.values.dtype == x.dtype
    assert np.array_equal(found.values, ordered[ranks_for(ordered.size)])


@pytest.mark.parametrize("kind", HARD)
def test_any_size_and_any_ranks(isa, kind, rng):
    for n in (1, 2, 63, 511, 512, 513, 32_769, 100_003):
        x = HARD[kind](rng, n)
        shares = np.concatenate([[0, 1], rng.random(rng.integers(1, 200))])
        if sorted_valid(x).size:
            check(Watched([x]), x, lambda valid, s=shares: (s * (valid - 1)).astype(np.int64))
            check(Watched([x[::-1]]), x)


@pytest.mark.parametrize("kind", HARD)
def test_staged_first_pass(isa, kind, rng):
    x = HARD[kind](rng, 2_500_001)
    check(Watched([x]), x, lambda n: default_ranks(n)[::4])


@pytest.mark.parametrize("kind", HARD)
def test_crowded_cells_are_narrowed_within_the_budget(kind, rng):
    x = HARD[kind](rng, 300_000)
    source = Watched([x], budget=100)
    check(source, x)
    assert source.most_kept <= 100
    assert source.passes <= 12


@pytest.mark.parametrize("kind", ["normal", "half zeros", "few values", "levy", "two clusters"])
def test_one_pass_is_enough_for_a_large_unordered_sample(kind, rng):
    x = HARD[kind](rng, 12_000_000)
    source = Watched([x])
    check(source, x)
    assert source.passes == pytest.approx(1)


@pytest.mark.parametrize("stage", [0.02, 0.3, 0.9])
def test_a_missed_bracket_costs_passes_but_not_the_answer(stage, rng):
    x = rng.standard_normal(12_000_000)
    source, sampled = Watched([x]), x[sample_positions(x.size)]
    for tile in shuffled(source.units)[int(stage * source.units) :][:12]:
        x[tile * cpu.TILE : (tile + 1) * cpu.TILE] += 3
    x[sample_positions(x.size)] = sampled  # So that only that stage shows it.
    check(source, x)
    assert 1.5 < source.passes <= 3.001


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize("cells", [4096, 16384])
def test_a_sweep_matches_the_portable_one(isa, kind, cells, rng):
    x = HARD[kind](rng, 70_001)
    sample = sorted_valid(x[:3000])
    grid = fit_grid(sample[150:-150], cells)
    is_open = np.zeros(cells, bool)
    for start in range(0, cells - 200, cells // rng.integers(5, 30)):
        is_open[start + rng.integers(0, 40) :][: rng.integers(1, 60)] = True
    ties = to_keys(rng.choice(sample, 5))
    edges = np.unique(np.concatenate([to_keys(rng.choice(sample, 50)), ties, ties + 1]))
    keep = np.concatenate([[True], ~np.isin(edges, ties)]) & (rng.random(edges.size + 1) < 0.8)
    for exact in (True, False):
        plan = Plan(grid, is_open, edges, keep, x.size, exact)
        found, expected = cpu.sweep_array(x, plan, 3), sweep_chunk(x, plan)
        known = is_open | exact | (np.arange(cells) == cells - 1)
        assert np.array_equal(found.cells[known], expected.cells[known])
        assert np.array_equal(found.cells.cumsum()[known], expected.cells.cumsum()[known])
        assert np.array_equal(found.buckets, expected.buckets)
        assert np.array_equal(np.sort(np.concatenate(found.kept)), np.sort(expected.kept[0]))


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4", "i8", "u4", "u8"])
@pytest.mark.parametrize("tie_count", [1, 3, 12, 13])
def test_the_sieve_counts_ties_and_keeps_their_neighbours(isa, dtype, tie_count, rng):
    x = rng.integers(0, 100_000, 70_001).astype(dtype)
    ties = (7000 * np.arange(tie_count)).astype(dtype)
    x = np.where(rng.random(x.size) < 0.5, rng.choice(ties, x.size), x)
    if x.dtype.kind == "f":
        x[::7], x[::11], x[::13] = -0.0, np.finfo(dtype).smallest_subnormal, np.nan
    grid, keys = fit_grid(sorted_valid(x[:3000]), 4096), to_keys(ties)
    is_open = np.isin(np.arange(4096), grid.cells_of_keys(keys, x.dtype))
    edges = np.union1d(keys, keys + 1)
    plan = Plan(grid, is_open, edges, np.append(True, ~np.isin(edges, keys)), x.size, False)
    found, expected = cpu.sweep_array(x, plan, 2), sweep_chunk(x, plan)
    assert found.buckets[~plan.keep].tolist() == [(x == tie).sum() for tie in ties]
    assert np.array_equal(found.cells.cumsum()[is_open], expected.cells.cumsum()[is_open])
    assert np.array_equal(np.sort(np.concatenate(found.kept)), np.sort(expected.kept[0]))


@pytest.mark.parametrize("kind", ["normal", "rounded"])
def test_very_many_ranks_in_any_order(kind, rng):
    x, ranks = HARD[kind](rng, 400_000), rng.permutation(np.arange(100_000, 200_000))
    check(Watched([x]), x, lambda n: ranks)


def test_a_full_buffer_is_reported_and_not_overrun(isa, rng):
    x = rng.standard_normal(100_000)
    grid = fit_grid(np.sort(x), 4096)
    plan = Plan(grid, np.arange(4096) < 4095, np.empty(0, np.uint64), np.ones(1, bool), x.size - 1)
    tally = cpu.sweep_array(x, plan, 2)
    assert tally.kept is None
    assert tally.buckets.tolist() == [x.size]


@pytest.mark.parametrize("kind", HARD)
def test_keys_sort_as_values_do(kind, rng):
    x = sorted_valid(HARD[kind](rng, 5000))
    keys = to_keys(x)
    assert np.array_equal(keys[1:] > keys[:-1], x[1:] > x[:-1])
    assert np.array_equal(from_keys(keys, x.dtype), x)


@pytest.mark.parametrize("strategy", ["sort", "select"])
def test_integers_past_2_to_the_53_keep_their_order(strategy, rng):
    x = 2**60 + rng.permutation(1000)
    found = NUMPY.select_unconverted(x, 0, Query(lambda n: np.array([0, 1, 500]), strategy))
    assert found.values.tolist() == [2**60, 2**60 + 1, 2**60 + 500]


def test_interleaved_columns_share_passes_but_not_answers(isa, rng):
    kinds = ["normal", "sorted", "half zeros", "specials", "misleading"] * 4
    x = np.column_stack([HARD[kind](rng, 140_000) for kind in kinds])
    expected = [dense.quantiles(sorted_valid(column)) for column in x.T]
    assert np.array_equal(qls.quantiles(x, dense.P, nan_policy="omit"), expected)


def test_without_the_kernel_the_slow_path_is_exact_and_says_so_once(monkeypatch, rng):
    monkeypatch.setattr(cpu, "kernel", None)
    cpu._warn_of_slow_path.cache_clear()
    x = rng.standard_normal(200_000)
    with pytest.warns(qls.QLSWarning, match="slow path"):
        first = qls.quantiles(x, dense.P)
    assert np.array_equal(first, dense.quantiles(x))
    assert np.array_equal(qls.quantiles(-x, dense.P), dense.quantiles(-x))


@pytest.mark.huge
def test_past_2_to_the_31_elements():
    n = 2**31 + 2**20
    x = np.empty(n, np.uint32)
    for start in range(0, n, 2**24):  # A permutation of 0..n-1, as the multiplier is coprime.
        x[start : start + 2**24] = np.arange(start, min(start + 2**24, n)) * 1_000_003 % n
    assert np.array_equal(qls.quantiles(x, dense.P), dense.ranks(dense.P, n))
    ones = np.broadcast_to(np.float32(1), (2**33,))  # More than a 32-bit counter holds.
    assert qls.fit(ones, levels=[0.5], scale=1).n == 2**33
