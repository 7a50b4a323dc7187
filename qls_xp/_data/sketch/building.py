"""`sketch`: one pass over any sample."""

import functools
import itertools
import numbers
import operator
from collections.abc import Iterator
from typing import get_args

import numpy as np

from qls_backends import (
    Axis,
    Data,
    Dims,
    Keys,
    PrefixCounts,
    Weights,
    aligned,
    count_prefixes,
    in_unit,
    library_of,
    on_its_device,
    unit_of,
)

from ..._common.checks import NanPolicy, one_of
from ..sample import Sample, bins_of, options_of
from .result import SIZE, Sketch, checked_center, checked_size

GATHERED = 1 << 16


@on_its_device
def sketch(
    x: Data,
    size: int = SIZE,
    center: float = 0,
    *,
    counts: Data = None,
    axis: Axis = 0,
    dim: Dims = None,
    by: Keys = None,
    nan_policy: NanPolicy = "propagate",
) -> Sketch:
    """Count a sample's values in a few thousand cells, in one pass and in bounded memory.

    A cell is a prefix of the bits of ``x - center``, so the cells are finest near the centre. They
    are as fine as ``size`` allows: with no more distinct values than that, the sketch is exact.

    Parameters
    ----------
    x : anything that `fit` takes, or an iterator of such chunks or of numbers
    size : int
        The most cells to keep, from 16 to 2^20.
    center : float
        Set it near the values if they lie close together and a few lie far off.
    counts : array or the name of a column, optional
        How often each value occurred.
    axis, dim, by
        As in `fit`. For an iterator they apply to each chunk, and ``by`` names a column.
    nan_policy : {"propagate", "omit", "raise"}
        "propagate" counts the NaNs, and leaves them to the policy of whatever takes the sketch.

    Returns
    -------
    Sketch
        In the library of ``x`` and on its device.

    References
    ----------
    It is kin to UDDSketch: I. Epicoco, C. Melle, M. Cafaro, M. Pulimeno and G. Morleo, "UDDSketch:
    Accurate Tracking of Quantiles in Data Streams", IEEE Access, 2020.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> day = qls.sketch(rng.lognormal(3, 0.5, 100_000) for hour in range(24))
    >>> print(f"{day.n:,} values, {qls.splice(day).ppf(0.99):.0f}")
    2,400,000 values, 64
    """
    one_of("nan_policy", nan_policy, get_args(NanPolicy))
    size = checked_size(size)
    if isinstance(x, Iterator):
        names = by if isinstance(by, list | tuple) else [by]
        if not all(name is None or isinstance(name, str) for name in (*names, counts)):
            raise TypeError("with an iterator, by and counts must name columns of its chunks")
        options = {"counts": counts, "axis": axis, "dim": dim, "by": by, "nan_policy": nan_policy}
        each = (sketch(chunk, size, center, **options) for chunk in _chunks(x))
        return functools.reduce(operator.add, each, next(each, None) or Sketch.empty(size, center))
    if isinstance(x, Sketch):
        return x + Sketch.empty(size, center or x.center)
    if isinstance(x, Sample):
        if bins_of(x).have_width or set(options_of(x)) - {"counts"}:
            raise ValueError(
                "a sketch holds only values and their counts; sketch those, and then say how they "
                "were recorded, as in qls.Sample(sketch, censored=...)"
            )
        counts = Sample(x, counts).counts
        x = x.values
    center = checked_center(in_unit(center, unit_of(x), "center"))
    if _is_empty(x) and np.ndim(x) == 1:
        return Sketch.empty(size, center)
    repeats = None if counts is None else Weights(aligned(x, counts, "counts"), "counts")
    state, labels = count_prefixes(x, axis, dim, by, repeats, size, center)
    return Sketch(_by_policy(state, nan_policy), center, _labels=labels)


def _chunks(items: Iterator[Data]) -> Iterator[Data]:
    """Yield an iterator's chunks but for empty ones. Lone numbers are gathered into chunks."""
    for are_numbers, run in itertools.groupby(items, lambda item: isinstance(item, numbers.Real)):
        if are_numbers:
            while gathered := list(itertools.islice(run, GATHERED)):
                yield np.array(gathered, np.float64)
        else:
            yield from (chunk for chunk in run if not _is_empty(chunk))


def _is_empty(chunk: Data) -> bool:
    """An hour without a value is no error."""
    shape = getattr(chunk, "shape", None)
    if isinstance(shape, tuple) and not hasattr(chunk, "npartitions"):
        return shape[:1] == (0,)
    return isinstance(chunk, list | tuple) and not chunk


def _by_policy(state: PrefixCounts, nan_policy: NanPolicy) -> PrefixCounts:
    """Refuse, forget or keep the count of NaNs."""
    lib = library_of(state.tallies)
    nans = state.tallies[..., 2:]
    if nan_policy == "raise" and lib.is_traced(nans):
        raise ValueError('nan_policy="raise" needs to see the data, which are being traced')
    if nan_policy == "raise" and lib.xp.any(nans > 0):
        raise ValueError(
            f'x holds {int(lib.xp.sum(nans)):,} NaN or null; nan_policy="omit" drops them'
        )
    if nan_policy == "omit":
        return state._replace(tallies=lib.xp.concat([state.tallies[..., :2], 0 * nans], axis=-1))
    return state
