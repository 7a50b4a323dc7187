"""The influence function of the estimators (the paper, section 3).

    IF(x) = scale A v,    v_i = (p_i - [x <= loc + scale z_i]) / f_i

It is a step function with one value in each of the k + 1 cells. Its mean is zero, and its
covariance is ``scale^2 A S A'``, which is n times that of the estimate.
"""

from qls_backends import Array, ArrayLibrary, Namespace

from .estimator import Design


def influence_jumps(lib: ArrayLibrary, design: Design) -> Array:
    """Return ``A_ji / f_i``, the jump of parameter j's influence at level i, as (..., k, m)."""
    if not design.weights:
        return design.curve.density[..., None][..., :0]
    return lib.xp.stack([row / design.curve.density for row in design.weights], axis=-1)


def cell_effects(xp: Namespace, jumps: Array, p: Array) -> Array:
    """Return the step function of mean zero with those jumps, as (..., k + 1, m)."""
    lowest = xp.sum(jumps * (p[..., None] - 1), axis=-2, keepdims=True)
    return lowest + xp.cumulative_sum(jumps, axis=-2, include_initial=True)


def influence_steps(lib: ArrayLibrary, design: Design) -> Array:
    """Return ``A v`` in each cell, as (..., k + 1, m)."""
    return cell_effects(lib.xp, influence_jumps(lib, design), design.curve.p)


def asymptotic_covariance(lib: ArrayLibrary, design: Design) -> Array:
    """Return ``A S A'``, as (..., m, m)."""
    terms = influence_steps(lib, design) * design.curve.root_gaps[..., None]
    return lib.xp.sum(terms[..., :, None] * terms[..., None, :], axis=-3)
