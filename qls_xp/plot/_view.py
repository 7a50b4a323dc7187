"""What there is to draw of a result."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, Array, to_device

from .. import Bootstrap, Comparison, Fit, GoodnessOfFit, Report
from .._distribution.law import LOWER, Law
from .._fit.design import observed_law
from .._fit.result import model_of, sampling_of, working_fit
from .._present.batch import Batch, shape_of, unit_in
from .._regression.result import Regression
from ..families._transform import LOGARITHM

Result = Fit | GoodnessOfFit | Bootstrap | Comparison | Report

# A quantile is off the page if it is this many times further out than the model's, plus one span.
FURTHEST = 4.0


def host(array: Array) -> NDArray[np.float64]:
    return to_device(array, NUMPY)


def alone(result: Batch) -> None:
    if shape := shape_of(result):
        raise ValueError(f"plots show one fit, but this is a batch of shape {shape}; index it")


def tested(result: Any) -> Any:
    """Return the test of a regression's residuals, which is what is drawn of it."""
    return result.goodness_of_fit(rng=0) if isinstance(result, Regression) else result


def named(result: Batch, label: str) -> str:
    unit = unit_in(result)
    return f"{label} ({unit})" if unit else label


class View(NamedTuple):
    """The sample's quantiles ``y`` at levels ``p``, among the ``n`` values that were fitted."""

    fit: Fit
    p: NDArray
    y: NDArray
    n: float

    @classmethod
    def of(cls, result: Result) -> "View":
        """A test's levels reach further out than its fit's. A comparison shows its best fit."""
        result = result.comparison if isinstance(result, Report) else tested(result)
        if not isinstance(result, Result):
            raise TypeError(
                f"plots take a fit, a test or a comparison, got {type(result).__name__}"
            )
        alone(result)
        if isinstance(result, Comparison):
            fit = result.best
            points = result[0].out_of_sample
        else:
            assert not isinstance(result, Report)
            fit = result if isinstance(result, Fit) else result.fit
            points = result if isinstance(result, GoodnessOfFit) else fit
        if not fit.converged:
            raise ValueError(f"the {fit.family} fit failed, so there is nothing to plot")
        n = float((sampling_of(fit) or fit).n)
        low, high = map(float, fit.n_outliers)
        p = (np.array(points.levels) * (n + low + high) - low) / n
        y = host(points.quantiles)
        usable = (p * n > 0.499 * bool(low)) & ((1 - p) * n > 0.499 * bool(high)) & np.isfinite(y)
        usable &= (np.diff(p, prepend=-1) > 0) & (
            (y > 0) | (model_of(fit).family.transform is not LOGARITHM)
        )
        return cls(fit, p[usable], y[usable], n)._on_the_page()

    @property
    def is_log(self) -> bool:
        """Whether to use a log axis: for a log family, or positive values with a long tail."""
        if model_of(self.fit).family.transform is LOGARITHM:
            return True
        low, middle, high = np.interp([0, 0.5, 1], self.p, self.y)
        return bool(low > 0 and high - middle > 8 * (middle - low) and high > 10 * low)

    @property
    def effective_n(self) -> float:
        sampling = working_fit(self.fit, NUMPY).sampling
        return self.n / float(
            sampling.covariance.smooth_effect(NUMPY, sampling.p, sampling.n[..., None])
        )

    @np.errstate(all="ignore")
    def model_quantile(self, p: NDArray) -> NDArray:
        return model_of(self.fit).family.transform.inverse(
            NUMPY, self._law.tail_quantile(NUMPY, p, LOWER)
        )

    @np.errstate(all="ignore")
    def model_probability(self, x: NDArray) -> NDArray:
        return self._law.tail_probability(
            NUMPY, model_of(self.fit).family.transform.forward(NUMPY, x), LOWER
        )

    @property
    def _law(self) -> Law:
        """That of the values that were fitted, so after any truncation."""
        fitted = working_fit(self.fit, NUMPY)
        return observed_law(NUMPY, model_of(self.fit), fitted.sampling, fitted.estimate)

    def named(self, label: str) -> str:
        return named(self.fit, label)

    def off_the_page(self, first: float, last: float) -> str:
        """Say how many values lie beyond two levels."""
        low, high = map(float, self.fit.n_outliers)
        below = round(first * self.n + low)
        above = round((1 - last) * self.n + high)
        return f"off the page: about {below:,} below, {above:,} above"

    def _on_the_page(self) -> "View":
        """Drop the points that lie so far out that they would squeeze the others."""
        levels = np.array(self.fit.levels)
        warp = np.log if model_of(self.fit).family.transform is LOGARITHM else np.asarray
        low, high = warp(host(self.fit.quantiles)[[0, -1]])
        y = warp(self.y)
        with np.errstate(all="ignore"):
            model, ends = (warp(self.model_quantile(p)) for p in (self.p, levels[[0, -1]]))
        span = 2 * (high - low)
        shown = (y <= high + span + FURTHEST * np.maximum(model - ends[1], 0)) & (
            y >= low - span - FURTHEST * np.maximum(ends[0] - model, 0)
        )
        return self._replace(p=self.p[shown], y=self.y[shown])
