"""The portable back end. A library with something better overrides that part."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..query import (
    Array,
    Axis,
    Query,
    Selection,
    not_real,
    one_size,
    rank_table,
    sample_axes,
    samples_last,
    stack_rows,
)
from ..runtime.bound import Bound
from ..selection import driver
from ..selection.grid import MAX_CELLS
from ..selection.plan import Source
from ..selection.portable import PortableSource
from .normal_quantile import normal_quantile
from .replicates import Replicates

State = tuple[Array, ...]


@dataclass(frozen=True)
class Backend:
    """An array library and a device."""

    xp: Any
    device: Any = None
    max_cells: ClassVar[int] = MAX_CELLS

    # Arrays

    @property
    def work_dtype(self) -> Any:
        """The type for algebra on quantiles: the widest float that the device has."""
        return _widest_float(self)

    def result_dtype(self, dtype: Any) -> Any:
        xp = self.xp
        if xp.isdtype(dtype, ("integral", "bool")):
            return xp.__array_namespace_info__().default_dtypes(device=self.device)["real floating"]
        if not xp.isdtype(dtype, "real floating"):
            raise not_real(dtype)
        return xp.float64 if xp.finfo(dtype).bits > 32 else xp.float32

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        """Bring host values, or this library's own, to the device."""
        if isinstance(values, np.ndarray | np.generic):
            values = np.array(values)  # Some libraries refuse read-only memory.
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def work(self, values: Any) -> Array:
        return self.asarray(values, self.work_dtype)

    def output(self, array: Array, dtype: Any) -> Array:
        """Make an array into part of a result."""
        return self.xp.astype(array, dtype, copy=False)

    def to_host(self, array: Array) -> NDArray:
        try:
            return np.from_dlpack(array, device="cpu")
        except (BufferError, TypeError, ValueError, RuntimeError):
            return np.asarray(array)

    def is_traced(self, array: Array) -> bool:
        """Whether a compiler holds the array, so that it has no values yet."""
        return False

    def surely_none(self, condition: Array) -> bool:
        """Whether a condition is false throughout, if that is cheap to know. Else False."""
        return False

    def without_gradient(self, array: Array) -> Array:
        """Cut the array from any recorded graph, so that no gradient comes out half right."""
        return array

    def scope(self) -> AbstractContextManager:
        """Return a context in which new work runs on this device."""
        return nullcontext()

    # Functions

    def on_host(self, function: Callable[..., Any], *arrays: Array) -> Array:
        """Apply an elementwise NumPy function to arrays that are as small as the levels."""
        return self.work(function(*(self.to_host(self.work(array)) for array in arrays)))

    def special(self, name: str, *arrays: Array) -> Array:
        """Apply the function of that name in ``scipy.special``."""
        if name == "ndtri":
            return self.on_host(normal_quantile, *arrays)
        from scipy import special

        return self.on_host(getattr(special, name), *arrays)

    def call(self, function: Bound, *arguments: Any) -> Any:
        """Call a pure function of arrays, compiled if the library can."""
        with np.errstate(all="ignore"):  # Failure travels as NaN.
            return function(*arguments)

    def iterate(self, step: Callable[[State], State], state: State, limit: int) -> State:
        """Apply ``step`` to each row of the state until ``state[0]`` is true for it."""
        xp = self.xp
        state = tuple(xp.astype(part, part.dtype, copy=True) for part in state)
        for _ in range(limit):
            active = ~state[0]
            if not xp.any(active):
                break
            for part, new in zip(state, step(tuple(part[active] for part in state)), strict=True):
                part[active] = new
        return state

    # Random draws

    @property
    def simulator(self) -> "Backend":
        """The back end that makes replicates when ``rng`` does not name one."""
        from .numpy_library import NUMPY

        return NUMPY

    def replicate(self, job: Replicates, rng: Any) -> Array:
        """Return the job's replicates, on the first axis."""
        raise NotImplementedError("only a simulator makes replicates")

    # Selection

    def select(self, x: Array, axis: Axis, query: Query) -> Selection:
        dtype = self.result_dtype(x.dtype)
        rows = samples_last(self.xp, x, sample_axes(axis, x.shape))
        if self.prefers_sort(rows, query.strategy):
            rows = self.xp.astype(rows, dtype, copy=False)
            values, nans = self._sort_rows(self.xp.abs(rows) if query.absolute else rows, query)
            return Selection(values, rows.shape[-1], nans)
        batch = tuple(rows.shape[:-1])
        sources = (self.whole(rows[(*index, ...)], query.absolute) for index in np.ndindex(batch))
        found = select_lanes(sources, batch, query)
        return found._replace(values=self.asarray(found.values, dtype))

    def prefers_sort(self, rows: Array, strategy: str) -> bool:
        return strategy != "select" or 0 in rows.shape

    def whole(self, x: Array, absolute: bool = False) -> Source:
        """Return the driver's view of all of ``x`` as one sample."""
        return PortableSource(self, self.xp.reshape(x, (-1,)), absolute)

    def _sort_rows(self, rows: Array, query: Query) -> tuple[Array, NDArray[np.int64]]:
        xp = self.xp
        missing = xp.isnan(rows)
        nans = self.to_host(xp.count_nonzero(missing, axis=-1)).astype(np.int64)
        if nans.any():  # The standard does not say where NaN sorts.
            rows = xp.where(missing, math.inf, rows)
        ranks = self.asarray(rank_table(query.ranks_for, rows.shape[-1] - nans))
        return xp.take_along_axis(xp.sort(rows, axis=-1), ranks, axis=-1), nans


@functools.cache
def _widest_float(backend: Backend) -> Any:
    info = backend.xp.__array_namespace_info__()
    return info.dtypes(device=backend.device, kind="real floating").get(
        "float64", backend.xp.float32
    )


def select_lanes(sources: Iterator[Source], batch: tuple[int, ...], query: Query) -> Selection:
    """Run the driver on each source, whose lanes together fill the batch in C order."""
    found = [lane for source in sources for lane in driver.select(source, query.ranks_for)]
    nans = np.reshape([lane.nans for lane in found], batch)
    total = np.reshape([lane.valid for lane in found], batch) + nans
    values = stack_rows([lane.values[None] for lane in found]).reshape(*batch, -1)
    return Selection(values, one_size(total), nans)
