"""PyTorch, with gradients through everything."""

import functools
from collections.abc import Callable
from typing import Any

import array_api_compat.torch as xp
import torch
from numpy.typing import NDArray

from ..runtime.types import Array
from .library import ArrayLibrary


class TorchLibrary(ArrayLibrary):
    def asarray(self, values: Any, dtype: Any = None) -> Array:
        if isinstance(values, torch.Tensor):
            return values.to(device=self.device, dtype=dtype)
        return super().asarray(values, dtype)

    def to_host(self, array: Array) -> NDArray:
        lacks_numpy_type = (
            array.is_floating_point() and array.itemsize < 4 and array.dtype != torch.half
        )
        return (array.float() if lacks_numpy_type else array).numpy(force=True)

    def place_of(self, array: Array) -> str | None:
        if torch._C._functorch.is_functorch_wrapped_tensor(array):
            raise TypeError(
                "torch.func.vmap and grad hide a tensor's memory from the kernels: pass the whole "
                "batch with axis=, and take gradients with backward() or torch.autograd.grad"
            )
        is_nvidia = array.is_cuda and not torch.version.hip
        return "cpu" if array.is_cpu else "cuda" if is_nvidia else None

    def special(self, name: str, *arrays: Array) -> Array:
        if name in ("ndtr", "ndtri"):  # These keep the gradient.
            return getattr(torch.special, name)(*arrays)
        return super().special(name, *arrays)

    def without_gradient(self, array: Array) -> Array:
        return array.detach()

    def implicit(self, root: Array, step: Callable[..., Array], *operands: Array) -> Array:
        if not any(operand.requires_grad for operand in operands):
            return root
        move = step(root, *operands)
        return root + (move - move.detach()).nan_to_num()

    def on_host(self, function: Callable[..., Any], *arrays: Array) -> Array:
        return _OnHost.apply(functools.partial(super().on_host, function), *map(self.work, arrays))


class _OnHost(torch.autograd.Function):  # type: ignore[misc]
    """An elementwise NumPy function, differentiated by central differences."""

    @staticmethod
    def forward(context: Any, function: Callable[..., Array], *arrays: Array) -> Array:
        context.function = function
        context.save_for_backward(*arrays)
        return function(*arrays)

    @staticmethod
    def backward(context: Any, gradient: Array) -> tuple[Array | None, ...]:
        """Return the gradient in each argument, by central differences."""
        arrays = context.saved_tensors
        gradients = [None]
        for index, array in enumerate(arrays):
            if not context.needs_input_grad[index + 1]:
                gradients.append(None)
                continue
            step = torch.finfo(array.dtype).eps ** (1 / 3) * torch.where(array == 0, 1, array.abs())
            low, high = (
                context.function(*arrays[:index], array + move, *arrays[index + 1 :])
                for move in (-step, step)
            )
            gradients.append((gradient * (high - low) / (2 * step)).sum_to_size(array.shape))
        return tuple(gradients)


@functools.cache
def torch_library(device: Any) -> TorchLibrary:
    return TorchLibrary(xp, device)
