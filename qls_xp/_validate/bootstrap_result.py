"""The result of a bootstrap, and its summaries."""

import math
from dataclasses import dataclass, field
from typing import Any

from qls_backends.arrays.base import Backend
from qls_backends.arrays.dispatch import backend_of, moved
from qls_backends.query import Array
from qls_backends.runtime.bound import bind
from qls_backends.runtime.records import STATIC, Record

from .._common.interval import ConfidenceInterval
from .._common.text import show, table
from .._estimate.design import coordinates_at
from .._estimate.inference import ppf
from .._estimate.model import Model
from .._estimate.result import Fit
from .._estimate.solve import Estimate


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Record):
    """The result of `bootstrap`, named as in `scipy.stats.bootstrap`.

    The free parameters are last, in the order of ``fit.parameters``, except that
    ``bootstrap_distribution`` has the replicates after them.
    """

    confidence_interval: ConfidenceInterval
    standard_error: Array
    bootstrap_distribution: Array
    fit: Fit
    confidence_level: float = field(metadata=STATIC)

    def ppf_interval(self, p: Any) -> ConfidenceInterval:
        """Return the interval of a fitted quantile: a value at risk, or a return level.

        ``p`` broadcasts against the batch, as in ``fit.ppf``.
        """
        replicates, fit = self.bootstrap_distribution, self.fit
        ops = backend_of(replicates)
        formula = bind(_ppf_interval, ops, fit._model, self.confidence_level, replicates.dtype)
        return ConfidenceInterval(
            *ops.call(formula, *(moved(a, ops) for a in (replicates, fit.loc, fit.scale, p)))
        )

    def __repr__(self) -> str:
        if getattr(self.standard_error, "shape", ())[-1:] != (len(self.fit.parameters),):
            return (
                f"bootstrap of a {self.fit!r}"  # A pytree transformation has replaced the arrays.
            )
        estimates = {"loc": self.fit.loc, "scale": self.fit.scale, **self.fit.shapes}
        rows: list[tuple[str, ...]] = [("", "estimate", "std. error", "low", "high")]
        for index, name in enumerate(self.fit.parameters):
            ends = (show(end[..., index]) for end in self.confidence_interval)
            rows.append(
                (name, show(estimates[name]), show(self.standard_error[..., index], 3), *ends)
            )
        return (
            f"{self.fit.family} bootstrap, {self.bootstrap_distribution.shape[-1]:,} replicates, "
            f"{100 * self.confidence_level:g}% intervals\n{table(rows)}"
        )


def summarise(ops: Backend, level: float, dtype: Any, replicates: Array) -> tuple[Array, ...]:
    """Return the interval's ends, the standard error, and where some replicates are NaN."""
    xp = ops.xp
    failed = xp.isnan(replicates)
    valid = xp.count_nonzero(~failed, axis=-1, keepdims=True)
    ordered = xp.sort(xp.where(failed, math.inf, replicates), axis=-1)
    size = xp.astype(valid, replicates.dtype)

    def percentile(share: float) -> Array:
        """Interpolated, as in SciPy."""
        position = share * xp.clip(size - 1, min=0.0)
        below, above = (
            xp.take_along_axis(ordered, xp.astype(index, valid.dtype), axis=-1)
            for index in (xp.floor(position), xp.ceil(position))
        )
        return below + (position - xp.floor(position)) * (above - below)

    centred = xp.where(failed, 0.0, replicates - percentile(0.5))
    unit = xp.max(xp.abs(centred), axis=-1, keepdims=True)  # So that squares cannot overflow.
    centred = centred / xp.where(unit == 0, 1.0, unit)
    total, squares = (xp.sum(part, axis=-1, keepdims=True) for part in (centred, centred**2))
    error = unit * xp.sqrt((squares - total**2 / size) / (size - 1))
    summaries = percentile((1 - level) / 2), percentile((1 + level) / 2), error
    partly_failed = (valid > 0) & (valid < replicates.shape[-1])
    return *(ops.output(summary[..., 0], dtype) for summary in summaries), partly_failed


def _ppf_interval(
    ops: Backend,
    model: Model,
    level: float,
    dtype: Any,
    replicates: Array,
    loc: Array,
    scale: Array,
    p: Array,
) -> tuple[Array, ...]:
    drawn = {name: replicates[..., index, :] for index, name in enumerate(model.parameters)}
    loc, scale = drawn.pop("loc", loc[..., None]), drawn.pop("scale", scale[..., None])
    coordinates = coordinates_at(ops, model.family, list(drawn.values()))
    estimate = Estimate(loc[..., None], scale[..., None], coordinates, None)
    return summarise(ops, level, dtype, ppf(ops, model, estimate, p[..., None]))[:2]
