"""The commonest fit, of one sample in a loop, from a plan that is made once.

It does the general path's arithmetic, and leaves to that path whatever calls for a word.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, order_statistics

from .._data.selection import every_rank, probed_places
from .._data.summary import QuantileRequest
from .._qls.levels import smallest_gap
from .._qls.model import Model, standard
from .design import PLAIN, design_at
from .result import Fit

SHORT = 1 << 17  # Beyond it, a pilot sample is cheap beside a selection that is then done again.
_OK = np.zeros((), np.int64)


class Plan(NamedTuple):
    ranks: NDArray  # The levels', and then the probes'.
    pairs: NDArray  # Of the order statistics that must differ.
    weights: NDArray


def planned_fit(x: NDArray, model: Model) -> Fit | None:
    """Fit a plain vector by a cached plan. Return None if it needs the general path."""
    is_column = x.ndim == 1 and x.dtype.char in "df" and x.dtype.isnative
    plan = _plan(model, x.size) if is_column else None
    if (
        plan is None
        or (x.size > SHORT and _shows_ties_or_nan(x))
        or (values := order_statistics(x, plan.ranks)) is None
    ):
        return None
    k = len(model.levels)
    transform = model.family.transform
    some, others = values[plan.pairs]
    if (
        np.count_nonzero(some == others)
        or not max(transform.floor, -1e150) < float(values[0]) < float(values[k - 1]) < 1e150
    ):
        return None
    y = transform.forward(NUMPY, NUMPY.work(values[:k]))
    shift, scale = np.vecdot(plan.weights, y - y[k // 2]).tolist()
    if not 0 < scale < math.inf:
        return None
    kind = x.dtype.type
    return Fit(kind(y[k // 2] + shift), kind(scale), x.size, values[:k], (), _OK, model)


def _shows_ties_or_nan(x: NDArray) -> bool:
    pilot = np.sort(x[:: x.size >> 8])
    return not (pilot[:-1] < pilot[1:]).all()


@functools.lru_cache(maxsize=1024)
def _plan(model: Model, n: int) -> Plan | None:
    """Return the ranks and A for a model and a size, if those are all that a fit needs."""
    is_linear = model.parameters == ("loc", "scale") and not model.family.transform.absolute
    if not is_linear or n * smallest_gap(model.levels) <= 1:
        return None
    wanted = QuantileRequest(model.levels, probes="fit")
    k = len(model.levels)
    probed = probed_places(wanted)
    pairs = np.array([[*range(k - 1), *probed], range(1, k + probed.size)])
    return Plan(
        every_rank(wanted, n), pairs, np.array(design_at(NUMPY, model, PLAIN, standard()).weights)
    )
