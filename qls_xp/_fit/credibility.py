"""Bühlmann and Straub's credibility: how far a group's estimate is drawn to what groups share.

    value_g = common + departure_g + error_g,    var(departure) = between,    var(error_g) = noise_g

A group keeps the share ``between / (between + noise_g)`` of its distance from the common value.
These functions work on the host, with the groups on the first axis.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qls_backends import library_of, quoted, worded

from .._diagnostics.diagnostic import Diagnostics, diagnose
from .._present.batch import Batch, anchor_of
from ..warnings import FewGroupsWarning, UnlikeGroupWarning

FEWEST_GROUPS = 5
LEAST_CREDIBILITY = 0.05
FURTHEST_PULL = 2.5  # In a group's own standard errors (Efron and Morris's limited translation).


def unlike_the_rest(values: NDArray, noise: NDArray, is_used: NDArray) -> NDArray[np.bool_]:
    """Return which groups lie further from the median one than chance and their spread allow."""
    departures = values - np.median(values[is_used])
    usual_noise = np.median(noise[is_used])
    spread = (1.4826 * np.median(np.abs(departures[is_used]))) ** 2
    between = max(spread - usual_noise, usual_noise / 2)
    groups = np.count_nonzero(is_used)
    limit = math.sqrt(2 * math.log(groups)) + 1.5 + 5 / groups
    return is_used & (np.abs(departures) > limit * np.sqrt(between + noise))


def common_and_between(
    values: NDArray, noise: NDArray, is_used: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the groups' weighted mean, and the variance between them, by iterated moments.

    Few groups show that variance poorly, so it is at least its own standard error at zero.
    """
    values = values[is_used]
    noise = noise[is_used]
    groups = len(values)
    least = np.median(noise, axis=0) * math.sqrt(2 / groups)
    between = np.var(values, axis=0) + least
    for _ in range(6):
        weights = 1 / (between + noise)
        common = np.average(values, 0, weights)
        excess = (values - common) ** 2 * groups / (groups - 1) - noise
        between = np.maximum(np.average(excess, 0, weights**2), least)
    return common, between


def credibility_of(between: NDArray, noise: NDArray) -> NDArray:
    return np.maximum(between / (between + noise), LEAST_CREDIBILITY)


def pull(departure: NDArray, credibility: NDArray, noise: NDArray) -> NDArray:
    """Return how far a group's value moves, from its departure from the common one."""
    limit = FURTHEST_PULL * np.sqrt(noise)
    return np.clip((credibility - 1) * departure, -limit, limit)


def growth_with_level(log_spreads: NDArray, medians: NDArray, is_used: NDArray) -> float:
    """Return the power of the median with which the groups' spreads grow, from 0 to 1.

    It is 1 for floods, whose relative spread is shared, and 0 for measurements with one error.
    """
    if not np.all(medians[is_used] > 0):
        return 0.0
    levels = np.log(medians[is_used])
    covariance = np.cov(levels, log_spreads[is_used])
    residual = covariance[1, 1] / len(levels)  # Where the medians hardly differ, it stays at 1.
    return float(
        np.clip((covariance[0, 1] + residual) / (covariance[0, 0] + residual + 1e-300), 0, 1)
    )


def too_few_groups(count: int) -> Diagnostics:
    return diagnose(
        FewGroupsWarning,
        True,
        f"pooling needs {FEWEST_GROUPS} groups that can be fitted, and there are {count}, so each "
        f"stands alone; give more groups, or leave {worded('pool=True', '--pool')} out",
    )


def unlike_groups(is_unlike: NDArray, names: NDArray) -> Diagnostics:
    """``names`` are those of all the samples, in C order."""
    named = ", ".join(quoted(str(name)) for name in names[is_unlike.ravel()][:8])
    more = ", ..." if np.count_nonzero(is_unlike) > 8 else ""
    return diagnose(
        UnlikeGroupWarning,
        is_unlike,
        f"a group is unlike the rest ({named}{more}), so in that respect it stands alone and is "
        "kept out of the pool; check that it belongs with them",
    )


def check_not_traced(result: Batch) -> None:
    if library_of(anchor_of(result)).is_traced(anchor_of(result)):
        raise TypeError("pool=True needs to see the groups, which are being traced")
