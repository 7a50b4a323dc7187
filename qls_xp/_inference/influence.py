"""The influence function of a family's estimator."""

from collections.abc import Mapping
from typing import Any

from qls_backends import Array, Data, as_array, bind, on_its_device

from .._fit import uncertainty
from .._fit.design import PLAIN
from .._fit.solve import WorkingFit
from .._qls.levels import LevelsLike
from .._qls.model import Estimate, Method, coordinates_at, model_at
from ..families._lookup import FamilyLike


@on_its_device
def influence(
    x: Data,
    family: FamilyLike = "normal",
    *,
    levels: LevelsLike = None,
    method: Method = "gqls",
    known: Any = None,
    shapes: Mapping[str, float] | None = None,
) -> Array:
    """Return the influence function at loc 0 and scale 1, with the parameters on a last axis.

    ``IF(x) = A v`` with ``v_i = (p_i - [x <= z_i]) / f_i``: a bounded step function.

    Parameters
    ----------
    x : array
        Where a value is added.
    family, levels, method
        As in `fit`.
    known : str or sequence of str
        The parameters that are not estimated.
    shapes : dict, optional
        The true shapes, for a family that has any.

    Returns
    -------
    array
        In the library of ``x``.

    References
    ----------
    M. Adjieteh and V. Brazauskas, "Quantile Least Squares: A Flexible Approach for Robust
    Estimation and Validation of Location-Scale Families", Statistics and Computing, 2025.

    Examples
    --------
    >>> qls.influence([3.0, 1e9], "normal").round(2)
    array([[2.1 , 2.01],
           [2.1 , 2.01]])
    """
    model, values = model_at(family, levels, method, known, shapes)
    lib, x = as_array(x)
    standard = Estimate(
        lib.work([0.0]), lib.work([1.0]), coordinates_at(lib, model.family, values), None
    )
    dtype = lib.result_dtype(x.dtype)
    return lib.output(
        lib.call(bind(uncertainty.influence, lib), WorkingFit(model, standard, PLAIN), lib.work(x)),
        dtype,
    )
