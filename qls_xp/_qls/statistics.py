"""The tests of fit (the paper, section 3).

    W = n r' S^-1 r / scale^2,    r = Y - X beta,    with beta from gQLS

In sample, r and S are at the levels of the fit, and W is about chi-square with k - m degrees of
freedom. W_out is the same form at other levels, with the same beta. Its null is always simulated.
"""

import math
from typing import NamedTuple

from qls_backends import Array, ArrayLibrary

from .._common.saved import saved_as


@saved_as("null")
class Null(NamedTuple):
    """Replicates on the last axis: for each sample, for all, or for each class of ``members``."""

    replicates: Array
    members: Array = None


def w_statistic(lib: ArrayLibrary, n: Array, whitened: Array) -> Array:
    """Return W or W_out, as (...), from ``whiten(r) / scale`` at that statistic's levels."""
    return n * lib.dot(whitened, whitened)[..., 0]


def chi_square_pvalue(lib: ArrayLibrary, w: Array, freedom: Array) -> Array:
    """Return the in-sample p-value of a large sample, with ``freedom = k - m``."""
    return lib.special("gammaincc", freedom / 2, w / 2)


def simulated_pvalue(lib: ArrayLibrary, observed: Array, null: Null) -> Array:
    """Return ``(count + 1) / (B + 1)``, where ``count`` of B replicates reach ``observed``.

    The paper has ``count / B``. This form is SciPy's, and is never zero. Failed replicates do not
    count.
    """
    xp = lib.xp
    replicates, members = null
    failed = xp.isnan(replicates)
    size = replicates.shape[-1]
    valid = xp.count_nonzero(~failed, axis=-1)
    if members is None and replicates.ndim > observed.ndim:
        as_extreme = xp.count_nonzero(replicates >= observed[..., None], axis=-1)
    else:  # Samples share replicates, so search them.
        ordered = xp.reshape(xp.sort(xp.where(failed, -math.inf, replicates), axis=-1), (-1,))
        flat = xp.reshape(observed, (-1,))
        rows = (
            xp.zeros_like(flat, dtype=valid.dtype)
            if members is None
            else xp.reshape(xp.astype(members, valid.dtype), (-1,))
        )
        below = xp.zeros_like(rows)
        for bit in reversed(range(size.bit_length())):
            trial = below + (1 << bit)
            entries = xp.take(ordered, rows * size + xp.where(trial <= size, trial, size) - 1)
            below = xp.where((trial <= size) & (entries < flat), trial, below)
        as_extreme = xp.reshape(size - below, observed.shape)
        valid = xp.reshape(xp.take(xp.reshape(valid, (-1,)), rows), observed.shape)
    pvalue = (xp.astype(as_extreme, observed.dtype) + 1) / (xp.astype(valid, observed.dtype) + 1)
    return xp.where(xp.isnan(observed), math.nan, pvalue)
