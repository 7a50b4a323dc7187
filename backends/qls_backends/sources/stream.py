"""Samples that are read part by part, and never held whole."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays.base import Backend, select_lanes
from ..arrays.numpy_library import NUMPY
from ..query import Axis, Query, Selection, empty_sample, sample_axes
from ..selection.parts_source import Parts, PartsSource
from ..selection.plan import Source

# An integer for each axis of the batch, and a whole slice for each axis of the sample.
LaneIndex = tuple[int | slice, ...]


@dataclass(frozen=True, repr=False)
class Stream:
    """A sample outside memory, as ``qls.scan`` returns it. Pass it wherever ``x`` goes."""

    _name: str
    _shape: tuple[int | None, ...]
    _parts: Callable[[LaneIndex], Parts]

    def __repr__(self) -> str:
        return f"<scan of {self._name}>"


class StreamBackend(Backend):
    def select(self, x: Stream, axis: Axis, query: Query) -> Selection:
        if query.strategy == "sort":
            raise ValueError('strategy="sort" needs the sample in memory; use "auto" for a scan')
        axes = sample_axes(axis, x._shape)
        batch = tuple(n or 0 for at, n in enumerate(x._shape) if at not in axes)
        if 0 in batch:
            raise empty_sample()

        def source(position: tuple[int, ...]) -> Source:
            rest = iter(position)
            index = tuple(slice(None) if at in axes else next(rest) for at in range(len(x._shape)))
            return PartsSource(x._parts(index), query.absolute)

        found = select_lanes(map(source, np.ndindex(batch)), batch, query)
        if not np.any(found.total):
            raise empty_sample()
        return found._replace(values=found.values.astype(NUMPY.result_dtype(found.values.dtype)))

    def whole(self, x: Stream, absolute: bool = False) -> Source:
        return PartsSource(x._parts((slice(None),) * len(x._shape)), absolute)


STREAM = StreamBackend(np)
