"""Tukey's fences, and levels that clear the outliers beyond them."""

import math
from dataclasses import field

from qls_backends import NUMPY, STATIC, Data, Record, on_its_device, to_device

from .._common.saved import saved_as
from .._qls.levels import DEFAULT_LEVELS, Levels, levels
from .reader import Reader
from .summary import Layout, QuantileRequest

QUARTILES = levels(0.25, 0.75, 2)
FENCE = 1.5


@saved_as("outlier screen")
class OutlierScreen(Record):
    """The result of `screen_outliers`. The counts are of values strictly beyond a fence."""

    lower_fence: float
    upper_fence: float
    n_below: int
    n_above: int
    n: int
    levels: Levels = field(metadata=STATIC)


@on_its_device
def screen_outliers(x: Data) -> OutlierScreen:
    """Count the values beyond Tukey's fences, 1.5 interquartile ranges outside the quartiles.

    The result's ``levels`` are the default ones, with each end moved inward to the next whole
    percent past its outliers if need be.

    Parameters
    ----------
    x : anything that `fit` takes
        It is taken as one sample, without its NaNs.

    Returns
    -------
    result
        With the two fences, the counts beyond them, ``n`` and ``levels``.

    References
    ----------
    J. W. Tukey, Exploratory Data Analysis, 1977.

    Examples
    --------
    >>> x = np.concatenate([np.linspace(0, 1, 880), np.full(120, 50.0)])
    >>> screen = qls.screen_outliers(x)
    >>> screen.n_above, screen.levels
    (120, levels(a=0.05, b=0.87, k=25))
    """
    reader = Reader(x, Layout(None, nan_policy="omit"))
    summary = reader.summary(QuantileRequest(QUARTILES, QUARTILES))
    first, third = to_device(summary.y, NUMPY).tolist()
    n = summary.n
    if not math.isfinite(third - first):
        raise ValueError(f"x has quartiles {first} and {third}, and fences need finite ones")
    low = first - FENCE * (third - first)
    high = third + FENCE * (third - first)
    counts = reader.beyond(summary, summary.lib.work([low]), summary.lib.work([high]))
    below, above = (round(to_device(count, NUMPY).item()) for count in counts)
    a = max(DEFAULT_LEVELS[0], _percent_past(below, n))
    b = min(DEFAULT_LEVELS[-1], 1 - _percent_past(above, n))
    return OutlierScreen(low, high, below, above, n, levels(a, b))


def _percent_past(count: int, n: int) -> float:
    return (100 * count // n + 1) / 100
