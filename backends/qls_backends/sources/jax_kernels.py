"""Lets a compiled JAX program hand its own buffers to our kernels, on a CPU or a GPU.

Whether it can is known only when the program is lowered: then the platform shows, the number of
devices, and whether it is for export. So a primitive puts off the choice, and only the way that is
chosen is ever traced.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ..arrays.dispatch import library_of, to_device
from ..kernels.cpu.compiled import call_with_subnormals
from ..runtime.types import Array
from .gpus import can_use_cuda
from .memory import memory_source
from .native import native_source
from .source import Source


class Question(NamedTuple):
    """About the samples along one axis of an array. Tables have the batch's axes, and one more."""

    of_source: Callable[..., tuple[Array, ...]]  # It takes a source, and the tables on the host.
    by_xla: Callable[..., tuple[Array, ...]]  # It takes the samples on a last axis, and the tables.
    answers: tuple[tuple[tuple[int, ...], Any], ...]  # Each one's shape for a sample, and its type.
    axis: int  # From the end, since vmap adds axes at the start.


def ask(question: Question, x: Array, *tables: Array) -> tuple[Array, ...]:
    aligned = (jnp.expand_dims(table, range(x.ndim - table.ndim)) for table in tables)
    return tuple(_ask.bind(x, *aligned, question=question))


def _answers(x: Any, *tables: Any, question: Question) -> list[Any]:
    other_axes = np.delete(x.shape, question.axis).tolist()
    batch = np.broadcast_shapes(other_axes, *(table.shape[:-1] for table in tables))
    return [jax.core.ShapedArray((*batch, *shape), dtype) for shape, dtype in question.answers]


def _mapped(arrays: Any, axes: Any, question: Question) -> tuple[Any, list[int]]:
    pairs = zip(arrays, axes, strict=True)
    fronted = (
        operand[None] if axis is None else jnp.moveaxis(operand, axis, 0) for operand, axis in pairs
    )
    return _ask.bind(*fronted, question=question), [0] * len(question.answers)


def _lowered(context: Any, *arrays: Any, question: Question) -> Any:
    """A callback would gather a sharded array, and could not be saved."""
    module = context.module_context
    platforms = tuple(module.platforms)
    is_alone = getattr(module.axis_context, "num_devices", None) == 1
    has_no_device = type(module.backend).__name__.startswith("CompileOnly")
    way = partial(_by_xla, question)
    if is_alone and not module.lowering_parameters.for_export:
        answers = tuple(context.avals_out)
        if platforms == ("cpu",):
            way = buffer_callback(partial(_fill_on_host, question), answers)
        elif platforms == ("cuda",) and cuda_is_ready(context.avals_in[0].dtype, has_no_device):
            way = buffer_callback(partial(_fill_on_device, question), answers)
    earlier = len(module.host_callbacks)
    lowered = mlir.lower_fun(way, multiple_results=True)(context, *arrays)
    if has_no_device:
        del module.host_callbacks[earlier:]  # A compiler without a device refuses to be given them.
    return lowered


def cuda_is_ready(dtype: np.dtype, has_no_device: bool = False) -> bool:
    """Try the kernels now. Once the program is compiled, the way through XLA is closed."""
    if not can_use_cuda(else_sorted=False):
        return False
    from ..kernels.cuda.readiness import ready_module

    return has_no_device or ready_module(dtype) is not None


def _by_xla(question: Question, x: Array, *tables: Array) -> tuple[Array, ...]:
    answers = question.by_xla(jnp.moveaxis(x, question.axis, -1), *tables)
    shapes = (answer_shape.shape for answer_shape in _answers(x, *tables, question=question))
    return tuple(map(jnp.broadcast_to, answers, shapes))


def _fill_on_host(question: Question, context: Any, outputs: Any, *buffers: Any) -> None:
    arrays = (list(map(np.asarray, part)) for part in (outputs, buffers))
    call_with_subnormals(partial(_fill, question, memory_source, *arrays))


def _fill_on_device(question: Question, context: Any, outputs: Any, *buffers: Any) -> None:
    """Our launches go on XLA's stream, so they keep their place in the program."""
    import cupy

    device = cupy.cuda.Device(buffers[0].__dlpack_device__()[1])
    with device, _stream_at(context.stream):
        outputs, inputs = (list(map(cupy.from_dlpack, part)) for part in (outputs, buffers))
        _fill(question, partial(native_source, library_of(inputs[0])), outputs, inputs)


def _stream_at(address: int) -> Any:
    import cupy

    if hasattr(cupy.cuda.Stream, "from_external"):
        return cupy.cuda.Stream.from_external(_Stream(address))
    return cupy.cuda.ExternalStream(address)  # Before CuPy 14.


class _Stream(NamedTuple):
    address: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.address


def _fill(
    question: Question, source_of: Callable[..., Source], outputs: list[Array], inputs: list[Array]
) -> None:
    library = library_of(inputs[0])
    x, *tables = inputs
    batch = outputs[0].shape[: x.ndim - 1]
    rows = library.xp.moveaxis(x, question.axis, -1)
    source = source_of(library.xp.broadcast_to(rows, (*batch, rows.shape[-1])), (len(batch),))
    answers = question.of_source(source, *map(library.to_host, tables))
    for output, answer in zip(outputs, answers, strict=True):
        output[...] = to_device(answer, library, output.dtype)


_ask = Primitive("qls_ask")
_ask.multiple_results = True
_ask.def_abstract_eval(_answers)
_ask.def_impl(lambda *arrays, question: _by_xla(question, *arrays))  # Only with jit disabled.
batching.primitive_batchers[_ask] = _mapped
mlir.register_lowering(_ask, _lowered)
