"""Sketches: exact merging, on every back end, and their bytes."""

import pickle
import re
import zlib

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qls_xp as qls
from qls_backends import NUMPY
from qls_backends.kernels.prefixes import count_by_sorting
from qls_xp._cli.main import main
from support.samples import HARD, sorted_valid

P = np.array([0.0001, 0.01, 0.3, 0.5, 0.95, 0.9999])
FLOATS = [kind for kind in HARD if "64" not in kind]


def exact(x):
    return qls.quantiles(x, P, nan_policy="omit")


def test_the_cells_are_the_finest_prefixes_that_fit(rng):
    x = rng.lognormal(size=5000)
    keys = x.view(np.int64)
    shift = next(bits for bits in range(64) if np.unique(keys >> bits).size <= 100)
    low, high = qls.sketch(x, 100).bounds(P[1:-1])
    cells = exact(x)[1:-1].view(np.int64) >> shift
    assert np.array_equal(low, (cells << shift).view(np.float64))
    assert_allclose(high, ((cells + 1) << shift).view(np.float64), rtol=1e-15)


@pytest.mark.parametrize("kind", FLOATS)
def test_any_split_and_order_give_the_same_bytes_and_sure_bounds(kind, rng):
    x = HARD[kind](rng, 150_000)
    whole = qls.sketch(x, 512, nan_policy="omit")
    parts = np.split(rng.permutation(x), np.sort(rng.integers(0, x.size, 6)))
    assert qls.sketch(iter(parts), 512, nan_policy="omit").to_bytes() == whole.to_bytes()
    assert qls.Sketch.from_bytes(whole.to_bytes()) == whole
    low, high = whole.bounds(P)
    assert np.all((low <= exact(x)) & (exact(x) <= high))
    ordered = sorted_valid(x)
    assert (whole.n, whole.min, whole.max) == (ordered.size, ordered[0], ordered[-1])


def test_two_sizes_merge_at_the_smaller_and_two_centres_do_not(rng):
    x = rng.normal(size=9000)
    assert qls.sketch(x[:5000], 64) + qls.sketch(x[5000:], 4096) == qls.sketch(x, 64)
    with pytest.raises(ValueError, match="centres 0 and 1"):
        qls.sketch(x) + qls.sketch(x, center=1)


def test_two_units_do_not_merge(rng):
    units = pytest.importorskip("astropy.units")
    with pytest.raises(ValueError, match="convert the values"):
        qls.sketch(rng.random(9) * units.m) + qls.sketch(rng.random(9) * units.km)


def test_groups_are_matched_by_key(rng):
    frame = pd.DataFrame({"ms": rng.gamma(3, size=900), "page": np.repeat(list("cab"), 300)})
    whole = qls.sketch(frame.ms, by=frame.page)
    assert sum(qls.sketch(part.ms, by=part.page) for part in (frame[500:], frame[:500])) == whole
    assert whole["c"].max == frame.ms[:300].max()
    assert pickle.loads(pickle.dumps(whole)) == qls.Sketch.from_bytes(whole.to_bytes())
    assert_allclose(qls.splice(whole).ppf(0.9), qls.splice(frame.ms, by=frame.page).ppf(0.9), 0.02)


def test_counts_are_repeats_and_reach_1e15(rng):
    values = rng.normal(size=300)
    counts = rng.integers(0, 9, 300)
    assert qls.sketch(values, 64, counts=counts) == qls.sketch(values.repeat(counts), 64)
    huge = qls.sketch([1.0, 2.0], counts=[10**15, 1])
    assert qls.Sketch.from_bytes((huge + huge).to_bytes()).n == 2 * 10**15 + 2


def test_few_distinct_values_are_exact(rng):
    x = rng.poisson(30, 50_000)
    sketch = qls.sketch(x)
    assert np.array_equal(qls.quantiles(sketch, P), exact(x))
    assert np.array_equal(*sketch.bounds(P))
    assert_allclose(qls.splice(sketch).pmf(30), np.mean(x == 30))


CALLS = {
    "fit": lambda x: qls.fit(x, "gev").scale,
    "omit": lambda x: qls.fit(x, "gumbel", outlier_policy="omit").scale,
    "splice": lambda x: qls.splice(x).ppf_interval(0.999),
    "report": lambda x: qls.report(x, ["gumbel", "normal"]).ppf(0.99),
    "compare": lambda x: qls.compare(x, n_resamples=99, rng=0).best.loc,
    "test": lambda x: qls.goodness_of_fit(x, "gumbel", n_resamples=99, rng=0).pvalue > 0.01,
    "bootstrap": lambda x: qls.bootstrap(x, "gumbel", rng=0).confidence_interval,
    "describe": lambda x: qls.describe(x).scale,
    "contrast": lambda x: qls.contrast(x, x, 0.9).ratio_interval,
    "screen": lambda x: qls.screen_outliers(x).upper_fence,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_sketch_goes_wherever_x_does_and_an_iterator_is_sent_to_it(name, rng):
    x = rng.gumbel(10, 2, 30_000)
    assert_allclose(CALLS[name](qls.sketch(x)), CALLS[name](x), rtol=0.01)
    with pytest.raises(TypeError, match=r"qls\.sketch"):
        CALLS[name](iter([x]))


@pytest.mark.filterwarnings("ignore::qls_xp.warnings.GapWarning")
def test_coarse_cells_widen_the_interval_and_the_named_centre_cures(rng):
    x = np.r_[1000 + rng.normal(0, 0.01, 50_000), rng.uniform(0, 2000, 5000)]
    with pytest.warns(qls.warnings.CoarseSketchWarning) as said:
        low, high = qls.splice(qls.sketch(x)).ppf_interval(0.3)
    assert low <= np.quantile(x, 0.3) <= high
    messages = " ".join(str(warning.message) for warning in said)
    center = float(re.search(r"center=([\d.]+\d)", messages)[1])
    cured = qls.quantiles(qls.sketch(x, center=center), [0.3])
    assert cured == pytest.approx(np.quantile(x, 0.3), abs=1e-3)


def test_every_library_gives_the_same_bytes(some_lib, rng):
    x = rng.normal(size=600).astype(np.float32)
    halves = some_lib.run(lambda x: qls.sketch(x[:250], 32) + qls.sketch(x[250:], 32), x)
    assert halves.to_bytes() == qls.sketch(x, 32).to_bytes()
    assert some_lib.get(halves.max, np.float32 if some_lib.name == "jit32" else None) == x.max()


def test_jax_carries_it_through_scan_and_vmap(jax, rng):
    x = rng.lognormal(size=(6, 500)).astype(np.float32)
    total, _ = jax.lax.scan(lambda s, row: (s + qls.sketch(row, 64), None), qls.Sketch.empty(64), x)
    assert total == qls.sketch(x, 64, axis=None)
    assert jax.vmap(lambda row: qls.sketch(row, 64))(x) == qls.sketch(x, 64, axis=1)
    fine = qls.sketch(x, 512, axis=None)
    assert jax.jit(lambda s: qls.fit(s).loc)(fine) == pytest.approx(qls.fit(fine).loc, rel=1e-4)


def test_jax_without_x64_states_its_limit(jax):
    large = qls.sketch(jax.numpy.array([1.0, 2.0]), 16, counts=np.array([2**29, 2**29]))
    with pytest.raises(ValueError, match="jax_enable_x64"):
        large + large
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jax.jit(lambda s: s + s + s + s)(large).to_bytes()


def test_dask_and_files_are_read_once(rng, tmp_path):
    x = rng.normal(size=40_000)
    calls = []
    array = da.from_array(x, chunks=3000).map_blocks(lambda b: calls.append(1) or b, meta=x[:0])
    assert qls.sketch(array) == qls.sketch(x)
    assert len(calls) == array.npartitions
    np.save(tmp_path / "x.npy", x)
    assert qls.sketch(qls.scan(tmp_path / "x.npy")) == qls.sketch(x)


def test_the_portable_oracle_takes_a_centre(rng):
    x = 50 + rng.normal(size=200_000)
    assert qls.sketch(x, 256, 50) == qls.Sketch(count_by_sorting(NUMPY, x, None, 256, 50.0), 50.0)


def signed(content):
    return bytes(content) + zlib.crc32(content).to_bytes(4, "little")


def test_version_1_stays_as_it_is():
    stored = bytes.fromhex(
        "514c534b011000000000000000000000000000000000030080808080808080fcbf0180"
        "8080808080808e4001010005050381808080808080f87f82808080808080f8ff01808080808080801c89cdf059"
    )
    assert qls.sketch([-1.5, 2.0, 2.0, 7.0], 16).to_bytes() == stored
    assert qls.quantiles(qls.Sketch.from_bytes(stored), [0.1, 0.5, 0.9]).tolist() == [-1.5, 2, 7]
    with pytest.raises(ValueError, match="upgrade"):
        qls.Sketch.from_bytes(signed(stored[:4] + b"\x02" + stored[5:-4]))


def test_a_few_bytes_cannot_ask_for_all_the_memory():
    header = bytearray(qls.sketch(np.ones((3, 2))).to_bytes()[:22])
    with pytest.raises(ValueError, match="limit"):
        qls.Sketch.from_bytes(signed(header + b"\xff\xff\xff\xff\x0f"))


@pytest.mark.parametrize("by", [None, np.repeat(["a", "b"], 100)], ids=["one", "groups"])
def test_damage_is_refused_or_leaves_a_sound_sketch(by, rng):
    """The checksum catches all damage. With it made right again, the parser must cope alone."""
    original = qls.sketch(rng.normal(size=200), 16, by=by).to_bytes()
    refusals = 0
    for _ in range(1500):
        content = bytearray(original[:-4])
        at = rng.integers(len(content))
        content[at : at + rng.integers(3)] = rng.bytes(rng.integers(3))
        if content != original[:-4]:
            with pytest.raises(ValueError, match="sketch"):
                qls.Sketch.from_bytes(bytes(content) + original[-4:])
        try:
            sketch = qls.Sketch.from_bytes(signed(content))
        except ValueError:
            refusals += 1
        else:
            low, high = sketch.bounds(0.5)
            assert not np.any((low < sketch.min) | (high > sketch.max) | (low > high))
    assert refusals > 300


def test_the_command_sketches_and_merges(rng, tmp_path, capsys):
    x = rng.lognormal(size=6000).round(6)
    files = [str(tmp_path / f"{hour}.qls") for hour in range(2)]
    for file, part in zip(files, np.split(x, 2), strict=True):
        pd.DataFrame({"id": 1, "ms": part}).to_csv(tmp_path / "hour.csv", index=False)
        assert main(["sketch", str(tmp_path / "hour.csv"), "--column", "ms", "-o", file]) == 0
    assert qls.load(files[0]) + qls.load(files[1]) == qls.sketch(x)
    assert main(["fit", *files, "--family", "lognormal"]) == 0
    assert str(qls.fit(qls.sketch(x), "lognormal")) in capsys.readouterr().out
    assert main(["report", *files, "--family", "lognormal"]) == 0
    assert "6,000 values" in capsys.readouterr().out


def test_an_iterator_may_give_lone_numbers(rng):
    x = rng.normal(size=70_000)
    assert qls.sketch(iter(x.tolist())) == qls.sketch(x)


def test_a_regression_refuses_it():
    with pytest.raises(ValueError, match="a sketch or a histogram"):
        qls.regress(qls.sketch(np.arange(50)), np.arange(50))
