"""Why a sample could not be fitted. It travels as a number, so that it works under ``jit``."""

import numpy as np

from qls_backends import Array, ArrayLibrary

from .. import warnings
from .diagnostic import Diagnostics, diagnose

# Saved fits hold these numbers.
OK, AT_BOUNDARY, HAS_NAN, EMPTY, INFINITE, NOT_POSITIVE, CONSTANT, BAD_SCALE, DIVERGED = range(9)
FEW_BINS = 9
CENSORED = 10

KINDS = {
    AT_BOUNDARY: warnings.BoundaryWarning,
    HAS_NAN: warnings.MissingWarning,
    EMPTY: warnings.EmptyWarning,
    INFINITE: warnings.InfiniteWarning,
    NOT_POSITIVE: warnings.NotPositiveWarning,
    CONSTANT: warnings.ConstantWarning,
    BAD_SCALE: warnings.BadScaleWarning,
    DIVERGED: warnings.DivergedWarning,
    FEW_BINS: warnings.FewBinsWarning,
    CENSORED: warnings.CensoredWarning,
}
CAUSES = {
    AT_BOUNDARY: "a shape is on the boundary of its range, where standard errors do not hold; "
    "fix it there, or take a simpler family",
    HAS_NAN: 'the data hold NaN or null, so the result is NaN; nan_policy="omit" drops them',
    EMPTY: "no value is left after dropping the missing ones, so the result is NaN",
    INFINITE: "a selected quantile is not finite, so the result is NaN; narrow the levels",
    NOT_POSITIVE: "a selected quantile is not positive, as a log family needs, so the result "
    "is NaN; narrow the levels or take another family",
    CONSTANT: "all selected quantiles are equal, or fewer differ than there are parameters, so the "
    "result is NaN; widen the levels if the sample has more values, or fix a parameter",
    BAD_SCALE: "the scale is not a positive finite number, so the result is NaN; "
    "check any fixed parameter against the data",
    DIVERGED: "the search for the parameters did not converge, so the result is NaN; "
    "the family may not suit the data, or too many parameters are free",
    FEW_BINS: "too few bins, or too few distinct values, are occupied to settle the parameters, "
    "so the result is NaN; record the data more finely, or fix a parameter",
    CENSORED: "a level lies among the censored values, so the result is NaN; leave levels out, "
    "or move them into the uncensored range",
}


def flag(lib: ArrayLibrary, status: Array, failed: Array, cause: int) -> Array:
    """Record ``cause`` where ``failed``, unless an earlier failure explains it."""
    if lib.surely_none(failed):
        return status
    return lib.xp.where(failed & (status <= AT_BOUNDARY), cause, status)


def causes(lib: ArrayLibrary, status: Array) -> Diagnostics:
    """Return a diagnostic for each kind of failure, and none while tracing."""
    if lib.is_traced(status) or not np.count_nonzero(codes := lib.to_host(status)):
        return ()
    return sum((diagnose(KINDS[code], codes == code, text) for code, text in CAUSES.items()), ())


def known(lib: ArrayLibrary, condition: Array) -> np.ndarray:
    """Return a condition on the host. While tracing, it is taken to be false."""
    return np.array(False) if lib.is_traced(condition) else lib.to_host(condition)


def any_if_concrete(lib: ArrayLibrary, condition: Array) -> bool:
    """Whether the condition is known to hold somewhere. While tracing, nothing is known."""
    if lib.surely_none(condition):
        return False
    holds = lib.xp.any(condition)
    return not lib.is_traced(holds) and bool(holds)
