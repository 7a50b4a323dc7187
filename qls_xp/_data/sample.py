"""How a sample was recorded."""

import copy
import math
import numbers
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qls_backends import (
    NUMPY,
    Array,
    Data,
    Sizes,
    Source,
    Weights,
    aligned,
    as_array,
    in_unit,
    library_of,
    split_columns,
    to_device,
    unit_of,
    warn,
    worded,
)

from .._common.checks import whole_number
from .._common.saved import saved_as
from .._diagnostics.diagnostic import Diagnostics
from .._diagnostics.status import any_if_concrete
from .._present.batch import shape_of
from ..warnings import FlagsWarning, PrecisionWarning
from .covariance.meters import CovarianceMeter
from .recording.binned import Bins, Histogram, Steps
from .recording.intervals import turnbull
from .recording.observation import Observation
from .sketch.cells import SketchBins, as_bins
from .sketch.result import Sketch, state_for_formulas
from .summary import Layout

OPTIONS = ("counts", "weights", "censored", "truncated", "rounded", "point_mass", "blocks")
FEWEST_BLOCKS = 4
MOST_BLOCKS = 10_000
FEW = 50
NOT_FOR_HISTOGRAMS = {
    "weights": "it has no single values to weigh",
    "rounded": "its edges already say how the values were rounded",
    "blocks": "it does not keep the values' order",
}


@saved_as("limits")
class Limits(NamedTuple):
    """Each is a number, which is infinite for no limit, or an array with one for each value."""

    low: Array
    high: Array

    @property
    def are_fixed(self) -> bool:
        return isinstance(self.low, float) and isinstance(self.high, float)


class Sample:
    """Values, and how they were recorded. It goes wherever ``x`` does. The options combine.

    Parameters
    ----------
    x : anything that `fit` takes, or `scipy.stats.CensoredData`
    counts : array, scan or the name of a column
        How often each value occurred.
    weights : array, scan or the name of a column
        Sampling or importance weights. Only their ratios matter.
    censored : (low, high)
        Of a value at or beyond a limit, only that much is known. None is no limit. One of
        the two may be an array, with a limit for each value.
    truncated : (low, high)
        Values beyond these were never recorded. The fit is of the law before truncation.
        ``low`` may be an array.
    rounded : float
        The step to which the values were rounded.
    point_mass : float
        A value with a probability of its own, such as 0 for dry days.
    blocks : int
        For dependent values: the number of consecutive blocks to take as independent.
    event : array or the name of a column
        As survival libraries take it: 1 where the value was seen, and 0 where it is only known
        to be larger.

    Examples
    --------
    >>> claims = np.random.default_rng(0).lognormal(8, 1, 100_000)
    >>> paid = np.minimum(claims[claims > 1000], 10_000)
    >>> sample = qls.Sample(paid, truncated=(1000, None), censored=(None, 10_000))
    >>> result = qls.fit(sample, "lognormal")
    >>> print(f"{result.loc:.1f} {result.scale:.1f}")
    8.0 1.0
    """

    __module__ = "qls_xp"  # For pickles.
    values: Data
    # The fields of `Tabulation`.
    _edges: NDArray | None = None
    _meter: CovarianceMeter | None = None
    _sketch: Sketch | None = None
    _cells: SketchBins | None = None
    _size: Sizes = None

    def __init__(
        self,
        x: Data,
        counts: Data = None,
        weights: Data = None,
        censored: Data = None,
        truncated: Data = None,
        rounded: float | None = None,
        point_mass: float | None = None,
        blocks: int | None = None,
        *,
        event: Data = None,
    ) -> None:
        """Match each argument to x by label and by unit, and check that they go together."""
        if isinstance(x, Sketch):
            x = _of_sketch(x)
        if event is not None:
            x, censored = _with_events(x, event, censored)
        values = x.values if isinstance(x, Sample) else x
        self.values = x
        unit = unit_of(values)
        self.counts = aligned(values, counts, "counts")
        self.weights = aligned(values, weights, "weights")
        self.censored = _limits("censored", censored, values)
        self.truncated = _limits("truncated", truncated, values)
        self.rounded = _number("rounded", in_unit(rounded, unit, "rounded", True))
        self.point_mass = _number("point_mass", in_unit(point_mass, unit, "point_mass"))
        self.blocks = None if blocks is None else whole_number("blocks", blocks, MOST_BLOCKS)
        if type(x).__name__ == "CensoredData":
            x = _from_scipy(x)
            if self.truncated and not self.truncated.are_fixed:
                raise ValueError(
                    "CensoredData does not keep the values' order, so truncated cannot have a "
                    "limit for each; pass arrays: Sample(x, censored=(None, limits), truncated=...)"
                )
        if isinstance(x, Sample):
            self._inherit(x)
        self._check()

    @classmethod
    def from_histogram(
        cls, counts: Data, edges: Data, *, cumulative: bool = False, n: Sizes = None
    ) -> "Sample":
        """Describe binned data, as `numpy.histogram` gives them. The end edges may be infinite.

        For several histograms, ``axis`` is the one along which ``counts`` has its bins.

        Parameters
        ----------
        cumulative : bool
            Each count, along the last axis, includes those before it. Then ``edges`` may be the
            upper ones alone, as monitoring systems give them.
        n : int, optional
            How many values there were, if ``counts`` are rates or shares. By default their sum.
        """
        lib, array = as_array(counts)
        edges = to_device(as_array(edges)[1], NUMPY)
        if edges.ndim != 1 or edges.size < 2 or not np.all(edges[1:] > edges[:-1]):
            raise ValueError("edges must be one increasing sequence; the counts come first")
        if cumulative:
            counts = array = lib.xp.concat(
                [array[..., :1], array[..., 1:] - array[..., :-1]], axis=-1
            )
            if lib.xp.isdtype(array.dtype, "real floating"):  # Rates differ by their rounding.
                total = lib.xp.sum(array, axis=-1, keepdims=True)
                rounding = 16 * float(lib.xp.finfo(array.dtype).eps) * total
                counts = array = lib.xp.where(lib.xp.abs(array) <= rounding, 0.0, array)
            if any_if_concrete(lib, array < 0):
                raise ValueError("cumulative counts must not fall along their last axis")
            edges = np.append(-math.inf, edges) if edges.size == array.shape[-1] else edges
        if n is None and not any_if_concrete(lib, lib.work(array) % 1 > 0):
            sample = cls(edges[:-1], counts=counts)
        else:
            if n is None and array.ndim > 1:
                raise ValueError(
                    "counts that are not whole need n, the number of values in each histogram"
                )
            total = n is None and float(lib.xp.sum(array))
            if n is None and total < FEW:
                warn(
                    f"the counts are not whole and add up to {total:.3g}, which intervals and "
                    "tests "
                    "take as the number of values; if they are rates, pass n=",
                    PrecisionWarning,
                )
            sample = cls(edges[:-1], weights=counts)
            sample._size = np.maximum(np.round(total if n is None else n), 1).astype(np.int64)
        sample._edges = edges
        return sample

    @classmethod
    def from_intervals(cls, low: Data, high: Data, counts: Data = None) -> "Sample":
        """Describe values that are each known only to lie above ``low`` and at or below ``high``.

        An end may be infinite, and equal ends are an exact value.

        >>> low, high = [0, 1, 0, 2], [1, 2, 2, np.inf]
        >>> sample = qls.Sample.from_intervals(low, high, counts=[390, 240, 630, 740])
        >>> print(f"{qls.fit(sample, 'exponential', loc=0).scale:.1f}")
        2.0
        """
        shares, meter, n = turnbull(low, high, counts)
        sample = cls.from_histogram(shares, meter.edges, n=n)
        sample._meter = meter
        return sample

    def __repr__(self) -> str:
        given = ["histogram"] if self._edges is not None else options_of(self)
        return f"<Sample of {type(self.values).__name__}: {', '.join(given) or 'plain'}>"

    def _observed(self, observed: Observation) -> Observation:
        """A subclass wraps ``observed`` in its own kind of observation."""
        return observed

    @property
    def _held(self) -> Data:
        return (
            self.values
            if self._edges is None
            else self.weights
            if self.counts is None
            else self.counts
        )

    def _inherit(self, inner: "Sample") -> None:
        """Take over the values and the options of a sample that this one wraps."""
        self.values = inner.values
        self._edges = inner._edges
        self._size = inner._size
        self._meter = inner._meter
        self._sketch = inner._sketch
        self._cells = inner._cells
        for name in options_of(inner):
            if getattr(self, name) is not None:
                raise ValueError(f"x already says that it is {name}; give that only once")
            setattr(self, name, getattr(inner, name))

    def _check(self) -> None:
        """Refuse options that contradict each other."""
        if self._sketch is not None and (
            self.weights is not None or self.blocks or has_own_limits(self)
        ):
            raise ValueError(
                "a sketch has no single values, nor their order: it takes no weights, "
                "blocks or limits for each"
            )
        if self._edges is not None:
            for name, reason in NOT_FOR_HISTOGRAMS.items():
                if getattr(self, name) is not None and (name != "weights" or self._size is None):
                    raise ValueError(f"a histogram cannot be combined with {name}: {reason}")
            if has_own_limits(self):
                raise ValueError("a histogram has no single values to give limits to")
        if self.rounded is not None and self.rounded <= 0:
            raise ValueError(f"rounded must be a step above zero, got {self.rounded}")
        if self.blocks is not None and self.blocks < FEWEST_BLOCKS:
            raise ValueError(f"blocks must be at least {FEWEST_BLOCKS}, got {self.blocks}")
        censored, truncated = (limits or NO_LIMITS for limits in (self.censored, self.truncated))
        if not isinstance(truncated.high, float):
            raise ValueError("truncated may have a low limit for each value, but only one high one")
        mass = self.point_mass
        if censored.are_fixed and mass is not None and not censored.low < mass < censored.high:
            raise ValueError(
                f"{worded('point_mass', '--point-mass')} must lie between the limits in censored: "
                "at or beyond one, its "
                "values cannot be told from the censored ones. Leave one of the two out"
            )
        if censored.are_fixed and truncated.are_fixed:
            if censored.low >= truncated.high or censored.high <= truncated.low:
                raise ValueError("censored and truncated leave no value that could be observed")
            return
        from_left, from_right = (
            not (isinstance(end, float) and math.isinf(end)) for end in censored
        )
        if from_left and (from_right or self.truncated):
            raise ValueError(
                "with a limit for each value, censoring from the left cannot be combined with "
                f"{'censoring from the right' if from_right else 'truncated'}: the "
                "product-limit estimate runs one way only; for both, use Sample.from_intervals"
            )


def options_of(sample: Sample) -> list[str]:
    """Return the names of the options that were given."""
    return [name for name in OPTIONS if getattr(sample, name) is not None]


def without_options(sample: Sample, *names: str) -> Sample:
    plainer = copy.copy(sample)
    vars(plainer).update(dict.fromkeys(names))
    return plainer


def has_own_limits(sample: Sample) -> bool:
    """Whether a limit has an entry for each value."""
    return any(not pair.are_fixed for pair in (sample.censored, sample.truncated) if pair)


def is_weighted(sample: Sample) -> bool:
    return sample.weights is not None or has_own_limits(sample)


def bins_of(sample: Sample) -> Bins:
    """Return the bins in which the values were recorded, which may have no width."""
    if sample._cells is not None:
        return sample._cells
    if sample._edges is not None:
        return Histogram(sample._edges)
    return Steps(sample.rounded) if sample.rounded else Bins()


def values_to_read(sample: Sample, layout: Layout, absolute: bool) -> Data:
    """For a histogram, return a point inside each count's bin."""
    if absolute and sample._cells and any_if_concrete(library_of(sample.values), sample.values < 0):
        raise ValueError("a folded family needs a sketch of |x|")
    if sample._edges is None:
        return sample.values
    if layout.by is not None or layout.dim is not None:
        raise ValueError("histograms take axis=, with a row of counts for each; not by or dim")
    if absolute and sample._edges[0] < 0:
        raise ValueError("a folded family needs a histogram of |x|, whose edges start at zero")
    lib, counts = as_array(sample._held)
    axis: Any = layout.axis or 0
    edges = sample._edges
    inner = edges[np.isfinite(edges)] if np.isfinite(edges).any() else np.zeros(1)
    reach = 1 + np.abs(inner).max()
    edges = np.clip(edges, inner[0] - reach, inner[-1] + reach)
    points = edges[:-1] / 2 + edges[1:] / 2
    if axis not in range(-counts.ndim, counts.ndim) or counts.shape[axis] != points.size:
        raise ValueError(
            f"counts must have one entry fewer than the {edges.size} edges along axis "
            f"{axis}, got shape {tuple(counts.shape)}"
        )
    shape = [points.size if at == axis % counts.ndim else 1 for at in range(counts.ndim)]
    return lib.xp.broadcast_to(lib.work(points.reshape(shape)), counts.shape)


def are_exact(sample: Sample, values: NDArray, source: Source) -> NDArray[np.bool_]:
    """Return which values are neither censored nor at the point mass."""
    low, high = (as_stored(end, source) for end in sample.censored or NO_LIMITS)
    return (values > low) & (values < high) & (values != as_stored(sample.point_mass, source))


class Tabulation(NamedTuple):
    """What stands in for the single values of a histogram or a sketch. For others all are None."""

    edges: NDArray | None
    meter: CovarianceMeter | None  # If a histogram's shares are estimates.
    size: Sizes  # Of a histogram whose counts are shares.
    sketch: Sketch | None
    cells: SketchBins | None  # Of a sketch that is not exact.


def tabulation_of(sample: Sample) -> Tabulation:
    return Tabulation(sample._edges, sample._meter, sample._size, sample._sketch, sample._cells)


def as_stored(limit: Array, source: Source) -> Array:
    """Round a limit as the values were. Else a value that was set to it would not equal it."""
    is_single = "32" in str(source.dtype) and not source.holds_integers
    if not (isinstance(limit, float) and is_single and abs(limit) < 1e38):
        return limit
    return float(np.float32(limit))


def as_its_class_observes(sample: Sample, observed: Observation) -> Observation:
    return sample._observed(observed)


NO_LIMITS = Limits(-math.inf, math.inf)


def as_sample(x: Data) -> Sample:
    """Return `PLAIN` for plain values."""
    if isinstance(x, Sample):
        return x
    return Sample(x) if isinstance(x, Sketch) or type(x).__name__ == "CensoredData" else PLAIN


def _of_sketch(sketch: Sketch) -> Sample:
    """Return a point for each cell, and NaN, with their counts, on the last axis."""
    lib, state = state_for_formulas(sketch)
    bins = as_bins(lib, state, sketch.center)
    if not shape_of(sketch) and any_if_concrete(lib, state.total + state.tallies[..., 2] == 0):
        raise ValueError("the sketch is empty: a sample needs at least one value")
    points = lib.xp.concat([bins.points, math.nan + bins.points[..., :1]], axis=-1)
    sample = Sample(points, lib.xp.concat([bins.counts, state.tallies[..., 2:]], axis=-1))
    sample._sketch = sketch
    if lib.is_traced(state.shift) or np.any(state.shift):
        sample._cells = bins
    return sample


def cures(diagnostics: Diagnostics) -> dict[str, Any]:
    """Return the arguments for `Sample` that allow for all of them. The first of a kind counts."""
    arguments: dict[str, Any] = {}
    for name, value in (item for diagnostic in diagnostics for item in diagnostic.cure.items()):
        if name == "censored" and name in arguments:
            value = tuple(
                b if a is None else a for a, b in zip(arguments.pop(name), value, strict=True)
            )
        arguments.setdefault(name, value)
    return arguments


def _number(name: str, value: object) -> float | None:
    if value is None:
        return None
    value = value[()] if isinstance(value, np.ndarray) else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise TypeError(f"{name} must be one finite number, got {value!r}")
    return float(value)


def _limits(name: str, given: Data, x: Data) -> Limits | None:
    """Return a pair of limits in the unit and the order of x, with infinity for none."""
    if given is None:
        return None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"{name} must be a pair (low, high), with None for no limit")
    ends = []
    for end, default in zip(given, NO_LIMITS, strict=True):
        end = (
            default
            if end is None
            else as_array(aligned(x, in_unit(end, unit_of(x), name), name))[1]
        )
        if name == "censored" and _are_flags(end):
            warn(
                f"the limits in censored are all 0 or 1; if they are flags, pass "
                f"{worded('event=flags', '--event')} in "
                "their place, "
                "with 1 for a value that was seen",
                FlagsWarning,
            )
        if not getattr(end, "ndim", 0) and not library_of(end).is_traced(end):
            end = float(end)
        ends.append(end)
    limits = Limits(*ends)
    if limits.are_fixed and not limits.low < limits.high:
        raise ValueError(f"{name} must have low < high, got {tuple(limits)}")
    return None if limits.are_fixed and limits == NO_LIMITS else limits


def _are_flags(limits: Array) -> bool:
    lib = library_of(limits)
    if not getattr(limits, "ndim", 0) or lib.is_traced(limits):
        return False
    return set(to_device(lib.xp.reshape(limits, (-1,))[:10_000], NUMPY).tolist()) == {0, 1}


def _with_events(x: Data, event: Data, censored: Data) -> tuple[Data, Data]:
    """Return the values, and the limits that the flags stand for."""
    if censored is not None:
        raise ValueError("event and censored say the same thing in two ways; give one")
    x, split, *_ = split_columns(x, Weights(event, "event"), None)
    lib, values = as_array(x)
    flags = as_array(aligned(x, split and split.column, "event"))[1]
    with lib.scope():
        values = lib.work(lib.on_one_device(values))
        flags = lib.on_one_device(to_device(flags, lib))
        if flags.shape != values.shape or any_if_concrete(
            lib, (flags != 0) & (flags != 1) & ~lib.xp.isnan(values)
        ):
            raise ValueError("event must be 1 or 0, or true or false, for each value of x")
        return x, limits_of(values, 1 - flags)


def _from_scipy(data: Any) -> Sample:
    """SciPy has no public way to read these back."""
    exact = data._uncensored
    left = data._left
    right = data._right
    values = np.concatenate([exact, left, right])
    signs = np.repeat([0, -1, 1], [exact.size, left.size, right.size])
    limits = limits_of(values, signs)
    if not len(data._interval) and not (left.size and right.size and any(map(np.ndim, limits))):
        return Sample(values, censored=limits)
    low, high = (
        np.append(np.where(signs == s, s * math.inf, values), data._interval[:, at])
        for at, s in enumerate((-1, 1))
    )
    return Sample.from_intervals(low, high)


def limits_of(values: Array, signs: Array) -> tuple[Any, Any]:
    """Return ``censored`` for values that are marked as lying below (-1) or above (1)."""
    return _limit_of(values, signs, -1), _limit_of(values, signs, 1)


def _limit_of(values: Array, signs: Array, sign: int) -> Data:
    """Return no limit, one that all the marked values share, or a limit for each value."""
    lib = library_of(values)
    xp = lib.xp
    if lib.is_traced(values):  # Only events come this way, and they mark no value as below.
        return xp.where(signs == sign, values, math.inf) if sign > 0 else None
    is_marked = (signs == sign) & ~xp.isnan(values)
    if not xp.any(is_marked):
        return None
    outward = sign * values
    nearest = xp.min(xp.where(is_marked, outward, math.inf))
    if xp.any(xp.where(is_marked, outward > nearest, (signs == 0) & (outward >= nearest))):
        return xp.where(signs == sign, values, sign * math.inf)
    return sign * float(nearest)


PLAIN = Sample(None)
