"""Finds a table's dates, and works out how long its record is."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qls_backends import Table, warn

DATE_NAMES = re.compile(r"date|time|day|datum|fecha", re.IGNORECASE)
YEAR_NAMES = re.compile(r"(\w+[ _]?)?year|yr|jahr|année|año", re.IGNORECASE)
DATE_FORMATS = ["%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%b %d %Y", "%d %b %Y"]
DATE_FORMATS += ["%d %b %y", "%B %d %Y", "%d %B %Y", "%Y %b %d", "%Y %m", "%b %Y", "%Y"]
COMPACT = re.compile(
    r"(1[789]\d\d|2[01]\d\d)(0[1-9]|1[0-2])([0-3]\d)?(?:T?([0-2]\d)([0-5]\d)?(?:[0-5]\d)?)?"
)
EXAMINED = 200
YEAR = 365.25


def date_column(table: Table, taken: Sequence[int]) -> list[int]:
    """Return the position of a column that holds dates, or else years, if there is one.

    Numbers count as dates only if their heading says so, or if they run in order.
    """
    candidates = []
    for place, cells in enumerate(table.preview(EXAMINED)):
        name = table.names[place]
        days = np.empty(0) if place in taken else days_of(cells)
        days = days if days.size >= len(cells) / 2 else np.empty(0)
        is_named = bool(DATE_NAMES.search(name) or YEAR_NAMES.fullmatch(name))
        steps = np.diff(days)
        is_in_order = (
            days.size > 5
            and np.ptp(days) > 0
            and min(np.mean(steps < 0), np.mean(steps > 0)) < 0.05
        )
        is_only_number = set(table.numeric) <= {place}
        if days.size and (
            place not in table.numeric or ((is_named or is_in_order) and not is_only_number)
        ):
            are_years = len(_fields(cells[0])) == 1
            candidates.append((are_years, not is_named, place))
    return [min(candidates)[-1]] if candidates else []


def days_of(dates: Sequence[Any] | NDArray) -> NDArray[np.float64]:
    """Return the dates that are not missing as numbers of days; or none, if they are not dates."""
    fields = [parts for parts in map(_fields, dates) if any(map(str.isdecimal, parts))]
    texts = [" ".join(parts[:3]) for parts in fields]
    for form in DATE_FORMATS:
        with suppress(ValueError):
            days = {text: datetime.strptime(text, form) for text in dict.fromkeys(texts)}
            if all(1500 < day.year < 2500 for day in days.values()):
                return np.array(
                    [
                        days[text].toordinal() + _time(parts[3:6])
                        for text, parts in zip(texts, fields, strict=True)
                    ]
                )
    return np.empty(0)


def years_on_record(dates: NDArray, are_peaks: bool) -> float:
    """Return the years that some dates cover, without the gaps in which nothing was recorded.

    In a regular series, a whole year without a date is such a gap. Among events, or ``peaks`` over
    a threshold, a gap must be far longer than chance allows.
    """
    days = np.unique(days_of(dates))
    if days.size == 1 and len(_fields(dates[0])) == 1:
        return 1.0
    if days.size < 2:
        raise ValueError("the dates cannot be read, or span no time; pass --per-period")
    steps = np.diff(days)
    usual = np.median(steps)
    is_annual = 0.8 < usual / YEAR < 1.25 and np.mean(np.abs(steps / YEAR - 1) < 0.75) > 0.8
    if is_annual and not are_peaks:  # One date a year, on whatever day its maximum fell.
        covered = days.size * YEAR
    elif np.mean(np.abs(steps / usual - 1) < 0.15) > 0.7 and not are_peaks:
        covered = np.sum(steps - np.floor((steps - usual) / YEAR + 0.01).clip(0) * YEAR) + usual
    else:
        mean = np.mean(np.sort(steps)[: max(1, int(0.98 * steps.size))])
        is_gap = steps > max(2 * YEAR, 2 * mean * (math.log(steps.size) + 5))
        covered = np.mean(steps[~is_gap]) * days.size
    if (lost := (np.ptp(days) - covered) / YEAR) >= 0.5:
        warn(
            f"the dates have a gap of about {lost:.0f} {'year' if lost < 1.5 else 'years'} in all, "
            "which is not counted as record; if nothing happened then, pass --per-period"
        )
    return float(covered / YEAR)


def _fields(date: Any) -> list[str]:
    """Split a date into its numbers and words. One such as 19840131 has no marks to split at."""
    text = (f"{date:.15g}" if isinstance(date, float) else str(date)).strip().removesuffix(".0")
    if compact := COMPACT.fullmatch(text):
        return [part for part in compact.groups() if part]
    return re.findall(r"\d+|[A-Za-z]{3,}", text)


def _time(fields: list[str]) -> float:
    """Return hours, minutes and seconds as a part of a day."""
    numbers = map(int, filter(str.isdecimal, fields))
    return sum(number / unit for number, unit in zip(numbers, (24, 1440, 86400), strict=False))
