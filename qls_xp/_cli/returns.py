"""Log returns of prices, forward in time whichever way the rows run."""

import re
from contextlib import suppress
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from qls_backends import Table, warn

DATE_NAMES = re.compile(r"date|time|day|datum|fecha", re.IGNORECASE)
DATE_FORMATS = ["%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y"]
DATE_FORMATS += ["%b %d %Y", "%d %b %Y", "%d %b %y", "%B %d %Y", "%d %B %Y"]
EXAMINED = 200


def date_column(table: Table) -> list[int]:
    """Return the position of the column of dates, if there is one."""
    named = [at for at, name in enumerate(table.names) if DATE_NAMES.search(name)]
    return [at for at in named if at not in table.numeric][:1]


def log_returns(
    prices: NDArray, codes: NDArray | None, dates: NDArray | None
) -> tuple[NDArray, NDArray | None]:
    """Return the returns within each group, and their groups."""
    if np.any(prices <= 0):
        first = prices[prices <= 0][0]
        raise ValueError(f"--returns needs positive prices, but the column holds {first:g}")
    groups = np.zeros(len(prices), np.int32) if codes is None else codes
    order = np.arange(len(prices))
    if dates is not None and _is_newest_first(dates[groups == groups[0]][:EXAMINED]):
        warn("the dates run from newest to oldest, so the returns are taken in the other direction")
        order = order[::-1]
    order = order[np.argsort(groups[order], kind="stable")]
    is_within = np.diff(groups[order]) == 0
    returns = np.diff(np.log(prices[order].astype(np.float64)), axis=0)[is_within]
    return returns, None if codes is None else codes[order][1:][is_within]


def _is_newest_first(dates: NDArray) -> bool:
    """Most steps go the same way whether a day or a month comes first."""
    fields = [re.findall(r"\d+|[A-Za-z]{3,}", str(date)) for date in dates if date is not None]
    for form in DATE_FORMATS:
        with suppress(ValueError):
            days = [datetime.strptime(" ".join(own[:3]), form).toordinal() for own in fields]
            if np.any(np.diff(days)):
                return bool(np.sign(np.diff(days)).sum() < 0)
            return bool(fields) and fields[0][3:] > fields[-1][3:]  # Times of one day.
    return False
