"""Gives PyTorch the gradient of order statistics that were found outside it."""

from typing import Any

import torch
from numpy.typing import NDArray

from ..kernels.prefixes import PrefixCounts
from ..runtime.types import Array
from .source import Query, Selection, Source


class WithGradient(Source):
    """``source`` holds the values of ``rows``, which has the samples on its last axis."""

    def __init__(self, source: Source, rows: Array) -> None:
        super().__init__(source.home, source.batch, rows.dtype)
        self._source = source
        self._rows = rows

    def select(self, query: Query) -> Selection:
        selection = self._inner().select(query._replace(stays_on_device=True))
        rows = self._rows.abs() if self.absolute else self._rows
        return selection._replace(values=_Selected.apply(rows, selection.values))

    def count_prefixes(self, size: int, center: float) -> PrefixCounts:
        """Counts have no gradient."""
        return self._inner().count_prefixes(size, center)

    def count(self, cuts: Array, strict: Any, blocks: int = 0, squares_over: Any = None) -> Array:
        return self._inner().count(cuts, strict, blocks, squares_over)

    def stretches(self) -> list[list[NDArray]]:
        return self._source.stretches()

    def _inner(self) -> Source:
        return self._source.of_absolute_values() if self.absolute else self._source


class _Selected(torch.autograd.Function):  # type: ignore[misc]
    """An order statistic's gradient goes to its own element, or evenly to those tied with it."""

    @staticmethod
    def forward(context: Any, rows: Array, values: Array) -> Array:
        context.save_for_backward(rows, values)
        return values.clone()

    @staticmethod
    def backward(context: Any, gradient: Array) -> tuple[Array, None]:
        rows, values = context.saved_tensors
        x = rows.to(values.dtype).contiguous()
        ordered = values.sort().values
        slots = torch.searchsorted(ordered, x).clamp(max=values.shape[-1] - 1)
        tied = ordered.gather(-1, slots) == x
        counts = torch.zeros_like(values).scatter_add(-1, slots, tied.to(values.dtype))
        place = torch.searchsorted(ordered, values).clamp(max=values.shape[-1] - 1)
        shares = torch.zeros_like(values).scatter_add(-1, place, gradient) / counts.clamp(min=1)
        return torch.where(tied, shares.gather(-1, slots), 0).to(rows.dtype), None
