"""Efficiency against maximum likelihood, and the levels that reach a wanted one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._common.checks import one_of, probability
from .._qls.efficiency import relative_efficiency
from .._qls.levels import Levels, LevelsLike, levels
from .._qls.model import Method, model_at
from ..families._lookup import FamilyLike


def efficiency(
    family: FamilyLike,
    *,
    levels: LevelsLike = None,
    method: Method = "gqls",
    target: str = "both",
    known: Any = None,
    shapes: Mapping[str, float] | None = None,
) -> float:
    """Return the asymptotic efficiency of the estimator against maximum likelihood.

    For m parameters it is ``(det I^-1 / det A S A')^(1/m)``, with I the Fisher information.

    Parameters
    ----------
    family, levels, method
        As in `fit`.
    target : "both" for all the free parameters, or the name of one
    known : the name of a parameter that is not estimated, or several
    shapes : dict of the true shapes, for a family that has any

    Returns
    -------
    float

    References
    ----------
    M. Adjieteh and V. Brazauskas, "Quantile Least Squares: A Flexible Approach for Robust
    Estimation and Validation of Location-Scale Families", Statistics and Computing, 2025.

    Examples
    --------
    >>> print(f"{qls.efficiency('cauchy'):.3f}")
    0.995
    """
    model, values = model_at(family, levels, method, known, shapes)
    if not model.parameters:
        raise ValueError(f"known={known!r} leaves no parameter to estimate")
    one_of("target", target, ("both", *model.parameters))
    return relative_efficiency(model, values, target)


def choose_levels(
    family: FamilyLike,
    *,
    efficiency: float = 0.9,
    k: int = 25,
    known: Any = None,
    shapes: Mapping[str, float] | None = None,
) -> Levels:
    """Return the most robust levels at which gQLS reaches ``efficiency``.

    They run from ``a`` to ``1 - a``, with ``a`` a multiple of 0.001.

    Parameters
    ----------
    family
        As in `fit`.
    efficiency : float
        The least efficiency against maximum likelihood that will do.
    k : int
        The number of levels.
    known : str or sequence of str
        The parameters that are not estimated.
    shapes : dict, optional
        The true shapes, for a family that has any.

    Returns
    -------
    Levels

    Examples
    --------
    >>> qls.choose_levels("logistic", efficiency=0.9)
    levels(a=0.102, b=0.898, k=25)
    """
    wanted = probability("efficiency", efficiency)
    best = 0.0
    model, values = model_at(family, levels(k=k), "gqls", known, shapes)
    for thousandths in range(499, 0, -1):
        candidate = levels(thousandths / 1000, 1 - thousandths / 1000, k)
        reached = relative_efficiency(replace(model, levels=candidate), values, "both")
        if reached >= wanted:
            return candidate
        best = max(best, reached)
    raise ValueError(
        f"efficiency={efficiency} is out of reach for {model.family.name} with k={k}: "
        f"the most is {best:.4f}. Ask for less, or raise k"
    )
