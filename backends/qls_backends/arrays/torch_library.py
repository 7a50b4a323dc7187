"""PyTorch: CPU tensors go to the C++ kernel without a copy, and others take the portable path."""

import functools
from typing import Any

import array_api_compat.torch as xp
import torch
from numpy.typing import NDArray

from ..query import Array, Axis, Query, Selection, sample_axes, samples_last
from ..selection.plan import Source
from .base import Backend
from .numpy_library import NUMPY


class TorchBackend(Backend):
    def asarray(self, values: Any, dtype: Any = None) -> Array:
        if isinstance(values, torch.Tensor):
            return values.to(device=self.device, dtype=dtype)
        return super().asarray(values, dtype)

    def to_host(self, array: Array) -> NDArray:
        lacks_numpy_type = (
            array.is_floating_point() and array.itemsize < 4 and array.dtype != torch.half
        )
        return (array.float() if lacks_numpy_type else array).numpy(force=True)

    def special(self, name: str, *arrays: Array) -> Array:
        if name in ("ndtr", "ndtri"):  # These keep the gradient.
            return getattr(torch.special, name)(*arrays)
        return super().special(name, *arrays)

    def without_gradient(self, array: Array) -> Array:
        return array.detach()

    def select(self, x: Array, axis: Axis, query: Query) -> Selection:
        dtype = self.result_dtype(x.dtype)
        if self.device.type == "cpu" and query.strategy != "sort":
            found = NUMPY.select(self.to_host(x), axis, query)
            found = found._replace(values=self.asarray(found.values, dtype))
        else:
            found = super().select(x.detach(), axis, query)
        if not x.requires_grad:
            return found
        rows = samples_last(xp, x, sample_axes(axis, x.shape))
        return found._replace(
            values=_Selected.apply(rows.abs() if query.absolute else rows, found.values)
        )

    def whole(self, x: Array, absolute: bool = False) -> Source:
        if self.device.type == "cpu":
            return NUMPY.whole(self.to_host(x), absolute)
        return super().whole(x.detach(), absolute)


class _Selected(torch.autograd.Function):  # type: ignore[misc]
    """An order statistic's gradient goes to its own element, or evenly to those tied with it."""

    @staticmethod
    def forward(context: Any, rows: Array, values: Array) -> Array:
        context.save_for_backward(rows, values)
        return values.clone()

    @staticmethod
    def backward(context: Any, gradient: Array) -> tuple[Array, None]:
        rows, values = context.saved_tensors
        x, ordered = rows.to(values.dtype).contiguous(), values.sort().values
        slots = torch.searchsorted(ordered, x).clamp(max=values.shape[-1] - 1)
        tied = ordered.gather(-1, slots) == x
        counts = torch.zeros_like(values).scatter_add(-1, slots, tied.to(values.dtype))
        own = torch.searchsorted(ordered, values).clamp(max=values.shape[-1] - 1)
        shares = torch.zeros_like(values).scatter_add(-1, own, gradient) / counts.clamp(min=1)
        return torch.where(tied, shares.gather(-1, slots), 0).to(rows.dtype), None


@functools.cache
def torch_backend(device: Any) -> TorchBackend:
    return TorchBackend(xp, device)
