"""Columns that run in time: their dates, log returns, and the peaks of storms."""

import re
from contextlib import suppress
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from qls_backends import Table, warn

DATE_NAMES = re.compile(r"date|time|day|datum|fecha", re.IGNORECASE)
YEAR_NAMES = re.compile(r"(\w+[ _]?)?year|yr|jahr|année|año", re.IGNORECASE)
DATE_FORMATS = ["%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y"]
DATE_FORMATS += ["%b %d %Y", "%d %b %Y", "%d %b %y", "%B %d %Y", "%d %B %Y", "%Y %m", "%Y"]
EXAMINED = 200
YEAR = 365.25


def date_column(table: Table) -> list[int]:
    """Return the position of the column of dates, or else of years, if there is one."""
    dates = [
        at
        for at, name in enumerate(table.names)
        if DATE_NAMES.search(name) and at not in table.numeric
    ]
    return (dates or [at for at, name in enumerate(table.names) if YEAR_NAMES.fullmatch(name)])[:1]


def log_returns(prices: NDArray, codes: NDArray, dates: NDArray | None) -> tuple[NDArray, NDArray]:
    """Return the returns within each group, forward in time, and the rows where they end."""
    if np.any(prices <= 0):
        first = prices[prices <= 0][0]
        raise ValueError(f"--returns needs positive prices, but the column holds {first:g}")
    order = np.arange(len(prices))
    # Most steps go the same way whether a day or a month comes first.
    if (
        dates is not None
        and np.sign(np.diff(_days(dates[codes == codes[0]][:EXAMINED])[0])).sum() < 0
    ):
        warn("the dates run from newest to oldest, so the returns are taken in the other direction")
        order = order[::-1]
    order = order[np.argsort(codes[order], kind="stable")]
    is_within = np.diff(codes[order]) == 0
    return np.diff(np.log(prices[order].astype(np.float64)), axis=0)[is_within], order[1:][
        is_within
    ]


def storm_peaks(values: NDArray, codes: NDArray, apart: int) -> NDArray[np.intp]:
    """Return the rows of each group's highest values that are at least so many rows apart."""
    from scipy.signal import find_peaks

    if values.ndim > 1 or apart < 1:
        raise ValueError("--storms takes one column, and a number of rows above zero")
    groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    padded = (
        np.pad(np.nan_to_num(values[rows], nan=-np.inf), 1, constant_values=-np.inf)
        for rows in groups
    )
    return np.concatenate(
        [
            rows[find_peaks(own, distance=apart)[0] - 1]
            for rows, own in zip(groups, padded, strict=True)
        ]
    )


def years_spanned(dates: NDArray, codes: NDArray) -> NDArray[np.float64]:
    """Return the length of each group's record. Each date stands for one step of it."""
    spans = []
    for own in np.split(dates[np.argsort(codes, kind="stable")], np.bincount(codes).cumsum()[:-1]):
        days, step = _days(own[np.unique(np.linspace(0, len(own) - 1, 100 * EXAMINED).astype(int))])
        if not days.size or not (np.ptp(days) or step):
            raise ValueError("the dates cannot be read, or span no time; pass --per-period")
        spans.append((np.ptp(days) + (step or np.ptp(days) / (np.unique(days).size - 1))) / YEAR)
    return np.array(spans)


def _days(dates: NDArray) -> tuple[NDArray[np.float64], float]:
    """Return the dates as numbers of days, and the length of one if they are whole years."""
    fields = [
        own
        for date in dates
        if (own := re.findall(r"\d+|[A-Za-z]{3,}", str(date).removesuffix(".0")))
    ]
    fields = [own for own in fields if own[0] not in ("None", "nan", "NaT")]
    for form in DATE_FORMATS:
        with suppress(ValueError):
            days = [datetime.strptime(" ".join(own[:3]), form).toordinal() for own in fields]
            clocks = ([*filter(str.isdecimal, own[3:6]), 0, 0, 0] for own in fields)
            times = [
                (int(hour) + int(minute) / 60 + int(second) / 3600) / 24
                for hour, minute, second, *_ in clocks
            ]
            return np.add(days, times), YEAR * (form == "%Y")
    return np.empty(0), 0.0
