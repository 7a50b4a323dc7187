"""The influence function of a family's estimator."""

from collections.abc import Mapping
from typing import Any

from qls_backends.arrays.dispatch import on_its_device, open_sample
from qls_backends.query import Array
from qls_backends.runtime.bound import bind

from .._estimate import inference
from .._estimate.design import coordinates_at
from .._estimate.model import model_at
from .._estimate.solve import Estimate


@on_its_device
def influence(
    x: Any,
    family: Any = "normal",
    *,
    levels: Any = None,
    method: str = "gqls",
    known: Any = None,
    shapes: Mapping[str, float] | None = None,
) -> Array:
    """Return the influence function at loc 0 and scale 1, with the parameters on a last axis.

    ``IF(x) = A v`` with ``v_i = (p_i - [x <= z_i]) / f_i``: a bounded step function. ``known``
    names the parameters that are not estimated, and ``shapes`` gives the true shapes.

    >>> qls.influence([3.0, 1e9], "normal").round(2)
    array([[2.1 , 2.01],
           [2.1 , 2.01]])
    """
    model, values = model_at(family, levels, method, known, shapes)
    ops, x = open_sample(x)
    if not hasattr(x, "dtype"):
        raise TypeError(f"x must be an array in memory, as the result is as large; got {x!r}")
    standard = Estimate(
        ops.work([0.0]), ops.work([1.0]), coordinates_at(ops, model.family, values), None
    )
    dtype = ops.result_dtype(x.dtype)
    return ops.output(ops.call(bind(inference.influence, ops, model), standard, ops.work(x)), dtype)
