"""Columns that run in time: their log returns, and the peaks of storms."""

import numpy as np
from numpy.typing import NDArray

from qls_backends import warn

from .dates import EXAMINED, days_of


def log_returns(prices: NDArray, codes: NDArray, dates: NDArray | None) -> tuple[NDArray, NDArray]:
    """Return the returns within each group, forward in time, and the rows where they end."""
    if np.any(prices <= 0):
        first = prices[prices <= 0][0]
        raise ValueError(f"--returns needs positive prices, but the column holds {first:g}")
    order = np.arange(len(prices))
    # Most steps go the same way whether a day or a month comes first.
    if (
        dates is not None
        and np.sign(np.diff(days_of(dates[codes == codes[0]][:EXAMINED]))).sum() < 0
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
            rows[find_peaks(peaks, distance=apart)[0] - 1]
            for rows, peaks in zip(groups, padded, strict=True)
        ]
    )
