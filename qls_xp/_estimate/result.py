"""The result of a fit. It stores the estimates, and derives the rest when asked."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qls_backends.arrays.base import Backend
from qls_backends.arrays.dispatch import backend_of, dtype_like, moved
from qls_backends.arrays.numpy_library import NUMPY
from qls_backends.query import Array
from qls_backends.runtime.bound import bind
from qls_backends.runtime.records import STATIC, Record

from .._common.checks import probability
from .._common.interval import ConfidenceInterval
from .._common.status import AT_BOUNDARY
from .._common.text import show, table
from .._sample.levels import Levels
from . import inference
from .design import coordinates_at
from .model import Model
from .solve import Estimate


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Record):
    """A fitted distribution, or a batch of them.

    ``loc``, ``scale`` and each shape have the batch's shape; for a log family they describe
    log x. Anything with one entry for each free parameter has them last, as `parameters`
    lists them. ``n`` is the sample size, and ``quantiles`` are the sample's at `levels`.
    """

    loc: Array
    scale: Array
    n: Any
    quantiles: Array
    _shapes: tuple[Array, ...]
    _status: Array
    _model: Model = field(metadata=STATIC)

    @property
    def family(self) -> str:
        return self._model.family.name

    @property
    def levels(self) -> Levels:
        return self._model.levels

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        return self._model.parameters

    @property
    def shapes(self) -> dict[str, Array]:
        """The shape parameters by name, fixed ones too."""
        ops, free = backend_of(self.loc), iter(self._shapes)
        return {
            name: next(free)
            if fixed is None
            else ops.output(ops.work(np.full(self.loc.shape, fixed)), self.loc.dtype)
            for name, fixed in self._model.shapes
        }

    @property
    def converged(self) -> Array:
        """False where the fit failed and the estimates are NaN."""
        with backend_of(self.loc).scope():
            return self._status <= AT_BOUNDARY

    @property
    def at_boundary(self) -> Array:
        """True where a shape ended on the boundary of its range."""
        with backend_of(self.loc).scope():
            return self._status == AT_BOUNDARY

    @property
    def breakdown(self) -> float:
        """The share of the data that can be corrupted without carrying the fit away."""
        return min(self.breakdown_points)

    @property
    def breakdown_points(self) -> tuple[float, float]:
        """That share for low outliers, and for high ones."""
        return self.levels[0], float(1 - self.levels._fractions[-1])

    @property
    def cov(self) -> Array:
        """The asymptotic covariance of the free parameters, ``scale^2 A S A' / n``."""
        return self._derive(inference.covariance, self.n)

    @property
    def standard_error(self) -> Array:
        return self._derive(inference.standard_error, self.n)

    @property
    def residuals(self) -> Array:
        """The sample's quantiles less the model's; of log x for a log family."""
        return self._derive(inference.residuals, self.quantiles)

    @property
    def standardized_residuals(self) -> Array:
        """Each residual over its standard deviation: about N(0, 1) if the model holds."""
        return self._derive(inference.standardized_residuals, self.quantiles, self.n)

    def confidence_interval(self, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return normal-theory intervals for the free parameters."""
        deviations = -NUMPY.special(
            "ndtri", (1 - probability("confidence_level", confidence_level)) / 2
        )
        ends = self._derive(inference.interval, self.n, deviations)
        return ConfidenceInterval(ends[0, ...], ends[1, ...])

    def influence(self, x: Any) -> Array:
        """Return n times the effect of an observation at ``x`` on each free parameter."""
        return self._derive(inference.influence, x)

    def cdf(self, x: Any) -> Array:
        """Return the fitted distribution function. ``x`` broadcasts against the batch."""
        return self._derive(inference.cdf, x)

    def ppf(self, p: Any) -> Array:
        """Return the fitted quantile function. ``p`` broadcasts against the batch."""
        return self._derive(inference.ppf, p)

    def to_scipy(self) -> Any:
        """Return the fitted distribution as a frozen SciPy distribution."""
        from ..families._as_scipy import as_scipy

        loc, scale, *shapes = (moved(v, NUMPY)[()] for v in (self.loc, self.scale, *self._shapes))
        return as_scipy(self._model.family, loc, scale, shapes)

    def __repr__(self) -> str:
        model = self._model
        method = {"gqls": "gQLS", "oqls": "oQLS"}[model.method]
        title = f"{self.family} fit by {method}, n = {show(self.n)}"
        if not hasattr(self.quantiles, "dtype") or self.quantiles.shape[-1:] != (len(self.levels),):
            return title  # A pytree transformation has replaced the arrays.
        errors = self.standard_error
        rows = [("", "estimate", "std. error")]
        for name, value in {"loc": self.loc, "scale": self.scale, **self.shapes}.items():
            free = name in self.parameters
            rows.append(
                (
                    name,
                    show(value),
                    show(errors[..., self.parameters.index(name)], 3) if free else "fixed",
                )
            )
        span = f"{len(self.levels)} levels from {self.levels[0]:g} to {self.levels[-1]:g}"
        return f"{title}, {span}\n{table(rows)}"

    def _estimate(self, ops: Backend) -> Estimate:
        loc, scale, *shapes = (moved(value, ops) for value in (self.loc, self.scale, *self._shapes))
        coordinates = coordinates_at(ops, self._model.family, shapes)
        return Estimate(loc[..., None], scale[..., None], coordinates, None)

    def _derive(self, formula: Any, *arguments: Any) -> Array:
        """Evaluate in the fit's library; or in the argument's, if only that has a device."""
        home = backend_of(self.loc)
        ops = backend_of(arguments[0]) if home is NUMPY else home
        dtype = dtype_like(self.loc, ops)
        with ops.scope(), np.errstate(all="ignore"):
            operands = (moved(argument, ops) for argument in arguments)
            value = ops.call(bind(formula, ops, self._model), self._estimate(ops), *operands)
            return ops.output(value, dtype)
