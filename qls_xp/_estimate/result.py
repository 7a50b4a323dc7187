"""The result of a fit. It stores the estimates, and derives the rest when asked."""

import dataclasses
from dataclasses import field
from fractions import Fraction
from typing import Any

import numpy as np

from qls_backends import (
    NUMPY,
    STATIC,
    Array,
    ArrayLibrary,
    Labels,
    as_array,
    bind,
    dtype_like,
    library_of,
    moved,
)

from .._common.checks import probability
from .._common.interval import ConfidenceInterval
from .._common.status import AT_BOUNDARY
from .._common.text import show
from .._export import document
from .._export.batch import Batch, one_size, taken
from .._sample.frame import Frame
from .._sample.levels import Levels
from ..families._lookup import as_family
from ..families._saved import MissingFamily
from . import distribution, inference, printing, saved
from .design import Estimate, coordinates_at
from .distribution import Fitted
from .model import Model


class Fit(Batch):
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
    _frame: Frame | None = None  # What the estimator used, unless the sample was plain.
    _shares: Array = None  # The levels, if they moved.
    _outliers: tuple[Array, Array] | None = None
    _mass: tuple[Array, Array] | None = None
    _labels: Labels | None = field(default=None, metadata=STATIC)

    @property
    def family(self) -> str:
        return self._model.family.name

    @property
    def levels(self) -> Levels:
        """Those of `quantiles`. If they moved for each sample of a batch, those asked for."""
        return moved_levels(self._model.levels, self._shares)

    @property
    def n_outliers(self) -> tuple[Array, Array]:
        """How many low values were set aside, and how many high ones."""
        if self._outliers:
            return self._outliers
        lib = library_of(self._status)
        with lib.scope():
            zeros = lib.output(lib.xp.zeros_like(self._status), self._status.dtype)
        return zeros, zeros

    @property
    def point_mass(self) -> tuple[Array, Array] | None:
        """The value that has a probability of its own, and that probability."""
        return self._mass

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        return self._model.parameters

    @property
    def shapes(self) -> dict[str, Array]:
        """The shape parameters by name, fixed ones too."""
        lib, free = library_of(self.loc), iter(self._shapes)
        return {
            name: next(free)
            if fixed is None
            else lib.output(lib.work(np.full(self.loc.shape, fixed)), self.loc.dtype)
            for name, fixed in self._model.shapes
        }

    @property
    def converged(self) -> Array:
        """False where the fit failed and the estimates are NaN."""
        with library_of(self.loc).scope():
            return self._status <= AT_BOUNDARY

    @property
    def at_boundary(self) -> Array:
        """True where a shape ended on the boundary of its range."""
        with library_of(self.loc).scope():
            return self._status == AT_BOUNDARY

    @property
    def breakdown(self) -> float:
        """The share of the data that can be corrupted without carrying the fit away."""
        return min(self.breakdown_points)

    @property
    def breakdown_points(self) -> tuple[float, float]:
        """That share for low outliers, and for high ones."""
        return self.levels[0], float(1 - self.levels.fractions[-1])

    @property
    def cov(self) -> Array:
        """The asymptotic covariance of the free parameters, ``scale^2 A S A' / n``."""
        return self._derive(inference.covariance)

    @property
    def standard_error(self) -> Array:
        return self._derive(inference.standard_error)

    @property
    def residuals(self) -> Array:
        """The sample's quantiles less the model's; of log x for a log family."""
        return self._derive(inference.residuals, self.quantiles)

    @property
    def standardized_residuals(self) -> Array:
        """Each residual over its standard deviation: about N(0, 1) if the model holds."""
        return self._derive(inference.standardized_residuals, self.quantiles)

    def confidence_interval(self, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return normal-theory intervals for the free parameters.

        In small samples they are too narrow, most of all with shapes: prefer `bootstrap` there.
        """
        deviations = self._deviations(confidence_level)
        ends = self._derive(inference.interval, -deviations, deviations)
        return ConfidenceInterval(ends[0, ...], ends[1, ...])

    def influence(self, x: Any) -> Array:
        """Return n times the effect of an observation at ``x`` on each free parameter."""
        return self._derive(inference.influence, x)

    def cdf(self, x: Any) -> Array:
        """Return the fitted distribution function. ``x`` broadcasts against the batch."""
        return self._derive(distribution.cdf, x)

    def ppf(self, p: Any) -> Array:
        """Return the fitted quantile function. ``p`` broadcasts against the batch."""
        return self._derive(distribution.ppf, p)

    def pdf(self, x: Any) -> Array:
        """Return the fitted density; with a point mass, that of the other values."""
        return self._derive(distribution.pdf, x)

    def sf(self, x: Any) -> Array:
        """Return the probability of exceeding ``x``, which stays precise far into the tail."""
        return self._derive(distribution.sf, x)

    def expected_shortfall(self, p: Any) -> Array:
        """Return the mean of the highest share ``1 - p``, or infinity where it has none."""
        return self._derive(distribution.expected_shortfall, p)

    def ppf_interval(self, p: Any, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return an interval for `ppf` without resampling. It assumes that the family is right."""
        ends = self._derive(inference.ppf_interval, p, self._deviations(confidence_level))
        return ConfidenceInterval(ends[0, ...], ends[1, ...])

    def save(self, path: Any) -> None:
        """Write the fit as JSON, for `load`. An existing file is replaced atomically."""
        document.write(path, saved.content_of(self))

    def to_scipy(self) -> Any:
        """Return the fitted distribution as a frozen SciPy distribution."""
        if self._mass:
            raise ValueError("SciPy has no distribution with a point mass; use cdf, ppf and sf")
        from ..families._as_scipy import as_scipy

        loc, scale, *shapes = (moved(v, NUMPY)[()] for v in (self.loc, self.scale, *self._shapes))
        return as_scipy(self._model.family, loc, scale, shapes)

    def __repr__(self) -> str:
        if not self._is_whole():
            return f"{printing.title(self)}, n = {show(self.n)}"
        if self._shape() and not library_of(self.loc).is_traced(self.loc):
            return self._as_table()
        return printing.described(self)

    def _is_whole(self) -> bool:
        """False if a pytree transformation has replaced the arrays."""
        return hasattr(self.quantiles, "dtype") and self.quantiles.shape[-1:] == (
            len(self._model.levels),
        )

    def _shape(self) -> tuple[int, ...]:
        return tuple(self.loc.shape)

    def _given_labels(self) -> Labels | None:
        return self._labels

    def _title(self) -> str:
        size = np.prod(self._shape())
        count = f", {size:,} {'sample' if size == 1 else 'samples'}" if self._shape() else ""
        return f"{printing.title(self)}{count}, {printing.span(self.levels)}"

    def _columns(self) -> dict[str, Any]:
        errors = self.standard_error
        columns = {"n": self.n, "loc": self.loc, "scale": self.scale}
        columns |= {f"shape_{name}" if name == "n" else name: v for name, v in self.shapes.items()}
        columns |= {f"{name}_se": errors[..., at] for at, name in enumerate(self.parameters)}
        if self._mass:
            columns["point_mass_share"] = self._mass[1]
        if self._outliers:
            columns["low_outliers"], columns["high_outliers"] = self._outliers
        return columns

    def _take(self, index: tuple[Any, ...]) -> "Fit":
        labels = self._labels and self._known_labels().take(index)
        n = self.n if np.ndim(self.n) == 0 else taken(self.n, index)
        part = taken(dataclasses.replace(self, n=None), index)
        return one_size(dataclasses.replace(part, n=n, _labels=labels))

    def _deviations(self, confidence_level: float) -> float:
        tail = (1 - probability("confidence_level", confidence_level)) / 2
        if blocks := self._model.recording.blocks:
            return -float(NUMPY.special("stdtrit", blocks - 1, tail))
        return -float(NUMPY.special("ndtri", tail))

    def _fitted(self, lib: ArrayLibrary) -> Fitted:
        loc, scale, *shapes = (moved(value, lib) for value in (self.loc, self.scale, *self._shapes))
        estimate = Estimate(
            loc[..., None], scale[..., None], coordinates_at(lib, self._model.family, shapes)
        )
        mass = self._mass and (moved(self._mass[0], lib), moved(self._mass[1], lib))
        return Fitted(estimate, (self._frame or Frame(self.n)).on(lib), mass)

    def _derive(self, formula: Any, *arguments: Any) -> Array:
        """Evaluate in the fit's library; or in the argument's, if only that has a device."""
        first = arguments[0] if arguments else None
        arrays = [as_array(argument)[1] for argument in arguments]
        lib = library_of(self.loc)
        lib = library_of(arrays[0]) if lib is NUMPY and arrays else lib
        with lib.scope(), np.errstate(all="ignore"):
            operands = (moved(array, lib) for array in arrays)
            value = lib.call(bind(formula, lib, self._model), self._fitted(lib), *operands)
            value = lib.output(value, dtype_like(self.loc, lib))
        has_mask = np.ma.isMA(first) or hasattr(first, "unmasked")
        return np.ma.masked_where(np.isnan(value), value) if has_mask and lib is NUMPY else value


def moved_levels(asked: Levels, shares: Array) -> Levels:
    """Return one sample's own levels, if they are known."""
    lib = library_of(shares)
    if getattr(shares, "shape", None) != (len(asked),) or lib.is_traced(shares):
        return asked
    own = moved(shares, NUMPY)
    return (
        asked
        if np.allclose(own, asked, 1e-12, 0) or np.isnan(own).any()
        else Levels(map(Fraction, own))
    )


def load(path: Any, family: Any = None) -> Fit:
    """Return the fit that `Fit.save` wrote, with NumPy arrays. No code from the file is run.

    Pass ``family`` if the fit's was made by `families.custom`.
    """
    content = document.read(path)
    custom = None if family is None else as_family(family)
    try:
        return Fit(**saved.fields_of(content, custom))
    except MissingFamily as error:
        raise ValueError(f"{path}: {error}") from None
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(f"{path} is a saved fit, but damaged: {error!r}") from None
