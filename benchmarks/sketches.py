"""Sketches beside t-digest, KLL, DDSketch and a plain histogram: speed, error, size and merging.

With a file of real samples, ``python -m benchmarks.sketches SAMPLES.npz`` gives the error on those.
"""

import functools
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import datasketches
import ddsketch
import fast_histogram
import numpy as np
from numpy.typing import NDArray
from scipy import stats

import qls_xp as qls

from .harness import NO_LIMIT, Call, Row, Rows, check, draw, power, race, read_once

P = np.array([0.0001, 0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999, 0.9999])
KINDS: dict[str, Callable[[np.random.Generator, int], NDArray]] = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "offset": lambda rng, n: 1e6 + rng.standard_normal(n),
    "whole": lambda rng, n: rng.lognormal(4, 0.6, n).round(),
    "tenths": lambda rng, n: rng.lognormal(1, 0.6, n).round(1),
}
MERGED = 10_000


class Peer(NamedTuple):
    empty: Callable[[], Any]
    add: Callable[[Any, NDArray], Any]
    quantile: Callable[[Any, float], float]

    def of(self, x: NDArray) -> Any:
        sketch = self.empty()
        self.add(sketch, x)
        return sketch

    def merged(self, sketches: Sequence[Any]) -> Any:
        total = self.empty()
        for sketch in sketches:
            total.merge(sketch)
        return total


PEERS = {
    "t-digest": Peer(
        datasketches.tdigest_double, lambda s, x: s.update(x), lambda s, p: s.get_quantile(p)
    ),
    "KLL": Peer(
        datasketches.kll_doubles_sketch, lambda s, x: s.update(x), lambda s, p: s.get_quantile(p)
    ),
    "DDSketch": Peer(
        ddsketch.DDSketch,
        lambda s, x: [*map(s.add, x.tolist())],
        lambda s, p: s.get_quantile_value(p),
    ),
}


def worst_error(x: NDArray, estimates: Any) -> float:
    """Return the largest error, in standard errors, which are read off the order statistics."""
    is_used = np.minimum(P, 1 - P) * x.size >= 10
    p = P[is_used]
    around = p + np.outer([-2, 0, 2], np.sqrt(p * (1 - p) / x.size))
    low, exact, high = np.quantile(x, around, method="inverted_cdf")
    errors = np.abs(np.asarray(estimates)[is_used] - exact)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.max(np.where(errors == 0, 0, 4 * errors / (high - low))))


def building(n: int) -> Rows:
    for kind, sampler in KINDS.items():
        x = draw(sampler, n)
        ends = x.min(), x.max()
        calls: dict[str, Call] = {
            "ours": functools.partial(qls.sketch, x),
            "a read": functools.partial(read_once, x),
            "fast-histogram": functools.partial(fast_histogram.histogram1d, x, 4096, ends),
        }
        times, answers = race(calls)
        low, high = answers["ours"].bounds(P)
        exact = qls.quantiles(x, P)
        check((low <= exact) & (exact <= high), True)
        case = f"sketch of {power(n)} {kind} values"
        yield Row(case, times["ours"], "a read", times["a read"], at_most=2.5)
        yield Row(case, times["ours"], "fast-histogram", times["fast-histogram"])
    some = draw(KINDS["lognormal"], 10**6)
    calls = {name: functools.partial(peer.of, some) for name, peer in PEERS.items()}
    times, answers = race(calls | {"ours": functools.partial(qls.sketch, some)})
    ours = worst_error(some, qls.quantiles(answers["ours"], P))
    for name, peer in PEERS.items():
        yield Row("sketch of 10^6 lognormal values", times["ours"], name, times[name])
        theirs = worst_error(some, [peer.quantile(answers[name], p) for p in P])
        yield Row("its worst error", ours, name, theirs, at_most=NO_LIMIT, unit="std. errors")
    sizes = len(answers["ours"].to_bytes()), len(answers["t-digest"].serialize())
    yield Row("its size", sizes[0], "t-digest", sizes[1], at_most=NO_LIMIT, unit="bytes")


def merging() -> Rows:
    parts = np.split(draw(KINDS["lognormal"], 10**6), 100)
    ours = [*map(qls.sketch, parts)] * (MERGED // 100)
    calls = {
        name: functools.partial(peer.merged, [*map(peer.of, parts)] * (MERGED // 100))
        for name, peer in PEERS.items()
    }
    times, answers = race(calls | {"ours": functools.partial(sum, ours)})
    check(answers["ours"].n, 10_000 * MERGED)
    for name in PEERS:
        yield Row("merging 10^4 sketches", times["ours"], name, times[name], at_least=1)


def reporting(n: int) -> Rows:
    x = draw(KINDS["lognormal"], n)
    times, answers = race({"ours": lambda: qls.report(qls.sketch(x)), "read": lambda: read_once(x)})
    check(answers["ours"].ppf(0.99), stats.lognorm.ppf(0.99, 1), 0.01)
    case = f"report of a sketch of {power(n)} values"
    yield Row(case, times["ours"], "a read", times["read"], at_most=3)


def accuracy(n: int) -> Rows:
    """At a large n the standard errors are small, so the size of a cell begins to matter."""
    x = draw(KINDS["lognormal"], n)
    law = stats.lognorm(1)
    errors = np.sqrt(P * (1 - P) / n) / law.pdf(law.ppf(P))
    exact = qls.quantiles(x, P)
    for size in (4096, 65_536):
        worst = np.max(np.abs(qls.quantiles(qls.sketch(x, size), P) - exact) / errors)
        yield Row(f"worst error of {size:,} cells at {power(n)} values", worst, unit="std. errors")


def run(largest: int) -> Rows:
    warnings.simplefilter("ignore", qls.QLSWarning)
    yield from building(min(largest, 10**8))
    yield from merging()
    yield from reporting(min(largest, 5 * 10**8))
    yield from accuracy(largest)


def main() -> None:
    warnings.simplefilter("ignore", qls.QLSWarning)
    digest = PEERS["t-digest"]
    errors = []
    for values in np.load(sys.argv[1]).values():
        x = values.astype(np.float64)
        theirs = digest.of(x)
        estimates = qls.quantiles(qls.sketch(x), P), [digest.quantile(theirs, p) for p in P]
        errors.append([worst_error(x, each) for each in estimates])
    for name, column in zip(("ours", "t-digest"), np.transpose(errors), strict=True):
        print(f"{name}: median {np.median(column):.2g} standard errors, worst {column.max():.2g}")


if __name__ == "__main__":
    main()
