"""The asymptotic efficiency against maximum likelihood (the paper, section 3 and table 3.2)."""

import functools
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY

from .estimator import (
    StandardQuantiles,
    cell_shares,
    constant_design,
    design_of,
    linear_columns,
    standard_quantiles,
    whiten,
)
from .influence import asymptotic_covariance
from .levels import DEFAULT_LEVELS
from .model import Model, coordinates_at
from .shapes import shape_columns

QUADRATURE_POINTS = 20_001
QUADRATURE_TAILS = (1e-5, 1e-7, 1e-9)


def relative_efficiency(model: Model, shapes: tuple[float, ...], target: str) -> float:
    """Return ``(det I^-1 / det A S A')^(1/m)``, with I the Fisher information.

    For the one parameter j that ``target`` names, it is ``(I^-1)_jj / (A S A')_jj``.
    """
    information = fisher_information(replace(model, levels=DEFAULT_LEVELS, method="gqls"), shapes)
    for name, diagonal in zip(model.parameters, np.diag(information), strict=True):
        if math.isnan(diagonal):
            raise ValueError(
                f"{model.family.name} has no regular Fisher information for {name}, so no "
                f'efficiency is defined while it is estimated; pass known="{name}"'
            )
    with np.errstate(all="ignore"):
        if shapes:
            curve, columns = _columns_at(model, shapes, np.array(model.levels))
            design = design_of(NUMPY, model.method, curve, columns)
        else:
            design = constant_design(model)
        ours = asymptotic_covariance(NUMPY, design)
    best = np.linalg.inv(information)
    if target == "both":
        return float(abs(np.linalg.det(best) / np.linalg.det(ours)) ** (1 / len(best)))
    index = model.parameters.index(target)
    return float(best[index, index] / ours[index, index])


@functools.lru_cache(maxsize=64)
def fisher_information(model: Model, shapes: tuple[float, ...]) -> NDArray[np.float64]:
    """Return I at unit scale, as (m, m). An irregular parameter has NaN on the diagonal."""
    closed_form = None if shapes else model.family.information()
    if closed_form is not None:
        free = [model.free_loc, model.free_scale]
        return np.array(closed_form, np.float64)[np.ix_(free, free)]
    coarse, middle, fine = (_quadrature(model, shapes, tail) for tail in QUADRATURE_TAILS)
    first_gain = np.diag(middle - coarse)
    second_gain = np.diag(fine - middle)
    diverges = (second_gain > 0.9 * first_gain) & (second_gain > 1e-3 * np.diag(fine))
    return fine + np.diag(np.where(diverges, math.nan, 0))


def _quadrature(model: Model, shapes: tuple[float, ...], tail: float) -> NDArray[np.float64]:
    """Return ``X' S^-1 X`` on levels out to ``tail``. As they fill (0, 1), it tends to I."""
    reach = math.log((1 - tail) / tail)
    p = 1 / (1 + np.exp(np.linspace(reach, -reach, QUADRATURE_POINTS)))
    with np.errstate(all="ignore"):
        curve, columns = _columns_at(model, shapes, p)
        whitened = np.array([whiten(NUMPY, curve, column) for column in columns])
    return whitened @ whitened.T


def _columns_at(
    model: Model, shapes: tuple[float, ...], p: NDArray
) -> tuple[StandardQuantiles, list[NDArray]]:
    """Return the standard law at ``p``, and the columns of X."""
    coordinates = coordinates_at(NUMPY, model.family, shapes)
    curve = standard_quantiles(NUMPY, model.family, coordinates, p, cell_shares(np, p))
    columns = linear_columns(NUMPY, model, curve) + shape_columns(NUMPY, model, p, coordinates)
    return curve, columns
