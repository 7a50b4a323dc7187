"""Why a sample could not be fitted. It travels as data, and becomes a warning at the end."""

from collections.abc import Iterable

import numpy as np

from qls_backends.arrays.base import Backend
from qls_backends.query import Array
from qls_backends.runtime.errors import warn

OK, AT_BOUNDARY, HAS_NAN, EMPTY, INFINITE, NOT_POSITIVE, CONSTANT, BAD_SCALE, DIVERGED = range(9)

CAUSES = {
    AT_BOUNDARY: "a shape is on the boundary of its range, where standard errors do not hold; "
    "fix it there, or take a simpler family",
    HAS_NAN: 'the data hold NaN or null, so the result is NaN; nan_policy="omit" drops them',
    EMPTY: "no value is left after dropping the missing ones, so the result is NaN",
    INFINITE: "a selected quantile is not finite, so the result is NaN; narrow the levels",
    NOT_POSITIVE: "a selected quantile is not positive, as a log family needs, so the result "
    "is NaN; narrow the levels or take another family",
    CONSTANT: "all selected quantiles are equal, so the result is NaN; widen the levels",
    BAD_SCALE: "the scale is not a positive finite number, so the result is NaN; "
    "check any fixed parameter against the data",
    DIVERGED: "the search for the shapes did not converge, so the result is NaN; "
    "the family may not suit the data, or too many parameters are free",
}


def flag(ops: Backend, status: Array, failed: Array, cause: int) -> Array:
    """Record ``cause`` where ``failed``, unless an earlier failure explains it."""
    if ops.surely_none(failed):
        return status
    return ops.xp.where(failed & (status <= AT_BOUNDARY), cause, status)


def causes(ops: Backend, status: Array) -> list[str]:
    """Return a sentence for each kind of failure, and none while tracing."""
    if ops.is_traced(status) or not np.count_nonzero(codes := ops.to_host(status)):
        return []
    return [
        (f"in {count} of {codes.size} samples, " if codes.ndim else "") + CAUSES[code]
        for code, count in zip(*np.unique(codes[codes != OK], return_counts=True), strict=True)
    ]


def report(messages: Iterable[str]) -> None:
    """Give one warning that names every cause."""
    if distinct := dict.fromkeys(messages):
        warn(". Also, ".join(distinct))


def concretely(ops: Backend, condition: Array) -> bool:
    """Whether the condition is known to hold somewhere. While tracing, nothing is known."""
    found = ops.xp.any(condition)
    return not ops.is_traced(found) and bool(found)
