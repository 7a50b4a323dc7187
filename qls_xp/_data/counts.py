"""Counts are values that were rounded to whole numbers, from zero on."""

import math

import numpy as np

from qls_backends import NUMPY, Data, as_array, is_streamed, side_by_side, to_device

from .sample import Limits, Sample, as_sample, tabulation_of
from .summary import Layout, Summary

SMALL = 100  # Whole numbers with a larger median are seldom counts.
CHUNK = 1 << 20


def as_counts(x: Data, layout: Layout) -> Sample:
    """Refuse what is no count. A limit of truncation takes in the whole bin of a count on it."""
    sample = Sample(x)
    if _is_in_bins(sample):
        return sample
    if (value := _first_non_count(sample, layout)) is not None:
        raise ValueError(f"x holds {value:.10g}, and a count is a whole number from zero on")
    sample.rounded = sample.rounded or 1.0
    if sample.truncated and sample.truncated.are_fixed:
        low, high = sample.truncated
        sample.truncated = Limits(float(np.ceil(low)) - 0.5, float(np.floor(high)) + 0.5)
    return sample


def look_like_counts(x: Data, layout: Layout, summary: Summary) -> bool:
    """Whether the values are small whole numbers, none of them negative."""
    y = to_device(summary.y, NUMPY)
    sample = as_sample(x)
    y = y[~np.isnan(y).any(axis=-1)] + 0.5 * (sample.rounded == 1)
    is_small = y.size and np.all((y >= 0) & (y % 1 == 0)) and np.median(y) <= SMALL
    return (
        bool(is_small) and not _is_in_bins(sample) and _first_non_count(Sample(x), layout) is None
    )


def _is_in_bins(sample: Sample) -> bool:
    table = tabulation_of(sample)
    return table.edges is not None or table.cells is not None


def _first_non_count(sample: Sample, layout: Layout) -> float | None:
    """Return the first value that is not a count, or None if all are."""
    values = sample.values
    if any(
        isinstance(name, str) for name in (layout.by, sample.counts, sample.weights)
    ) and hasattr(values, "columns"):
        return None  # Among other columns, only the selected values are checked.
    for (chunk,) in side_by_side([values], "x") if is_streamed(values) else [[values]]:
        lib, array = as_array(chunk)
        flat = lib.xp.reshape(array, (-1,))
        for start in () if lib.is_traced(flat) else range(0, flat.shape[0], CHUNK):
            part = lib.work(flat[start : min(start + CHUNK, flat.shape[0])])
            if lib.xp.any(
                is_other := (part < 0) | ((lib.xp.floor(part) < part) & (part < math.inf))
            ):
                return float(part[is_other][0])
    return None
