"""Why a sample could not be fitted. It travels as data, and becomes a warning at the end."""

from collections.abc import Iterable

import numpy as np

from qls_backends import Array, ArrayLibrary, warn

# Saved fits hold these numbers.
OK, AT_BOUNDARY, HAS_NAN, EMPTY, INFINITE, NOT_POSITIVE, CONSTANT, BAD_SCALE, DIVERGED = range(9)
FEW_BINS, CENSORED = 9, 10

CAUSES = {
    AT_BOUNDARY: "a shape is on the boundary of its range, where standard errors do not hold; "
    "fix it there, or take a simpler family",
    HAS_NAN: 'the data hold NaN or null, so the result is NaN; nan_policy="omit" drops them',
    EMPTY: "no value is left after dropping the missing ones, so the result is NaN",
    INFINITE: "a selected quantile is not finite, so the result is NaN; narrow the levels",
    NOT_POSITIVE: "a selected quantile is not positive, as a log family needs, so the result "
    "is NaN; narrow the levels or take another family",
    CONSTANT: "all selected quantiles are equal, so the result is NaN; widen the levels, "
    "if the sample has more than one value",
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


def causes(lib: ArrayLibrary, status: Array) -> list[str]:
    """Return a sentence for each kind of failure, and none while tracing."""
    if lib.is_traced(status) or not np.count_nonzero(codes := lib.to_host(status)):
        return []
    return [note for code, cause in CAUSES.items() for note in where_it_holds(codes == code, cause)]


def where_it_holds(found: np.ndarray, message: str) -> list[str]:
    """Return the message if it holds for some sample, and say for how many."""
    count = np.count_nonzero(found)
    prefix = f"in {count} of {found.size} samples, " if found.ndim else ""
    return [prefix + message] if count else []


def report(messages: Iterable[str]) -> None:
    """Give one warning that names every cause."""
    if distinct := dict.fromkeys(messages):
        warn(". Also, ".join(distinct))


def concretely(lib: ArrayLibrary, condition: Array) -> bool:
    """Whether the condition is known to hold somewhere. While tracing, nothing is known."""
    if lib.surely_none(condition):
        return False
    found = lib.xp.any(condition)
    return not lib.is_traced(found) and bool(found)
