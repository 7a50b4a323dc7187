"""Numbers that stand for a missing value."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..runtime.cures import Cure
from ..runtime.errors import warn
from ..runtime.text import quoted

# Such as -9999, -99.99, 999.9, -9998, 1e+20, and the ends of 16-bit integers.
_USUAL_CODE = re.compile(r"-?(9{2,}(\.9+)?|9{3,}[08]|9\.9\d*e\+\d+|1e\+[23]\d|3276[78]|65535)")


def without_codes(values: NDArray, codes: Sequence[float]) -> NDArray:
    """Return the values with NaN for those that stand for a missing one."""
    if not codes:
        return values
    values = values if values.dtype.kind == "f" else values.astype(np.float64)
    return np.where(np.isin(values, np.array(codes, values.dtype)), np.nan, values)


def warn_of_codes(values: NDArray, name: str) -> None:
    """A repeated value, far from all the rest, is probably a code for a missing one."""
    is_finite = np.isfinite(values)
    values = values if is_finite.all() else values[is_finite]
    for code in {values.min(), values.max()} if values.size else ():
        repeats = np.count_nonzero(values == code)
        is_usual = _USUAL_CODE.fullmatch(f"{code:.7g}")
        if repeats < (1 if is_usual and code < 0 else 2) or values.size - repeats < 3:
            continue
        rest = values[values != code]
        low, first, third, high = np.quantile(rest[:: rest.size // 10_000 + 1], [0, 0.25, 0.75, 1])
        gap = max(rest.min() - code, code - rest.max())
        if is_usual:
            is_far = gap > 3 * (third - first) > 0 or code < 0 <= low
        else:
            is_far = repeats > 2 and code != 0 and gap > 10 * (high - low) > 0
        if is_far:
            times = "once" if repeats == 1 else f"{repeats:,} times"
            warn(
                f"column {quoted(name)} holds {code:g} {times}, far from the rest; "
                f"if that is a code for a missing value, pass {Cure('missing', float(code))}"
            )
