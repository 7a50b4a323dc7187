"""The commonest fit, of a small NumPy array in a loop, from a plan that is made once.

It does the general path's arithmetic, and leaves to that path whatever calls for a word.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, Data, SharedSize, order_statistics

from .._data.selection import every_rank, probed_places
from .._data.summary import QuantileRequest
from .._qls.estimator import constant_design
from .._qls.levels import smallest_gap
from .._qls.model import Model
from ..families._transform import LOGARITHM
from .result import Fit

SHORT = 1 << 17  # Beyond it, a pilot sample is cheap beside a selection that is then done again.
LARGEST = 1e150  # Whose squares cannot overflow.
LARGEST_WHOLE = 2.0**53  # That a float holds exactly.
_OK = np.zeros((), np.int64)


class Plan(NamedTuple):
    ranks: NDArray  # The levels', and then the probes'.
    pairs: NDArray  # Of the order statistics that must differ.
    z: NDArray
    weights: NDArray  # A row for loc and one for the scale, which is zeros if that is given.


def planned_fit(x: NDArray, axis: int, model: Model, loc: Data, scale: Data) -> Fit | None:
    """Fit a vector, or a `SHORT` matrix, by a cached plan. Return None if that cannot serve."""
    rows = _as_rows(x, axis)
    if rows is None or not _are_plain(model, loc, scale):
        return None
    n = rows.shape[-1]
    plan = _plan(model, n)
    if plan is None or (values := order_statistics(rows, plan.ranks)) is None:
        return None
    k = len(model.levels)
    transform = model.family.transform
    largest = LARGEST if x.dtype.kind == "f" else LARGEST_WHOLE
    some, others = values.T[plan.pairs]
    least, greatest = _range_of(values[..., 0], values[..., k - 1])
    is_in_range = max(transform.floor, -largest) < least <= greatest < largest
    if np.count_nonzero(some == others) or not is_in_range:
        return None

    y = transform.forward(NUMPY, NUMPY.work(values[..., :k]))
    centre: NDArray = y[..., k // 2] if model.free_loc else np.array(loc or 0, float)
    known_scale = 0 if model.free_scale else scale or 1
    y = y - centre[..., None]
    if known_scale:
        y -= known_scale * plan.z
    shift, stretch = np.vecdot(plan.weights, y[..., None, :]).T
    scales = stretch + known_scale
    least, greatest = _range_of(scales, scales)
    if not 0 < least <= greatest < math.inf:
        return None
    kind = values.dtype.type
    estimate = kind(centre + shift), kind(scales)
    if x.ndim == 1:
        return Fit(*estimate, n, values[:k], (), _OK, model)
    return Fit(*estimate, SharedSize(n), values[:, :k], (), np.zeros(len(rows), np.int64), model)


def _range_of(lows: NDArray, highs: NDArray) -> tuple[float, float]:
    return (float(lows.min()), float(highs.max())) if lows.ndim else (float(lows), float(highs))


def _as_rows(x: NDArray, axis: int) -> NDArray | None:
    """Return floats with each sample on the last axis, if a plan is likely to serve."""
    is_float = x.dtype.char in "df" and x.dtype.isnative
    if not (x.size and x.ndim <= 2 and -x.ndim <= axis < x.ndim):
        return None
    if x.size > SHORT:
        return x if is_float and not _shows_ties_or_nan(x) else None
    if not is_float and x.dtype.kind not in "iu":
        return None
    rows = x if axis in (-1, x.ndim - 1) else x.T
    return rows if is_float else rows.astype(np.float64)


def _are_plain(model: Model, loc: Data, scale: Data) -> bool:
    """Whether any given parameter is a number that needs no remark."""
    if loc is not None and (type(loc) not in (int, float) or model.family.transform is LOGARITHM):
        return False
    is_positive = scale is None or (type(scale) in (int, float) and 0 < scale < LARGEST)
    return is_positive and abs(loc or 0) < LARGEST


def _shows_ties_or_nan(x: NDArray) -> bool:
    pilot = np.sort(x[:: x.size >> 8])
    return not (pilot[:-1] < pilot[1:]).all()


@functools.lru_cache(maxsize=1024)
def _plan(model: Model, n: int) -> Plan | None:
    """Return the ranks and A for a model and a size, if those are all that a fit needs."""
    family = model.family
    is_linear = model.parameters and not family.free_shapes and not family.is_discrete
    if not is_linear or family.transform.absolute or n * smallest_gap(model.levels) <= 1:
        return None
    wanted = QuantileRequest(model.levels, probes="fit")
    k = len(model.levels)
    probed = probed_places(wanted)
    pairs = np.array([[*range(k - 1), *probed], range(1, k + probed.size)])
    design = constant_design(model)
    weights = np.zeros((2, k))
    weights[[model.free_loc, model.free_scale]] = design.weights
    return Plan(every_rank(wanted, n), pairs, design.curve.z, weights)
