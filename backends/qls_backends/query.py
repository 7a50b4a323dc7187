"""What the statistics ask of a sample, and what they get back."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .selection.plan import RanksFor

Array = Any
Axis = int | tuple[int, ...] | None


class Query(NamedTuple):
    ranks_for: RanksFor
    strategy: str = "auto"
    absolute: bool = False  # Select from |x|.
    omit_nan: bool = True  # If not, a sample with a NaN needs no values.


class Selection(NamedTuple):
    """Order statistics among the values that are not NaN, with ranks on the last axis.

    The counts are on the host, except that under tracing ``nans`` is traced too, and the
    values are then meaningless wherever it is not zero.
    """

    values: Array
    total: int | NDArray[np.int64]  # NaNs included, masked entries not.
    nans: Array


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
    return tuple(one % ndim for one in axes)


def samples_last(xp: Any, x: Array, axes: tuple[int, ...]) -> Array:
    """Return ``x`` with each sample on the last axis."""
    if axes == (x.ndim - 1,):
        return x
    batch = [axis for axis in range(x.ndim) if axis not in axes]
    if (order := (*batch, *axes)) != tuple(range(x.ndim)):
        x = xp.transpose(x, order) if xp is np else xp.permute_dims(x, order)
    if len(axes) == 1:
        return x
    length = int(np.prod(x.shape[len(batch) :]))
    return xp.reshape(x, (*x.shape[: len(batch)], length))


def empty_sample() -> ValueError:
    return ValueError("x is empty: a sample needs at least one value")


def not_real(dtype: object) -> TypeError:
    return TypeError(f"x must hold real numbers, got {dtype} values; convert them to floats first")


def one_size(total: NDArray[np.int64]) -> int | NDArray[np.int64]:
    """Return the samples' sizes as one integer if they are all the same."""
    return int(total.flat[0]) if np.ptp(total) == 0 else total


def rank_table(ranks_for: RanksFor, valid: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the ranks for each count of valid values, on a new last axis."""
    distinct, index = np.unique(valid, return_inverse=True)
    table = stack_rows([ranks_for(max(1, count))[None] for count in distinct.tolist() or [1]])
    return table[index.reshape(valid.shape)]


def stack_rows(blocks: Sequence[NDArray]) -> NDArray:
    """Concatenate matrices, padding the narrow: smaller samples may ask for fewer ranks."""
    width = max(block.shape[1] for block in blocks)
    return np.concatenate(
        [b if b.shape[1] == width else np.pad(b, [(0, 0), (0, width - b.shape[1])]) for b in blocks]
    )
