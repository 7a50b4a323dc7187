"""Selection equals sorting: on every instruction set, by every route."""

import numpy as np
import pytest

import qls_xp as qls
from qls_backends import Query, open_source
from qls_backends.kernels.cpu import compiled as cpu
from qls_backends.kernels.grid import KEEP, SKIP, Grid, Plan
from qls_backends.kernels.keys import key_format
from qls_backends.kernels.portable import PortableKernel
from qls_backends.kernels.rows import rows_of
from qls_backends.selection import driver, finish, first_pass
from qls_backends.selection.segments import Segments
from qls_backends.sources.host import HostSource, TiledRows
from qls_xp._data import selection
from support import dense
from support.samples import HARD, sorted_valid

kinds = pytest.mark.parametrize("kind", HARD)


def default_ranks(n):
    return np.array(dense.ranks(dense.P, n))


class Watched(TiledRows):
    def __init__(self, x, budget=None):
        super().__init__(cpu.cpu_kernel(x.dtype, False, 0), rows_of(x))
        self.passes = 0
        self.most_kept = 0
        self.budget = budget or self.budget

    def sweep(self, plans, units):
        self.passes += len(units) / self.units
        self.most_kept = max(self.most_kept, plans[0].capacity)
        return super().sweep(plans, units)


@pytest.fixture(params=cpu.instruction_sets() or [""])
def isa(request, monkeypatch):
    monkeypatch.setenv("QLS_ISA", request.param)


def check(x, ranks_for=default_ranks, budget=None, runs_for=None):
    data = Watched(x, budget)
    ordered = sorted_valid(x)
    query = Query(ranks_for, runs_for=runs_for)
    (found,) = driver.select(data, data.lanes([query]))
    assert (found.valid, found.nans) == (ordered.size, x.size - ordered.size)
    assert np.array_equal(
        data.kernel.format.from_keys(found.keys), ordered[query.ranks(ordered.size)]
    )
    return data


@kinds
def test_any_size_and_any_ranks(isa, kind, rng):
    for n in (1, 2, 63, 161, 511, 513, 4097, 300_003):
        x = HARD[kind](rng, n)
        shares = np.concatenate([[0, 1], rng.random(rng.integers(1, 60))])
        ordered = sorted_valid(x)
        if ordered.size:
            check(x[::-1], lambda valid, s=shares: (s * (valid - 1)).astype(np.int64))
            kernel = cpu.cpu_kernel(x.dtype, False, 0)
            ranks = (shares * (ordered.size - 1)).astype(int)
            keys, nans = kernel.select(rows_of(x), ranks, 2)
            assert np.array_equal(kernel.format.from_keys(keys[0]), ordered[ranks])
            assert nans == n - ordered.size


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_piles_with_strays_on_both_sides(isa, dtype, rng):
    """The strays share a cell with their pile, and the ranks cross its edges."""
    x = rng.integers(1, 6, 300_000).astype(dtype)
    x[:300] += rng.integers(-3, 4, 300) * np.spacing(x[:300])
    ordered = np.sort(x)
    kernel = cpu.cpu_kernel(x.dtype, False, 0)
    edges = np.flatnonzero(np.diff(ordered))
    for ranks in (np.concatenate([edges, edges + 1]), edges[::7]):
        keys, _ = kernel.select(rows_of(x), ranks, 2)
        assert np.array_equal(kernel.format.from_keys(keys[0]), ordered[ranks])
        check(x, lambda n, ranks=ranks: ranks)


@kinds
def test_staged_first_pass(isa, kind, rng):
    check(HARD[kind](rng, 1_500_001), lambda n: default_ranks(n)[::4])


@kinds
def test_crowded_cells_are_narrowed_within_the_budget(kind, rng):
    data = check(HARD[kind](rng, 300_000), budget=100)
    assert data.most_kept <= 100
    assert data.passes <= 12


@pytest.mark.parametrize(
    "kind", ["normal", "half zeros", "few values", "rounded", "600 decades", "subnormal"]
)
def test_one_pass_is_enough_for_a_large_unordered_sample(kind, rng):
    assert check(HARD[kind](rng, 6_000_000)).passes < 1.02


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
@pytest.mark.parametrize(("share", "counts"), [(0.001, 0), (0.02, 1)])
def test_few_outliers_are_counted_without_a_second_pass(monkeypatch, dtype, share, counts, rng):
    monkeypatch.setattr(cpu.CompiledKernel, "longest_row", 1 << 20)
    x = rng.normal(0, 1e5, 6_000_000)
    x[: int(share * x.size)] = rng.choice([-9e5, 7e5, 8e5, 3e6], int(share * x.size))
    x[-5000:] *= rng.uniform(1, 3, 5000)
    x[-9000:-5000] = np.nan if dtype != np.int64 else 0
    x = rng.permutation(x).astype(dtype)
    passes = []
    count = HostSource.count
    monkeypatch.setattr(HostSource, "count", lambda *own: passes.append(1) or count(*own))
    found = qls.fit(x, nan_policy="omit", outlier_policy="omit")
    assert len(passes) == counts
    monkeypatch.setattr(selection, "TAILS", 0.0)
    expected = qls.fit(x, nan_policy="omit", outlier_policy="omit")
    assert len(passes) == counts + 1
    assert (found.n_outliers, found.scale) == (expected.n_outliers, expected.scale)


@kinds
def test_what_is_remembered_counts_as_a_pass_does(monkeypatch, kind, rng):
    monkeypatch.setattr(cpu.CompiledKernel, "longest_row", 1 << 18)
    x = HARD[kind](rng, 1_500_000)
    source = open_source(x)
    source.select(Query(lambda valid: np.array([valid // 2]), tails=0.01))
    cuts = sorted_valid(x)[[0, 9, 4000, 400_000, -4000, -9, -1]].astype(float).repeat(2)
    strict = np.arange(cuts.size) % 2 == 0
    if source.remembered:  # Ordered data are read twice, and leave nothing.
        found = source.recall(cuts, strict)
        assert np.array_equal(found[found >= 0], source.count(cuts, strict)[found >= 0])
    if kind == "normal":
        assert np.isnan(found).tolist() == [False] * 6 + [True] * 2 + [False] * 6


def test_a_missed_bracket_costs_passes_but_not_the_answer(monkeypatch, rng):
    monkeypatch.setattr(first_pass, "DEVIATIONS", 0.0)
    assert 2 < check(rng.standard_normal(6_000_000)).passes < 3.02


@kinds
@pytest.mark.parametrize("absolute", [False, True])
def test_the_kernels_match_the_portable_ones(isa, kind, absolute, rng):
    x = HARD[kind](rng, 70_001)
    ours = cpu.cpu_kernel(x.dtype, absolute, 0)
    oracle = PortableKernel(key_format(x.dtype, absolute))
    sample = np.sort(oracle.format.to_keys(x[:3000]))
    grid = ours.grid(sample, 4096)
    rows = rows_of(x)
    for runs in (31, 63, 111, 200) if absolute else (3, 47, 80, 127):
        wanted = np.zeros(grid.lows.size, bool)
        wanted[grid.locate(rng.choice(sample, runs))] = True
        plan = Plan.keeping(grid, wanted, x.size)
        found, expected = (
            k.sweep(rows, [plan], np.arange(-(-x.size // k.tile)), 3)[0] for k in (ours, oracle)
        )
        assert np.array_equal(
            found.cells.cumsum()[plan.actions != SKIP],
            expected.cells.cumsum()[plan.actions != SKIP],
        )
        for keys, cells, sizes in (*found.kept, *expected.kept):
            assert np.array_equal(grid.locate(keys), cells.repeat(sizes))
        ties = [keys.repeat(counts) for keys, counts in found.weighted]
        kept, whole = (Segments(grid, tally.kept, wanted).keys() for tally in (found, expected))
        assert np.array_equal(np.sort(np.concatenate([kept, *ties])), np.sort(whole))
        assert found.nans == expected.nans
        cuts = np.sort(rng.choice(sample, runs))
        weights = rng.integers(0, 9, x.size)
        assert np.array_equal(*(k.count(rows, cuts[None], 2) for k in (ours, oracle)))
        assert np.array_equal(*(k.weigh_between(x, weights, cuts) for k in (ours, oracle)))
        for one, other in zip(
            *(k.weigh_cells(x, weights, plan) for k in (ours, oracle)), strict=True
        ):
            assert np.array_equal(one, other)


@pytest.mark.parametrize("kind", ["normal", "rounded"])
def test_very_many_ranks_in_any_order(kind, rng):
    ranks = rng.permutation(np.arange(100_000, 200_000))
    check(HARD[kind](rng, 400_000), lambda n: ranks)


@kinds
@pytest.mark.parametrize("budget", [None, 20_000])
def test_runs_of_ranks_follow_the_single_ones_within_any_budget(kind, budget, monkeypatch, rng):
    def runs_for(n):  # At both ends, touching, empty and long.
        return np.array([[0, 900], [900, 901], [901, 901], [n // 3, n // 3 + 20_000], [n - 7, n]])

    monkeypatch.setattr(finish, "AT_ONCE", 3000)
    check(HARD[kind](rng, 700_000), lambda n: default_ranks(n)[::-4], budget, runs_for)


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
@pytest.mark.parametrize("clusters", [3, 11, 19, 31, 40])
def test_tight_clusters_are_prefiltered_exactly_up_to_the_extreme_keys(isa, dtype, clusters, rng):
    limits = np.iinfo(dtype)
    kernel = cpu.cpu_kernel(np.dtype(dtype), False, 0)
    starts = np.sort(rng.integers(limits.min // 2, limits.max // 2, clusters, dtype))
    starts[[0, -1]] = limits.min, limits.max - 511
    x = rng.choice(starts, 60_000) + rng.integers(0, 512, 60_000, dtype)
    grid = Grid.of([(start, 2 * (at % 2), 128) for at, start in enumerate(starts)], kernel.format)
    assert_swept_exactly(kernel, x, grid, np.isin(np.arange(grid.lows.size) % 128, [0, 60, 127]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
@pytest.mark.parametrize("runs", [1, 31, 32, 63, 64, 95, 96, 127, 128])
def test_every_size_of_prefilter_is_exact(isa, dtype, runs, rng):
    x = (1e6 * rng.standard_normal(60_000)).astype(dtype)
    x[::97] = 0
    kernel = cpu.cpu_kernel(x.dtype, False, 0)
    keys = np.sort(kernel.format.to_keys(x))
    grid = kernel.grid(keys[::15], 4096)
    wanted = np.zeros(grid.lows.size, bool)
    wanted[grid.locate(keys[np.linspace(900, 59_000, runs).astype(int)])] = True
    assert_swept_exactly(kernel, x, grid, wanted)


def assert_swept_exactly(kernel, x, grid, wanted):
    plan = Plan.keeping(grid, wanted, x.size)
    (tally,) = kernel.sweep(rows_of(x), [plan], np.arange(-(-x.size // kernel.tile)), 2)
    x = kernel.format.to_keys(x)
    cells = grid.locate(x)
    expected = np.bincount(cells, minlength=wanted.size)
    assert np.array_equal(tally.cells.cumsum()[wanted], expected.cumsum()[wanted])
    assert np.array_equal(tally.cells[wanted], expected[wanted])
    kept = [Segments(grid, tally.kept, wanted).keys(), *(k.repeat(n) for k, n in tally.weighted)]
    assert np.array_equal(np.sort(np.concatenate(kept)), np.sort(x[plan.actions[cells] == KEEP]))


def test_a_full_buffer_is_reported_and_not_overrun(isa, rng):
    x = rng.standard_normal(100_000)
    kernel = cpu.cpu_kernel(x.dtype, False, 0)
    grid = kernel.grid(np.sort(kernel.format.to_keys(x[:99])), 64)
    plan = Plan(grid, np.full(grid.lows.size, KEEP, np.uint8), 1000)
    (tally,) = kernel.sweep(rows_of(x), [plan], np.arange(-(-x.size // kernel.tile)), 2)
    assert (tally.room > 1000, tally.kept, tally.cells.sum()) == (True, [], x.size)


@kinds
def test_keys_sort_as_values_do_and_cuts_fall_between_them(kind, rng):
    x = sorted_valid(HARD[kind](rng, 5000))
    format = key_format(x.dtype)
    keys = np.sort(format.to_keys(x))
    assert np.array_equal(format.from_keys(keys), x)
    cuts = np.array(
        [-np.inf, np.inf, 0, -0.0, 1e-320, 0.5, -1e300, 1e19, *rng.choice(x, 9).astype(float)]
    )
    for strict in (np.True_, np.False_):
        firsts, beyond = format.first_beyond(cuts, strict)
        exact = [sum(v < cut if strict else v <= cut for v in x.tolist()) for cut in cuts.tolist()]
        assert np.where(beyond, x.size, np.searchsorted(keys, firsts)).tolist() == exact


@pytest.mark.parametrize("n", [700, 140_000])
def test_interleaved_columns_share_passes_but_not_answers(isa, n, monkeypatch, rng):
    monkeypatch.setattr(cpu.CompiledKernel, "longest_row", 100_000)
    kinds = ["normal", "sorted", "half zeros", "specials", "misleading"] * 4
    x = np.column_stack([HARD[kind](rng, n) for kind in kinds])
    expected = [dense.quantiles(sorted_valid(column)) for column in x.T]
    assert np.array_equal(qls.quantiles(x, dense.P, nan_policy="omit"), expected)


@pytest.mark.parametrize("n", [200_000, 2_500_000])
def test_without_the_kernel_the_slow_path_is_exact_and_says_so_once(monkeypatch, n, rng):
    monkeypatch.setattr(cpu, "instruction_sets", list)
    cpu._warn_of_slow_path.cache_clear()
    x = rng.standard_normal(n)
    keys = np.arange(n) % 2
    with pytest.warns(qls.QLSWarning, match="slow path"):
        first = qls.quantiles(x, dense.P)
    assert np.array_equal(first, dense.quantiles(x))
    assert np.array_equal(qls.quantiles(-x, dense.P, by=keys)[1], dense.quantiles(-x[1::2]))


@pytest.mark.huge
def test_past_2_to_the_31_elements():
    n = 2**31 + 2**20
    x = np.empty(n, np.uint32)
    for start in range(0, n, 2**24):  # A permutation of 0..n-1, as the multiplier is coprime.
        x[start : start + 2**24] = np.arange(start, min(start + 2**24, n)) * 1_000_003 % n
    assert np.array_equal(qls.quantiles(x, dense.P), dense.ranks(dense.P, n))
    ones = np.broadcast_to(np.float32(1), (2**33,))  # More than a 32-bit counter holds.
    assert qls.fit(ones, levels=[0.5], scale=1).n == 2**33


def test_repeated_values_that_share_cells_cost_no_second_pass(monkeypatch, rng):
    monkeypatch.setattr(first_pass, "SPARE_ROOM", 10_000)
    assert check(np.tile(rng.standard_normal(1500), 4000)).passes < 1.02


@pytest.mark.parametrize(("clusters", "dtype"), [(40, "f8"), (150, "f8"), (100, "f4")])
def test_many_tight_clusters_are_read_once(isa, clusters, dtype, rng):
    n = 3_000_000
    x = (rng.integers(1, clusters + 1, n) + 1e-3 * rng.standard_normal(n)).astype(dtype)
    assert check(x, lambda n: default_ranks(n)[::3], budget=200_000).passes < 1.03
    ranks = rng.integers(0, n, 300)
    kernel = cpu.cpu_kernel(x.dtype, False, 0)
    assert len(kernel.grid(np.sort(kernel.format.to_keys(x[:4096])), 4096).pieces) > 32
    found = kernel.format.from_keys(kernel.select(rows_of(x), ranks, 2)[0][0])
    assert np.array_equal(found, np.sort(x)[ranks])
