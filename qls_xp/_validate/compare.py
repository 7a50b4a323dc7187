"""Several families fitted and tested from one selection, and ranked."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from qls_backends.arrays.dispatch import moved, on_its_device
from qls_backends.arrays.numpy_library import NUMPY
from qls_backends.query import Array, Axis
from qls_backends.runtime.records import Record

from .._common.status import report
from .._common.text import show, table
from .._estimate.fit import fit_observed
from .._estimate.model import make_model
from .._estimate.result import Fit
from .._sample.quantiles import Observed
from .goodness_of_fit import GoodnessOfFit, judge, observe_for_test
from .null import levels_to_test, simulate_null
from .replicates import resample_count

DEFAULT_FAMILIES = ("cauchy", "gumbel", "laplace", "logistic", "normal")
# P-values that rest on fewer replicates than this differ only by chance.
FEW_REPLICATES = 5.5


@dataclass(frozen=True, repr=False, eq=False)
class ComparisonRow(Record):
    """One family's two tests. ``statistic``, ``pvalue`` and ``misfit`` are out of sample."""

    in_sample: GoodnessOfFit
    out_of_sample: GoodnessOfFit

    @property
    def fit(self) -> Fit:
        return self.out_of_sample.fit

    @property
    def family(self) -> str:
        return self.fit.family

    @property
    def statistic(self) -> Array:
        return self.out_of_sample.statistic

    @property
    def pvalue(self) -> Array:
        return self.out_of_sample.pvalue

    @property
    def misfit(self) -> Array:
        return self.out_of_sample.misfit

    def __repr__(self) -> str:
        return repr(Comparison((self,)))


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Record):
    """The result of `compare`: a sequence of rows, best first, that prints as a table."""

    rows: tuple[ComparisonRow, ...]

    def __getitem__(self, index: Any) -> Any:
        return self.rows[index]

    def __iter__(self) -> Iterator[ComparisonRow]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        any_shapes = any(row.fit.shapes for row in self)
        lines = [
            [
                "family",
                "loc",
                "scale",
                *["shapes"] * any_shapes,
                "W",
                "p",
                "W_out",
                "p_out",
                "misfit",
            ]
        ]
        for row in self:
            fit, tests = row.fit, (row.in_sample, row.out_of_sample)
            shapes = " ".join(f"{name}={show(value, 4)}" for name, value in fit.shapes.items())
            figures = [
                text for test in tests for text in (show(test.statistic, 4), show(test.pvalue, 3))
            ]
            lines.append(
                [
                    row.family,
                    show(fit.loc),
                    show(fit.scale),
                    *[shapes] * any_shapes,
                    *figures,
                    show(row.misfit, 3),
                ]
            )
        return table(lines)


@on_its_device
def compare(
    x: Any,
    families: Sequence[Any] | None = None,
    *,
    levels: Any = None,
    out_levels: Any = None,
    n_resamples: int = 9999,
    rng: Any = None,
    axis: Axis = 0,
    nan_policy: str = "propagate",
) -> Comparison:
    """Fit and test several families on one sample, and rank them.

    The order is by the out-of-sample p-value, and by the statistic among those at or near
    their floor, as all may be at large n. Families that cannot be fitted come last. The default
    families are cauchy, gumbel, laplace, logistic and normal; the other parameters are those
    of `goodness_of_fit`.

    >>> x = np.random.default_rng(0).laplace(size=5000)
    >>> qls.compare(x, rng=0)[0].family
    'laplace'
    """
    if families is None:
        families = DEFAULT_FAMILIES
    listed = (
        [families] if isinstance(families, str) or not hasattr(families, "__iter__") else families
    )
    models = tuple(make_model(family, levels) for family in listed)
    if not models:
        raise ValueError("families is empty; name some, or leave it out for the default five")
    count = resample_count(n_resamples)
    for model in models:
        tested = {
            "in": levels_to_test(model, "in", None),
            "out": levels_to_test(model, "out", out_levels),
        }

    selections: dict[bool, Observed] = {}  # Folded families need a second one, of |x|.
    fits = []
    for model in models:
        folded = model.family.fitted_to == "abs"
        if folded not in selections:
            selections[folded] = _one_sample(
                observe_for_test(x, model, tested["out"], axis, nan_policy)
            )
        seen = selections[folded]
        fits.append((fit_observed(model, seen, None, None), seen))

    coordinates = [t for fitted, _ in fits for t in fitted.estimate.coordinates]
    ops, nulls = simulate_null(
        seen.ops, models, tuple(tested.values()), seen.n, coordinates, count, rng
    )
    rows = []
    families_by_note: dict[str, list[str]] = {}
    for index, (fitted, seen) in enumerate(fits):
        inside, _ = judge(ops, fitted, seen, "in", tested["in"], nulls[2 * index, :])
        outside, notes = judge(ops, fitted, seen, "out", tested["out"], nulls[2 * index + 1, :])
        rows.append(ComparisonRow(inside, outside))
        for note in [*fitted.notes, *notes]:
            families_by_note.setdefault(note, []).append(fitted.fit.family)
    report(
        note if len(names) == len(models) else f"for {', '.join(names)}, {note}"
        for note, names in families_by_note.items()
    )
    return Comparison(tuple(sorted(rows, key=_rank)))


def _one_sample(seen: Observed) -> Observed:
    if seen.ops.is_traced(seen.values):
        raise TypeError(
            "compare cannot rank while x is traced; use goodness_of_fit for each family"
        )
    if seen.status.ndim:
        raise ValueError(
            f"compare takes one sample, but x is a batch of shape {tuple(seen.status.shape)}; "
            "pass one at a time, or axis=None for the whole array"
        )
    return seen


def _rank(row: ComparisonRow) -> tuple[float, float]:
    pvalue, statistic = (float(moved(value, NUMPY)) for value in (row.pvalue, row.statistic))
    if math.isnan(statistic):
        return math.inf, 0
    near_floor = pvalue * (row.out_of_sample.null_distribution.shape[-1] + 1) < FEW_REPLICATES
    return 0 if near_floor else -pvalue, statistic
