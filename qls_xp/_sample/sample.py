"""How a sample was recorded."""

import copy
import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from qls_backends import NUMPY, Described, as_array, library_of, moved

from .._common.checks import whole_number

OPTIONS = ("counts", "weights", "censored", "truncated", "rounded", "point_mass", "blocks")
# Any part of one of these may go together.
COMBINATIONS = (
    {"counts", "censored", "truncated"},
    {"weights", "censored", "truncated"},
    {"counts", "point_mass", "rounded"},
    {"point_mass", "blocks"},
)
FEWEST_BLOCKS, MOST_BLOCKS = 4, 10_000


class Limits(NamedTuple):
    """Each is a number, which is infinite for no limit, or an array with one for each value."""

    low: Any
    high: Any

    @property
    def are_fixed(self) -> bool:
        return isinstance(self.low, float) and isinstance(self.high, float)


class Sample(Described):
    """Values, and how they were recorded. It goes wherever ``x`` does.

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

    Examples
    --------
    >>> claims = np.random.default_rng(0).lognormal(8, 1, 100_000)
    >>> paid = np.minimum(claims[claims > 1000], 10_000)
    >>> sample = qls.Sample(paid, truncated=(1000, None), censored=(None, 10_000))
    >>> result = qls.fit(sample, "lognormal")
    >>> print(f"{result.loc:.1f} {result.scale:.1f}")
    8.0 1.0
    """

    _edges: Any = None

    def __init__(
        self,
        x: Any,
        counts: Any = None,
        weights: Any = None,
        censored: Any = None,
        truncated: Any = None,
        rounded: float | None = None,
        point_mass: float | None = None,
        blocks: int | None = None,
    ) -> None:
        self.values, self.counts, self.weights = x, counts, weights
        self.censored = _limits("censored", censored)
        self.truncated = _limits("truncated", truncated)
        self.rounded = _number("rounded", rounded)
        self.point_mass = _number("point_mass", point_mass)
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
    def from_histogram(cls, counts: Any, edges: Any) -> "Sample":
        """Describe binned data, as `numpy.histogram` gives them. The end edges may be infinite.

        For several histograms, ``axis`` is the one along which ``counts`` has its bins.
        """
        edges = moved(as_array(edges)[1], NUMPY)
        if edges.ndim != 1 or edges.size < 2 or not np.all(edges[1:] > edges[:-1]):
            raise ValueError("edges must be one increasing sequence; the counts come first")
        sample = cls(edges[:-1], counts=counts)
        sample._edges = edges
        return sample

    def __repr__(self) -> str:
        given = ["histogram"] if self._edges is not None else self._given()
        return f"<Sample of {type(self.values).__name__}: {', '.join(given) or 'plain'}>"

    def _given(self) -> list[str]:
        return [name for name in OPTIONS if getattr(self, name) is not None]

    def _without(self, *names: str) -> "Sample":
        plainer = copy.copy(self)
        vars(plainer).update(dict.fromkeys(names))
        return plainer

    def _bin_starts(self, axis: Any) -> Any:
        """Return a value for each of a histogram's counts."""
        (lib, counts), starts, axis = as_array(self.counts), self.values, axis or 0
        if axis not in range(-counts.ndim, counts.ndim) or counts.shape[axis] != starts.size:
            raise ValueError(
                f"counts must have one entry fewer than the {starts.size + 1} edges along axis "
                f"{axis}, got shape {tuple(counts.shape)}"
            )
        shape = [starts.size if at == axis % counts.ndim else 1 for at in range(counts.ndim)]
        return lib.xp.broadcast_to(lib.work(starts.reshape(shape)), counts.shape)

    def _inherit(self, inner: "Sample") -> None:
        if inner._edges is not None and self._given():
            raise ValueError(f"a histogram cannot be combined with {self._given()[0]}")
        self.values, self._edges = inner.values, inner._edges
        for name in inner._given():
            if getattr(self, name) is not None:
                raise ValueError(f"x already says that it is {name}; give that only once")
            setattr(self, name, getattr(inner, name))

    def _check(self) -> None:
        given = self._given()
        if not any(set(given) <= allowed for allowed in COMBINATIONS):
            raise ValueError(f"{' and '.join(given)} cannot be combined")
        if self.rounded is not None and self.rounded <= 0:
            raise ValueError(f"rounded must be a step above zero, got {self.rounded}")
        if self.blocks is not None and self.blocks < FEWEST_BLOCKS:
            raise ValueError(f"blocks must be at least {FEWEST_BLOCKS}, got {self.blocks}")
        censored, truncated = (limits or NO_LIMITS for limits in (self.censored, self.truncated))
        if not isinstance(truncated.high, float):
            raise ValueError("truncated may have a low limit for each value, but only one high one")
        if censored.are_fixed and truncated.are_fixed:
            if censored.low >= truncated.high or censored.high <= truncated.low:
                raise ValueError("censored and truncated leave no value that could be observed")
            return
        if self.counts is not None or self.weights is not None:
            raise ValueError(f"{given[0]} cannot be combined with a limit for each value")
        from_left, from_right = (
            not (isinstance(end, float) and math.isinf(end)) for end in censored
        )
        if from_left and (from_right or self.truncated):
            raise ValueError(
                "with a limit for each value, censoring from the left cannot be combined with "
                f"{'censoring from the right' if from_right else 'truncated'}"
            )


NO_LIMITS = Limits(-math.inf, math.inf)


def as_sample(x: Any) -> Sample | None:
    """Return None for plain values."""
    if isinstance(x, Sample):
        return x
    return Sample(x) if type(x).__name__ == "CensoredData" else None


def _number(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise TypeError(f"{name} must be one finite number, got {value!r}")
    return float(value)


def _limits(name: str, given: Any) -> Limits | None:
    if given is None:
        return None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"{name} must be a pair (low, high), with None for no limit")
    ends = []
    for end, default in zip(given, NO_LIMITS, strict=True):
        end = default if end is None else as_array(end)[1]
        if not getattr(end, "ndim", 0) and not library_of(end).is_traced(end):
            end = float(end)
        ends.append(end)
    limits = Limits(*ends)
    if limits.are_fixed and not limits.low < limits.high:
        raise ValueError(f"{name} must have low < high, got {tuple(limits)}")
    return None if limits.are_fixed and limits == NO_LIMITS else limits


def _from_scipy(data: Any) -> Sample:
    """SciPy has no public way to read these back."""
    if len(data._interval):
        raise ValueError(
            "interval censoring is not supported; for intervals on one grid, use rounded= or "
            "Sample.from_histogram"
        )
    exact, left, right = data._uncensored, data._left, data._right
    values = np.concatenate([exact, left, right])
    return Sample(
        values,
        censored=limits_of(values, np.repeat([0, -1, 1], [exact.size, left.size, right.size])),
    )


def limits_of(values: np.ndarray, signs: np.ndarray) -> tuple[Any, Any]:
    """Return ``censored`` for values that are marked as lying below (-1) or above (1)."""
    ends: list[Any] = []
    for sign in (-1, 1):
        own = values[(signs == sign) & ~np.isnan(values)]
        if not own.size:
            ends.append(None)
        elif np.ptp(own) == 0 and not np.any(sign * values[signs == 0] >= sign * own[0]):
            ends.append(float(own[0]))
        else:
            ends.append(np.where(signs == sign, values, sign * math.inf))
    return ends[0], ends[1]
