"""Phrases that describe a fitted family."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._qls.levels import Levels
from ..families._family import ArrayFamily
from ..families._transform import LOGARITHM


def span(levels: Levels) -> str:
    return f"{len(set(levels))} levels from {levels[0]:.4g} to {levels[-1]:.4g}"


def familiar_parameters(family: ArrayFamily, values: Sequence[NDArray]) -> list[str]:
    """Return a line on the parameters that textbooks use, from loc, scale and the shapes."""
    with np.errstate(all="ignore"):
        familiar = ", ".join(f"{name} = {v:.6g}" for name, v in family.familiar(*values).items())
    if family.transform is LOGARITHM:
        return ["loc and scale are those of log x" + (f"; for x, {familiar}" if familiar else "")]
    return [familiar] if familiar else []


def bounds(family: ArrayFamily, values: Sequence[NDArray], ends: NDArray) -> list[str]:
    """Return a line on where the fitted law ends, if the estimates gave it an end."""
    low, high = ends
    far = 1e12 * abs(float(values[1])) + abs(float(values[0]))
    phrases = []
    if low > (0 if family.transform.floor == 0 else -far):
        phrases.append(f"below at {low:.6g}")
    if high < (np.inf if family.transform is LOGARITHM else far):
        phrases.append(f"above at {high:.6g}")
    return [f"bounded {' and '.join(phrases)}"] if phrases and not family.is_discrete else []
