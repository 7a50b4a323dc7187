"""Efficiency against maximum likelihood, and the levels that reach a wanted one."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY

from .._common.checks import one_of, probability
from .._data.covariance.ecdf import cell_shares
from .._fit.design import (
    PLAIN,
    coordinates_at,
    curve_on,
    design_at,
    linear_columns,
    shape_columns,
    standard,
    unit_covariance,
    whiten,
)
from .._qls.levels import Levels, LevelsLike, levels
from .._qls.model import Model, model_at
from ..families._lookup import FamilyLike

QUADRATURE_POINTS = 20_001
QUADRATURE_TAILS = (1e-5, 1e-7, 1e-9)


def efficiency(
    family: FamilyLike,
    *,
    levels: LevelsLike = None,
    method: str = "gqls",
    target: str = "both",
    known: Any = None,
    shapes: Mapping[str, float] | None = None,
) -> float:
    """Return the asymptotic efficiency of the estimator against maximum likelihood.

    For m parameters it is ``(det I^-1 / det A S A')^(1/m)``, with I the Fisher information.

    Parameters
    ----------
    target : "both" for all the free parameters, or the name of one
    known : the name of a parameter that is not estimated, or several
    shapes : dict of the true shapes, for a family that has any

    Examples
    --------
    >>> print(f"{qls.efficiency('cauchy'):.3f}")
    0.995
    """
    model, values = model_at(family, levels, method, known, shapes)
    if not model.parameters:
        raise ValueError(f"known={known!r} leaves no parameter to estimate")
    one_of("target", target, ("both", *model.parameters))
    return _efficiency(model, values, target)


def choose_levels(
    family: FamilyLike,
    *,
    efficiency: float = 0.9,
    k: int = 25,
    known: Any = None,
    shapes: Mapping[str, float] | None = None,
) -> Levels:
    """Return the most robust levels at which gQLS reaches ``efficiency``.

    They run from ``a`` to ``1 - a``, with ``a`` a multiple of 0.001. ``known`` and ``shapes``
    are as in `efficiency`.

    >>> qls.choose_levels("logistic", efficiency=0.9)
    levels(a=0.102, b=0.898, k=25)
    """
    wanted = probability("efficiency", efficiency)
    best = 0.0
    model, values = model_at(family, levels(k=k), "gqls", known, shapes)
    for thousandths in range(499, 0, -1):
        candidate = levels(thousandths / 1000, 1 - thousandths / 1000, k)
        reached = _efficiency(replace(model, levels=candidate), values, "both")
        if reached >= wanted:
            return candidate
        best = max(best, reached)
    raise ValueError(
        f"efficiency={efficiency} is out of reach for {model.family.name} with k={k}: "
        f"the most is {best:.4f}. Ask for less, or raise k"
    )


def _efficiency(model: Model, shapes: tuple[float, ...], target: str) -> float:
    information = _information(replace(model, levels=levels(), method="gqls"), shapes)
    irregular = [
        name
        for name, row in zip(model.parameters, np.diag(information), strict=True)
        if math.isnan(row)
    ]
    if irregular:
        raise ValueError(
            f"{model.family.name} has no regular Fisher information for {irregular[0]}, so no "
            f'efficiency is defined while it is estimated; pass known="{irregular[0]}"'
        )
    with np.errstate(all="ignore"):
        ours = unit_covariance(
            NUMPY,
            design_at(NUMPY, model, PLAIN, standard(coordinates_at(NUMPY, model.family, shapes))),
        )
    best = np.linalg.inv(information)
    if target == "both":
        return float(abs(np.linalg.det(best) / np.linalg.det(ours)) ** (1 / len(best)))
    index = model.parameters.index(target)
    return float(best[index, index] / ours[index, index])


@functools.lru_cache(maxsize=64)
def _information(model: Model, shapes: tuple[float, ...]) -> NDArray[np.float64]:
    """Return the information on the free parameters, with NaN on the diagonal if irregular."""
    given = None if shapes else model.family.information()
    if given is not None:
        free = [model.free_loc, model.free_scale]
        return np.array(given, np.float64)[np.ix_(free, free)]
    coarse, middle, fine = (_quadrature(model, shapes, tail) for tail in QUADRATURE_TAILS)
    first = np.diag(middle - coarse)
    second = np.diag(fine - middle)
    diverges = (second > 0.9 * first) & (second > 1e-3 * np.diag(fine))
    return fine + np.diag(np.where(diverges, math.nan, 0))


def _quadrature(model: Model, shapes: tuple[float, ...], tail: float) -> NDArray[np.float64]:
    """As the levels fill (0, 1), ``X' S^-1 X`` tends to the Fisher information."""
    reach = math.log((1 - tail) / tail)
    p = 1 / (1 + np.exp(np.linspace(reach, -reach, QUADRATURE_POINTS)))
    coordinates = coordinates_at(NUMPY, model.family, shapes)
    with np.errstate(all="ignore"):
        curve = curve_on(NUMPY, model, p, cell_shares(np, p), PLAIN, standard(coordinates))
        columns = linear_columns(NUMPY, model, curve) + shape_columns(NUMPY, model, p, coordinates)
        whitened = np.array([whiten(NUMPY, curve, column) for column in columns])
    return whitened @ whitened.T
