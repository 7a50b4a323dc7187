"""The laws that every answer keeps, over kinds of data, sizes and ways of recording.

``python -m benchmarks.laws`` runs the whole grid, and the tests run a slice of it. A new kind of
data, way of recording or kind of answer joins it by one line.
"""

import itertools
import pickle
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import qls_xp as qls

Draw = Callable[[np.random.Generator, int], NDArray]
SIZES = (10, 30, 100, 1000, 10_000, 100_000)
KINDS: dict[str, Draw] = {
    "lognormal": lambda rng, n: rng.lognormal(8, 1, n),
    "normal": lambda rng, n: rng.normal(size=n),
    "heavy": lambda rng, n: rng.standard_t(3, n),
    "counts": lambda rng, n: rng.poisson(4, n),
    "spread counts": lambda rng, n: rng.negative_binomial(2, 0.02, n),
    "ratings": lambda rng, n: rng.choice(5, n, p=[0.1, 0.1, 0.2, 0.3, 0.3]) + 1.0,
    "yes or no": lambda rng, n: (rng.random(n) < 0.3) * 1.0,
    "mostly zeros": lambda rng, n: rng.gamma(2, 3, n) * (rng.random(n) < 0.2),
    "rounded": lambda rng, n: rng.normal(20, 0.5, n).round(1),
    "capped": lambda rng, n: np.minimum(rng.lognormal(size=n), 3.5),
    "nearly constant": lambda rng, n: 5.5 + rng.normal(size=n) * (rng.random(n) < 0.05),
    "bounded": lambda rng, n: rng.beta(2, 0.7, n),
    "negative": lambda rng, n: -rng.lognormal(2, 0.6, n),
    "offset": lambda rng, n: 1e6 + rng.normal(size=n),
    "two modes": lambda rng, n: rng.normal(10, 1, n) + 12 * (rng.random(n) < 0.4),
    "slow mode": lambda rng, n: np.where(
        rng.random(n) < 0.02, 1000 + rng.exponential(150, n), rng.lognormal(3, 0.4, n)
    ),
}


def _counted(x: NDArray) -> qls.Sample:
    values, counts = np.unique(x, return_counts=True)
    return qls.Sample(values, counts=counts)


def _edges(x: NDArray) -> NDArray:
    return np.histogram_bin_edges(x, 40)


RECORDINGS: dict[str, Callable[[NDArray], Any]] = {
    "values": lambda x: x,
    "counts": _counted,
    "histogram": lambda x: qls.Sample.from_histogram(*np.histogram(x, _edges(x))),
    "sketch": qls.sketch,
}


def _pooled(x: NDArray) -> Any:
    """Return the splice of x after it has borrowed from seven resamples of itself."""
    others = np.random.default_rng(0).choice(x, (x.size, 7))
    return qls.splice(np.column_stack([x, others]), pool=True)[0]


ANSWERS: dict[str, Callable[[Any], Any]] = {
    "pooled": _pooled,
    "splice": qls.splice,
    "report": lambda x: qls.report(x, outlier_policy="keep"),
    "fit": lambda x: qls.fit(x, "logistic"),
    "compare": lambda x: qls.compare(x, n_resamples=99, rng=0),
}
LEVELS = np.array(
    [0.001, 0.005, 0.013, 0.05, 0.17, 0.33, 0.5, 0.61, 0.78, 0.95, 0.99, 0.995, 0.999]
)


class Cell(NamedTuple):
    """A sample, in order, and the answer that was got from it as it was recorded."""

    x: NDArray
    recording: str
    answer: str
    result: Any
    make: Callable[[NDArray], Any]

    @property
    def has_mean(self) -> bool:
        return bool(np.isfinite(self.result.mean()))

    @property
    def resolution(self) -> float:
        return float(np.diff(_edges(self.x))[0]) if self.recording == "histogram" else 0.0


def follows_its_sample(cell: Cell) -> Iterator[str]:
    """Law 1: quantiles, buckets, atoms and whole numbers."""
    if any(diagnostic.code == "coarse_sketch" for diagnostic in cell.result.diagnostics):
        return  # A cell hides where its values lie. That is said, and the intervals span it.
    x = cell.x
    p = LEVELS[np.minimum(LEVELS, 1 - LEVELS) * x.size >= 8]
    found = cell.result.ppf(p)
    if cell.recording == "histogram" and p.size:
        edges = _edges(x)
        quantiles = np.quantile(x, np.clip([p - 1e-9, p + 1e-9], 0, 1), method="inverted_cdf")
        first, last = np.searchsorted(edges, quantiles, "right").clip(1, edges.size - 1)
        low, high = edges[first - 1], edges[last]
    else:
        ranks = stats.binom.ppf([[0.005], [0.995]], x.size, p).astype(int) + np.array([[-1], [0]])
        low, high = x[ranks.clip(0, x.size - 1)]
    rounding = 1e-9 * np.abs(found)
    if (is_outside := (found < low - rounding) | (found > high + rounding)).any():
        yield f"the quantiles at {p[is_outside]} leave the sample's"
    if cell.recording == "histogram":
        return
    values, counts = np.unique(x, return_counts=True)
    is_atom = (counts >= 8) & (counts >= 0.05 * x.size)
    if not np.allclose(
        cell.result.pmf(values[is_atom]), counts[is_atom] / x.size, atol=0.6 / x.size
    ):
        yield "an atom lacks its share"
    if not (x % 1).any() and (cell.result.rvs(200, 0) % 1).any():
        yield "counts are not whole"


def has_its_samples_mean(cell: Cell) -> Iterator[str]:
    """Law 2."""
    allowed = 3 * cell.x.std() / np.sqrt(cell.x.size) + cell.resolution / 2 + 1e-9
    if abs(cell.result.mean() - cell.x.mean()) > allowed:
        yield f"the mean is {cell.result.mean():.5g}, for {cell.x.mean():.5g}"


def stays_near(cell: Cell) -> Iterator[str]:
    """Law 3: at a fifth of the share that the extremes stand for."""
    x = cell.x
    low, high = cell.result.ppf([0.2 / x.size, 1 - 0.2 / x.size])
    if max(x[0] - low, high - x[-1]) > 5 * np.ptp(x) + cell.resolution * 40:
        yield f"it reaches from {low:.5g} to {high:.5g}, for {x[0]:.5g} to {x[-1]:.5g}"


def is_one_law(cell: Cell) -> Iterator[str]:
    """Law 4."""
    law = cell.result
    x = law.ppf(LEVELS)
    if not np.isfinite(x).all():
        yield from () if law.diagnostics else ["NaN or infinity, in silence"]
        return
    slack = 1e-5
    if np.any(np.diff(x) < 0) or not np.allclose(law.cdf(x) + law.sf(x), 1):
        yield "ppf falls, or cdf and sf disagree"
    if np.any(law.cdf(x) < LEVELS - slack) or np.any(law.cdf(x) - law.pmf(x) > LEVELS + slack):
        yield "cdf does not invert ppf"
    if np.any(np.abs((law.rvs((4000, 1), 0) <= x).mean(axis=0) - law.cdf(x)) > 0.035):
        yield "the draws do not follow cdf"
    middles = (np.arange(20_000) + 0.5) / 20_000
    width = x[-3] - x[3]
    layer = np.clip(law.ppf(middles) - x[3], 0, width).mean()
    if abs(law.layer(x[3], width) - layer) > 2e-3 * width + 1e-9:
        yield "a layer does not follow ppf"
    low, high = law.ppf_interval(LEVELS)
    if not np.all((low <= x) & (x <= high)):
        yield "an estimate is outside its interval"


def changes_little(cell: Cell) -> Iterator[str]:
    """Law 5: without its middle value, the estimates stay within their intervals."""
    p = [0.5, 0.9, 0.99]
    other = cell.make(np.delete(cell.x, cell.x.size // 2)).ppf(p)
    low, high = cell.result.ppf_interval(p)
    if np.any((other < low - 1e-9 * abs(low)) | (other > high + 1e-9 * abs(high))):
        yield "one value fewer leaves the interval"


def says_it_fits_only_if_so(cell: Cell) -> Iterator[str]:
    """Law 7."""
    if "It fits" not in cell.result.verdict:
        return
    table = cell.result.to_pandas()
    slack = 0.1 * np.abs(table.estimate - table.estimate[0.5]) + 1.5 * (table.high - table.low)
    step = np.diff(np.unique(cell.x)).min(initial=1)
    if np.any(np.abs(table.family - table.estimate) > slack + step + cell.resolution):
        yield "it is said to fit, against the table"


def is_stored(cell: Cell) -> Iterator[str]:
    """Law 8."""
    with tempfile.TemporaryDirectory() as folder:
        cell.result.save(path := Path(folder) / "result.json")
        copies = qls.load(path), pickle.loads(pickle.dumps(cell.result))
    for copy in copies:
        if str(copy) != str(cell.result) or not np.array_equal(
            copy.ppf(LEVELS), cell.result.ppf(LEVELS), True
        ):
            yield "a stored copy differs"


# Law 6, that intervals cover, needs many samples of each cell: see `coverage`.
# A family is not bound to follow a sample that is not from it, so laws 1, 2, 3 and 5 spare it.
LAWS: dict[Callable[[Cell], Iterator[str]], tuple[str, ...]] = {
    follows_its_sample: ("splice", "pooled", "report"),
    has_its_samples_mean: ("splice", "pooled", "report"),
    stays_near: ("splice", "pooled", "report"),
    is_one_law: tuple(ANSWERS),
    changes_little: ("splice",),
    says_it_fits_only_if_so: ("report",),
    is_stored: tuple(ANSWERS),
}


def breaches(kind: str, n: int, recording: str, answer: str, seed: int = 0) -> list[str]:
    """Return the laws that one cell of the grid breaks."""
    rng = np.random.default_rng([seed, n, list(KINDS).index(kind)])
    x = KINDS[kind](rng, n).astype(np.float64)

    def make(values: NDArray) -> Any:
        return ANSWERS[answer](RECORDINGS[recording](values))

    with warnings.catch_warnings(action="ignore", category=qls.QLSWarning):
        cell = Cell(np.sort(x), recording, answer, make(x), make)
        return [fault for law, answers in LAWS.items() if answer in answers for fault in law(cell)]


def coverage(kind: str, n: int, runs: int = 300) -> NDArray:
    """Law 6: return how often a splice's 95% intervals hold the 50%, 90% and 99% points."""
    rng = np.random.default_rng([n, list(KINDS).index(kind)])
    p = np.array([[0.5], [0.9], [0.99]])
    truth = np.quantile(KINDS[kind](rng, 2_000_000), p, method="inverted_cdf")
    with warnings.catch_warnings(action="ignore", category=qls.QLSWarning):
        low, high = qls.splice(KINDS[kind](rng, n * runs).reshape(n, runs)).ppf_interval(p)
    return np.mean((low <= truth + 1e-9) & (truth - 1e-9 <= high), axis=1)


def main() -> None:
    cells = list(itertools.product(KINDS, SIZES, RECORDINGS, ANSWERS))
    # The other groups of a pooled sample are drawn from its values, so it needs those.
    cells = [cell for cell in cells if cell[3] != "pooled" or cell[2] == "values"]
    broken = 0
    for cell in cells:
        if faults := breaches(*cell):
            broken += 1
            print(*cell, "; ".join(faults), sep=" | ", flush=True)
    print(f"{broken} of {len(cells)} cells break a law")
    for kind, n in itertools.product(KINDS, SIZES[1:5]):
        print(kind, n, "covers", *coverage(kind, n).round(2))


if __name__ == "__main__":
    main()
