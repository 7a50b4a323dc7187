"""A source holds samples, and answers two questions: which values have these ranks, and how
many values are below these cuts.

Counts of values are NumPy's, unless they are being traced.
"""

import copy
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..adapters.labels import Labels
from ..arrays.library import ArrayLibrary
from ..kernels.keys import Keys, key_format
from ..kernels.prefixes import PrefixCounts
from ..runtime.errors import empty_sample
from ..runtime.types import Array, Axis
from ..selection.lanes import Lane
from ..selection.remembered import Remembered

STRETCHES = 4
STRETCH = 2048
STRETCHED_SAMPLES = 8


class Query(NamedTuple):
    """``ranks_for(valid, *operands)`` gives 0-based ranks, in any order, on a new last axis.

    ``valid`` is one count of the values that are not NaN, or one for each sample. An operand
    has a row for each sample. With real weights, ``valid`` is their sum, and a rank is the
    weight that the answer must pass. After those ranks come the ones of ``runs_for(valid)``,
    which gives pairs of a start and a stop, in order. A sample with fewer has zeros after them.
    """

    ranks_for: Callable[..., Array]
    operands: tuple[Array, ...] = ()
    strategy: str = "auto"
    omit_nan: bool = True  # If not, a sample with a NaN needs no values.
    stays_on_device: bool = False  # The values are too many to move to the library of the algebra.
    runs_for: Callable[[Any], NDArray[np.int64]] | None = None
    tails: float = 0.0  # The share at each end in which counts may be asked for next.

    def ranks(self, valid: Any) -> Array:
        ranks = self.ranks_for(valid, *self.operands)
        if self.runs_for is None:
            return ranks
        more = ranks_in(self.runs_for(valid))
        return np.concatenate(
            [ranks, np.broadcast_to(more, (*ranks.shape[:-1], more.shape[-1]))], -1
        )

    def runs(self, valid: int) -> NDArray[np.int64]:
        """For one sample, return all that is wanted as runs, without listing every rank."""
        ranks = self.ranks_for(valid, *self.operands).reshape(-1, 1) + np.arange(2)
        return ranks if self.runs_for is None else np.concatenate([ranks, self.runs_for(valid)])

    def with_ends_of_runs(self) -> "Query":
        """Return the query that has only the first and the last rank of each run."""
        runs_for = self.runs_for
        assert runs_for

        def ranks_for(valid: Any, *operands: Array) -> Array:
            ranks = self.ranks_for(valid, *operands)
            ends = np.maximum(runs_for(valid) - [0, 1], 0)
            ends = ends.reshape(*ends.shape[:-2], -1)
            ends = np.broadcast_to(ends, (*ranks.shape[:-1], ends.shape[-1]))
            return np.concatenate([ranks, ends], axis=-1)

        return self._replace(ranks_for=ranks_for, runs_for=None)

    def lane(self, sample: Keys, length: int) -> Lane:
        """For one long sample, of which some keys are known."""
        return Lane(
            sample,
            length,
            lambda valid: self.ranks_for(valid, *self.operands),
            self.tails,
            self.runs_for,
        )

    def flattened(self) -> "Query":
        rows = tuple(np.reshape(part, (-1, part.shape[-1])) for part in self.operands)
        return self._replace(operands=rows) if rows else self

    def part(self, index: Any) -> "Query":
        return self._replace(operands=tuple(operand[index] for operand in self.operands))


def ranks_in(runs: NDArray[np.int64]) -> NDArray[np.int64]:
    distinct, index = np.unique(runs.reshape(-1, *runs.shape[-2:]), axis=0, return_inverse=True)
    table = np.zeros((len(distinct), np.diff(distinct).sum(axis=(1, 2)).max(initial=0)), np.int64)
    for row, one_size in zip(table, distinct.tolist(), strict=True):
        ranks = np.concatenate([np.arange(*run) for run in one_size])
        row[: ranks.size] = ranks
    return table[0] if len(table) == 1 else table[index.reshape(runs.shape[:-2])]


class Selection(NamedTuple):
    """Order statistics among the values that are not NaN, with ranks on the last axis.

    Under tracing the values are meaningless wherever ``nans`` is not zero.
    """

    values: Array
    total: Any  # NaNs included, masked entries not. An int if it is the same for all.
    nans: Array
    size: Any = None  # With weights: how many values that are not NaN have one above zero.


class Source:
    """A batch of samples."""

    absolute = False  # Whether it stands for |x|.
    traced = False
    labels: Labels | None = None
    remembered: Remembered | None = None  # From the last selection, of one sample.

    def __init__(self, library: ArrayLibrary, batch: tuple[int, ...], dtype: Any) -> None:
        self.home = library  # Where results belong.
        self.library = library  # Where the algebra is best done.
        self.batch = batch
        self.stored_dtype = dtype
        self.dtype = library.result_dtype(dtype)

    def prepare(self) -> None:
        """Do what must come before `select` and `count`. After it, ``batch`` is known."""

    def select(self, query: Query) -> Selection:
        raise NotImplementedError

    def count(self, cuts: Array, strict: Any, blocks: int = 0, squares_over: Any = None) -> Array:
        """Return how many values, or how much weight, is at or below each of a sample's cuts.

        Where ``strict``, a value equal to the cut does not count. ``blocks`` counts that many
        consecutive stretches apart, on the last axis but one. With ``squares_over``, a number
        for each sample, the weights are divided by it and squared.
        """
        raise NotImplementedError

    def count_prefixes(self, size: int, center: float) -> PrefixCounts:
        """Return the state of a sketch of each sample, in the ``home`` library, from one pass."""
        raise NotImplementedError

    def label(self, labels: Labels | None) -> None:
        """Name the samples, unless they are groups, which have their keys."""
        self.labels = self.labels or labels

    def recall(self, cuts: Array, strict: Any) -> NDArray[np.float64]:
        """Count without reading, from what is remembered. A count that is not known is NaN."""
        assert self.remembered
        keys, beyond = key_format(self.stored_dtype, self.absolute).first_beyond(cuts, strict)
        return np.where(beyond, self.remembered.tally.valid, self.remembered.below(keys))

    def stretches(self) -> list[list[NDArray]]:
        """For each of a few samples: some runs of consecutive values, and last an even spread."""
        return []

    def size_hint(self) -> int | None:
        """Return about how many values the longest sample has, if that needs no reading."""
        return None

    @property
    def holds_integers(self) -> bool:
        return "int" in str(self.stored_dtype)

    def of_absolute_values(self) -> Self:
        folded = copy.copy(self)
        folded.absolute = True
        folded.remembered = None
        return folded


def stretch_slices(length: int) -> list[slice]:
    size = min(length, STRETCH * STRETCHES)
    if size == length:
        return [slice(0, length)] * 2
    starts = np.linspace(0, length - STRETCH, STRETCHES).astype(np.int64).tolist()
    step = length // STRETCH
    spread = slice(length % STRETCH // 2, length % STRETCH // 2 + step * STRETCH, step)
    return [*(slice(start, start + STRETCH) for start in starts), spread]


def stretches_of(library: ArrayLibrary, rows: Array) -> list[list[NDArray]]:
    """For samples on an array's last axis. They reach the host in one transfer."""
    xp = library.xp
    slices = stretch_slices(rows.shape[-1])
    if rows.ndim > 1:
        rows = rows[
            (0,) * (rows.ndim - 2) + (slice(0, min(STRETCHED_SAMPLES, rows.shape[-2])), ...)
        ]
    places = np.stack([np.arange(part.start, part.stop, part.step) for part in slices])
    taken = xp.take(rows, library.asarray(places.ravel()), axis=-1)
    return [list(sample) for sample in library.to_host(taken).reshape(-1, *places.shape)]


def sample_axes(axis: Axis, shape: Sequence[Any]) -> tuple[int, ...]:
    """Return the axes along which each sample lies, and refuse an empty sample."""
    ndim = len(shape)
    if type(axis) is int and -ndim <= axis < ndim and shape[axis] != 0:
        return (axis % ndim,)
    try:
        given = range(ndim) if axis is None else axis if isinstance(axis, tuple) else (axis,)
        axes = tuple(map(operator.index, given))
    except TypeError:
        raise TypeError(f"axis must be an integer, a tuple of them or None, got {axis!r}") from None
    if not all(-ndim <= one < ndim for one in axes) or len({a % ndim for a in axes}) < len(axes):
        raise ValueError(
            f"axis={axis!r} does not suit x, which has {ndim} dimensions; "
            "axis=None takes the whole array"
        )
    if any(shape[one] == 0 for one in axes):
        raise empty_sample()
    return tuple(sorted(one % ndim for one in axes))


def batch_of(shape: Sequence[Any], axes: tuple[int, ...]) -> tuple[Any, ...]:
    return tuple(size for axis, size in enumerate(shape) if axis not in axes)


def samples_last(xp: Any, x: Array, axes: tuple[int, ...]) -> Array:
    """Return ``x`` with each sample on the last axis."""
    if axes == (x.ndim - 1,):
        return x
    batch = batch_of(range(x.ndim), axes)
    if (order := (*batch, *axes)) != tuple(range(x.ndim)):
        x = xp.permute_dims(x, order)
    if len(axes) == 1:
        return x
    return xp.reshape(x, (*x.shape[: len(batch)], math.prod(x.shape[len(batch) :])))


def one_size(total: NDArray) -> Any:
    """Return the samples' sizes as one number if they are all the same."""
    return total.item(0) if total.size == 1 or (total.size and np.ptp(total) == 0) else total


def stack_rows(blocks: Sequence[NDArray]) -> NDArray:
    """Concatenate matrices, padding the narrow: smaller samples may ask for fewer ranks."""
    width = max(block.shape[1] for block in blocks)
    return np.concatenate(
        [b if b.shape[1] == width else np.pad(b, [(0, 0), (0, width - b.shape[1])]) for b in blocks]
    )
