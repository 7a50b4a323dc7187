"""Why a sample could not be fitted. It travels as data, and becomes a warning at the end."""

from collections.abc import Iterable

import numpy as np

from qls_backends.base import Backend
from qls_backends.errors import warn
from qls_backends.query import Array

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
    return ops.xp.where(failed & (status <= AT_BOUNDARY), cause, status)


def report(ops: Backend, status: Array, notes: Iterable[str] = ()) -> None:
    """Give one warning that names every cause."""
    messages = []
    if not ops.is_traced(status) and (codes := ops.to_host(status)).any():
        for code, count in zip(*np.unique(codes[codes != OK], return_counts=True), strict=True):
            where = f"in {count} of {codes.size} samples, " if codes.ndim else ""
            messages.append(where + CAUSES[code])
    if messages := [*messages, *notes]:
        warn(". Also, ".join(messages))
