"""What users ask of any distribution. Each kind has only to give its law."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import field
from enum import IntEnum
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from qls_backends import (
    NUMPY,
    STATIC,
    Array,
    ArrayLibrary,
    Data,
    Meter,
    Replicates,
    Seed,
    arrays_in,
    as_array,
    bind,
    first_device_library,
    in_unit,
    labelled_like,
    library_of,
    map_arrays,
    simulator_for,
    to_device,
    unit_of,
    warn,
)

from .._common.checks import one_of, whole_number
from .._common.interval import ConfidenceInterval, percentiles, tail_of
from .._common.saved import saved_as
from .._diagnostics.status import any_if_concrete
from .._present.batch import (
    Batch,
    anchor_of,
    columns_of,
    core_of,
    document_of,
    labels_in,
    shape_of,
    title_of,
    unit_in,
)
from .._present.document import Document, line
from ..warnings import NoMeanWarning, PrecisionWarning
from . import measures
from .law import LOWER, UPPER, Law
from .normals import COUNT, normals_for
from .wrappers import Capped, Wrapper

AT_ONCE = 1 << 14  # Values of a measure, over the draws of an interval.


class Stage(IntEnum):
    """How much of the recording a law includes."""

    MODELLED = 0
    TRUNCATED = 1
    RECORDED = 2  # Capped too.

    def among(self, recording: tuple[Wrapper, ...]) -> tuple[Wrapper, ...]:
        is_capped = self is Stage.RECORDED
        return tuple(part for part in recording if is_capped or not isinstance(part, Capped))


class Distribution(Batch):
    """A fitted distribution, or a batch of them. Every argument broadcasts against the batch.

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> print(f"{qls.fit(x, 'gumbel').limited_mean(2):.1f}")
    0.5
    """

    def _law(self, lib: ArrayLibrary, stage: Stage = Stage.MODELLED, normals: Array = None) -> Law:
        """With rows of ``normals``, return a draw of the law for each, on a last axis but one."""
        raise NotImplementedError

    @property
    def recorded(self) -> "Distribution":
        """The distribution of the values as they were recorded: truncated, and capped."""
        return Recorded(self)

    def cdf(self, x: Data) -> Array:
        """Return the probability of a value at or below ``x``."""
        return self._evaluate(bind(measures.tail, LOWER), self._in_unit(x))

    def sf(self, x: Data) -> Array:
        """Return the probability of exceeding ``x``, which stays precise far into the tail."""
        return self._evaluate(bind(measures.tail, UPPER), self._in_unit(x))

    def pdf(self, x: Data) -> Array:
        """Return the density; with a point mass, that of the other values."""
        return self._evaluate(measures.density, self._in_unit(x))

    def pmf(self, x: Data) -> Array:
        """Return the probability of exactly ``x``: of a count, a point mass or a cap."""
        return self._evaluate(measures.mass, self._in_unit(x))

    def ppf(self, p: Data) -> Array:
        """Return the quantile at level ``p``."""
        return self._evaluate(bind(measures.point, LOWER), p)

    def isf(self, q: Data) -> Array:
        """Return the value that is exceeded with probability ``q``."""
        return self._evaluate(bind(measures.point, UPPER), q)

    def return_level(self, period: Data, per_period: Data = 1) -> Array:
        """Return what is exceeded once in ``period`` periods, each of ``per_period`` values.

        It counts values: a storm that lasts for ten of them counts ten times.
        """
        if unit_of(period) or unit_of(per_period):  # Such as years, and values a day.
            period = in_unit(period * per_period, None, "period times per_period")
            per_period = 1
        return self._evaluate(measures.return_level, period, per_period)

    def mean(self) -> Array:
        """Return ``E[X]``. One that does not exist is infinite, with a `NoMeanWarning`."""
        return self.limited_mean(math.inf)

    def limited_mean(self, limit: Data) -> Array:
        """Return ``E[min(X, limit)]``."""
        return self._integral(measures.limited_mean, self._in_unit(limit))

    def layer(self, attachment: Data, width: Data) -> Array:
        """Return ``E[min(max(X - attachment, 0), width)]``, the mean loss to a layer."""
        return self._integral(measures.layer, self._in_unit(attachment), self._in_unit(width, True))

    def expected_shortfall(self, p: Data, side: Literal["upper", "lower"] = "upper") -> Array:
        """Return the mean above ``ppf(p)``, or on the "lower" side below it; infinite if none."""
        one_of("side", side, ("upper", "lower"))
        formula = bind(measures.shortfall, UPPER if side == "upper" else LOWER)
        return self._integral(formula, p, may_be_infinite=True)

    def ppf_interval(self, p: Data, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return an interval for `ppf`."""
        return self.interval_of(lambda drawn: drawn.ppf(p), confidence_level)

    def interval_of(
        self,
        function: Callable[["Distribution"], Array],
        confidence_level: float = 0.95,
        *,
        n_draws: int = COUNT,
    ) -> ConfidenceInterval:
        """Return an interval for any function of the distribution, as ``lambda d: d.sf(100)``.

        Its ends are percentiles over distributions that the data could have come from. The samples
        of a batch are drawn independently, so the function may compare them.

        Parameters
        ----------
        function : callable
            From a distribution to a number or an array.
        confidence_level : float
        n_draws : int
            At most 2,048. Fewer make a slow function quicker, and the ends rougher.

        Returns
        -------
        ConfidenceInterval
        """
        tail = tail_of(confidence_level)
        count = whole_number("n_draws", n_draws, COUNT)
        home = library_of(self._anchor)
        batch = self._independent_samples()

        def result_of(law: Law, alone: bool) -> Data:
            return function(_Drawn(law, self._anchor, alone, _labels=labels_in(self)))

        def values_at(start: int, stop: int, alone: bool = False) -> Array:
            with home.scope(), np.errstate(all="ignore"):
                normals = home.work(normals_for(batch, slice(start, min(stop, count))))
                values = as_array(result_of(self._law(home, normals=normals), alone))[1]
            return values[..., None] if alone else values

        with home.scope(), np.errstate(all="ignore"):
            fitted = map_arrays(lambda array: array[..., None, :], self._law(home))
            like = result_of(fitted, True)
        lib, estimate = as_array(like)
        widest = max(math.prod(array.shape) for array in arrays_in(fitted))
        cost = max(math.prod(estimate.shape), math.prod(batch), widest // 64)
        size = COUNT >> (cost * COUNT // (AT_ONCE + 1)).bit_length() or 1
        with lib.scope(), np.errstate(all="ignore"):
            first = values_at(0, 1, True)[..., 0]
            if size == 1 or not _takes_many(lib, first, lambda: values_at(0, 7)):
                size = 1
            parts = []
            with Meter("drawing", -(-count // size)) as meter:
                for start in range(0, count, size):
                    parts.append(values_at(start, start + size, size == 1))
                    meter.advance()
            low, high = percentiles(lib, lib.work(lib.xp.concat(parts, axis=-1)), tail, 1 - tail)
            estimate = lib.work(estimate)
            ends = (
                lib.xp.where(estimate < low, estimate, low),
                lib.xp.where(estimate > high, estimate, high),
            )
            low, high = (
                labelled_like(like, lib.output(end, lib.dtype_like(self._anchor))) for end in ends
            )
        return ConfidenceInterval(low, high)

    def _independent_samples(self) -> tuple[int, ...]:
        """Return the shape of the batch, if its samples' errors are independent."""
        return shape_of(self)

    def rvs(self, size: int | tuple[int, ...] | None = None, rng: Seed = None) -> Array:
        """Return ``size`` draws for each sample, on the first axes, and on the device of ``rng``.

        As in SciPy, a tuple that ends in the batch's shape is the shape of the whole.
        """
        batch = shape_of(self)
        library = library_of(self._anchor)
        shape = () if size is None else size if isinstance(size, tuple) else (size,)
        shape = tuple(map(operator.index, shape))
        if any(length < 0 for length in shape):
            raise ValueError(f"size cannot be negative, got {size}")
        if batch and isinstance(size, tuple) and shape[-len(batch) :] == batch:
            shape = shape[: -len(batch)]
        lib = simulator_for(rng, library, math.inf)
        count = math.prod(shape)
        with lib.scope():
            gaps = lib.work(np.ones((*batch, 1)))
            width = math.prod(batch)
            job = Replicates(bind(_variates, lib), self._law(lib), gaps, max(1, count), width)
            values = lib.xp.reshape(lib.replicate(job, rng)[:count, ...], (*shape, *batch))
            holder = library if lib is NUMPY else lib
            return holder.output(to_device(values, holder), holder.dtype_like(self._anchor))

    def _evaluate(
        self, formula: Callable[..., Array], *arguments: Data, law_of: Any = None
    ) -> Array:
        value, labelled = self._computed(formula, arguments, law_of)
        return labelled(value)

    def _ends(
        self, formula: Callable[..., Array], *arguments: Data, law_of: Any
    ) -> ConfidenceInterval:
        """Evaluate a formula that has an interval's two ends on a first axis."""
        ends, labelled = self._computed(formula, arguments, law_of)
        return ConfidenceInterval(labelled(ends[0, ...]), labelled(ends[1, ...]))

    def _in_unit(self, value: Data, is_difference: bool = False) -> Data:
        return in_unit(value, unit_in(self), "the argument", is_difference)

    def _computed(
        self, formula: Callable[..., Array], arguments: Sequence[Data], law_of: Any
    ) -> tuple[Array, Callable[[Array], Any]]:
        """Apply a formula to the law. Return its value, and a function that labels it."""
        placed, labelled = self._placed([in_unit(one, None, "the argument") for one in arguments])
        lib, arrays = self._operands(*placed)
        with lib.scope(), np.errstate(all="ignore"):
            operands = [self._operand(to_device(array, lib)) for array in arrays]
            value = lib.call(bind(formula, lib), (law_of or self._law)(lib), *operands)
            value = lib.output(self._result(value), lib.dtype_like(self._anchor))
        has_mask = any(
            np.ma.isMA(argument) or hasattr(argument, "unmasked") for argument in arguments
        )
        return np.ma.masked_where(
            np.isnan(value), value
        ) if has_mask and lib is NUMPY else value, labelled

    def _operands(self, *arguments: Data) -> tuple[ArrayLibrary, list[Array]]:
        """Work in the result's library; or in an argument's, if only that has a device."""
        arrays = [as_array(argument)[1] for argument in arguments]
        return first_device_library(self._anchor, *arrays), arrays

    def _operand(self, array: Array) -> Array:
        return array[..., None]

    def _result(self, array: Array) -> Array:
        return array[..., 0]

    def _integral(
        self, formula: Callable[..., Array], *arguments: Data, may_be_infinite: bool = False
    ) -> Array:
        """Apply a formula that integrates a tail, and warn if it has no finite value."""
        result = self._evaluate(formula, *arguments)
        value = as_array(result)[1]
        lib = library_of(value)
        xp = library_of(value).xp
        with lib.scope():
            lacks_mean = not may_be_infinite and any_if_concrete(lib, xp.isinf(value))
            is_cut_short = not lib.is_traced(value) and self._law(lib).less_deep()
        if lacks_mean:
            warn(
                "the tail is too heavy to have a mean, so the result is infinite; with a finite "
                "limit or width there is one",
                NoMeanWarning,
            )
        if is_cut_short:
            other = self._evaluate(formula, *arguments, law_of=lambda on: self._law(on).less_deep())
            other = as_array(other)[1]
            with lib.scope(), np.errstate(all="ignore"):
                differs = (other != value) & ~(xp.abs(other - value) <= 0.01 * xp.abs(value))
                is_unsure = any_if_concrete(lib, differs & ~xp.isnan(value))
            if is_unsure:
                warn(
                    "this mean depends on a tail beyond what 1 - u can express, so it may be far "
                    "off; give the family a method isf(q)",
                    PrecisionWarning,
                )
        return result


@saved_as("as recorded")
class Recorded(Distribution):
    """A distribution as its values were recorded."""

    _modelled: Distribution
    _is_capped: bool = field(default=True, metadata=STATIC)  # If not, it is only truncated.

    @property
    def _core(self) -> Batch:
        return core_of(self._modelled)

    def _law(self, lib: ArrayLibrary, stage: Stage = Stage.MODELLED, normals: Array = None) -> Law:
        return self._modelled._law(
            lib, Stage.RECORDED if self._is_capped else Stage.TRUNCATED, normals
        )

    def _independent_samples(self) -> tuple[int, ...]:
        return self._modelled._independent_samples()

    def _title(self) -> str:
        return f"{title_of(self._modelled)}, as recorded"

    def _columns(self) -> dict[str, Array]:
        return columns_of(self._modelled)

    def _document(self) -> Document:
        *sections, last = document_of(self._modelled)
        return [*sections, [*last, line("as recorded")]]


class _Drawn(Distribution):
    """Draws of a distribution. Its results have them on a last axis, unless there is one alone."""

    _drawn: Law
    _like: Array
    _is_alone: bool = field(metadata=STATIC)

    @property
    def _anchor(self) -> Array:
        return self._like

    @property
    def recorded(self) -> Distribution:
        raise TypeError("for the recorded law's interval, use recorded.interval_of(...)")

    def _law(self, lib: ArrayLibrary, stage: Stage = Stage.MODELLED, normals: Array = None) -> Law:
        if lib == library_of(self._like):
            return self._drawn
        return map_arrays(lambda array: to_device(array, lib), self._drawn)

    def _operand(self, array: Array) -> Array:
        return array[..., None, None]

    def _result(self, array: Array) -> Array:
        return array[..., 0, 0] if self._is_alone else array[..., 0]

    def _integral(
        self, formula: Callable[..., Array], *arguments: Data, may_be_infinite: bool = False
    ) -> Array:
        return self._evaluate(formula, *arguments)


def _takes_many(lib: ArrayLibrary, first: Array, of_seven: Callable[[], Array]) -> bool:
    """Whether a user's function leaves a last axis of draws alone."""
    try:
        values = of_seven()
    except (IndexError, TypeError, ValueError):
        return False
    if tuple(values.shape) != (*first.shape, 7):
        return False
    return not any_if_concrete(
        lib,
        lib.xp.abs(lib.work(values[..., 0]) - lib.work(first)) > 1e-5 * lib.xp.abs(lib.work(first)),
    )


def _variates(lib: ArrayLibrary, excess: Array, law: Law) -> Array:
    """A gamma draw of shape one is minus the log of a uniform one."""
    below_one = 1 - float(lib.xp.finfo(excess.dtype).eps)
    return law.variate(lib, lib.clip(lib.xp.exp(-1 - excess), None, below_one))


@saved_as("pooling")
class Pooling(NamedTuple):
    """What a pooled distribution keeps."""

    errors: Any  # What it needs for its intervals.
    credibility: Array
    before: Distribution


def credibility_in(result: Distribution, pooling: Pooling | None) -> Array:
    """Return each sample's credibility, which is one if it was not pooled."""
    lib = library_of(anchor_of(result))
    with lib.scope():
        shares = pooling.credibility if pooling else lib.xp.ones_like(anchor_of(result))
        return lib.output(shares, anchor_of(result).dtype)


def law_in(
    result: Distribution, lib: ArrayLibrary, stage: Stage = Stage.MODELLED, normals: Array = None
) -> Law:
    """Return a distribution's law in a library; or with rows of ``normals``, draws of it."""
    return result._law(lib, stage, normals)


class Fitted(Protocol):
    """What a fit and a splice both have."""

    @property
    def _status(self) -> Array: ...

    @property
    def _recording(self) -> tuple[Wrapper, ...]: ...


def status_of(result: Fitted) -> Array:
    return result._status


def recording_of(result: Fitted) -> tuple[Wrapper, ...]:
    return result._recording


def pooling_of(result: Any) -> Pooling | None:
    return getattr(result, "_pooling", None)
