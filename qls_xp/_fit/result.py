"""The result of a fit. It stores the estimates, and derives the rest when asked."""

from collections.abc import Callable
from dataclasses import field
from fractions import Fraction
from typing import Any

import numpy as np

from qls_backends import (
    NUMPY,
    STATIC,
    Array,
    ArrayLibrary,
    Data,
    Sizes,
    bind,
    library_of,
    to_device,
)

from .._common.interval import ConfidenceInterval, tail_of
from .._common.saved import saved_as
from .._data.sampling_design import SamplingDesign
from .._diagnostics.diagnostic import Diagnostics
from .._diagnostics.status import AT_BOUNDARY, CAUSES, causes
from .._distribution.counts import member_of
from .._distribution.distribution import Distribution, Stage
from .._distribution.law import Law
from .._distribution.wrappers import WithMass, Wrapper, prepared, wrapped
from .._present.text import show
from .._qls.levels import Levels
from .._qls.model import Model
from . import printing, uncertainty
from .design import Estimate, coordinates_at
from .uncertainty import Fitted


@saved_as("fit", sampling="frame")
class Fit(Distribution):
    """A fitted distribution, or a batch of them.

    ``loc``, ``scale`` and each shape have the batch's shape; for a log family they describe
    log x. Anything with one entry for each free parameter has them last, as `parameters`
    lists them. ``n`` is the sample size, and ``quantiles`` are the sample's at `levels`.

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> print(f"{qls.fit(x, 'gumbel').scale:.1f}")
    1.0
    """

    loc: Array
    scale: Array
    n: Sizes
    quantiles: Array
    _shapes: tuple[Array, ...]
    _status: Array
    _model: Model = field(metadata=STATIC)
    _sampling: SamplingDesign | None = None  # What the estimator used, unless the sample was plain.
    _shares: Array = None  # The levels, if they moved.
    _outliers: tuple[Array, Array] | None = None
    _mass: WithMass | None = None
    _recording: tuple[Wrapper, ...] = ()

    @property
    def diagnostics(self) -> Diagnostics:
        return causes(library_of(self._status), self._status) + self._diagnostics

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
        if self._mass is None:
            return None
        lib = library_of(self.loc)
        parts = (self._mass.value, self._mass.share)
        with lib.scope():
            value, share = (lib.output(part[..., 0], self.loc.dtype) for part in parts)
        return value, share

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        return self._model.parameters

    @property
    def shapes(self) -> dict[str, Array]:
        """The shape parameters by name, fixed ones too."""
        lib = library_of(self.loc)
        free = iter(self._shapes)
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
        return self._derive(uncertainty.covariance)

    @property
    def standard_error(self) -> Array:
        return self._derive(uncertainty.standard_error)

    @property
    def residuals(self) -> Array:
        """The sample's quantiles less the model's; of log x for a log family."""
        return self._derive(uncertainty.residuals, self.quantiles)

    @property
    def standardized_residuals(self) -> Array:
        """Each residual over its standard deviation: about N(0, 1) if the model holds."""
        return self._derive(uncertainty.standardized_residuals, self.quantiles)

    def confidence_interval(self, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return normal-theory intervals for the free parameters.

        In small samples they are too narrow, most of all with shapes: prefer `bootstrap` there.
        """
        deviations = self._deviations(confidence_level)
        ends = self._derive(uncertainty.interval, -deviations, deviations)
        return ConfidenceInterval(ends[0, ...], ends[1, ...])

    def influence(self, x: Data) -> Array:
        """Return n times the effect of an observation at ``x`` on each free parameter."""
        return self._derive(uncertainty.influence, self._in_unit(x))

    def ppf_interval(self, p: Data, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return an interval for `ppf` without resampling. It assumes that the family is right."""
        formula = bind(_of_fit, uncertainty.ppf_interval, self._model)
        deviations = self._deviations(confidence_level)
        return self._ends(formula, p, deviations, law_of=self._fitted)

    def to_scipy(self) -> Any:
        """Return the fitted distribution as a frozen SciPy distribution."""
        if self._mass:
            raise ValueError("SciPy has no distribution with a point mass; use cdf, ppf and sf")
        from .._distribution.as_scipy import as_scipy

        loc, scale, *shapes = (
            to_device(v, NUMPY)[()] for v in (self.loc, self.scale, *self._shapes)
        )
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

    @property
    def _anchor(self) -> Array:
        return self.loc

    def _check(self) -> None:
        fits_together = (
            len(self._shapes) == len(self._model.family.free_shapes)
            and {part.shape for part in (self.scale, self._status, *self._shapes)}
            == {self._shape()}
            and self.quantiles.shape == (*self._shape(), len(self._model.levels))
            and np.isin(self._status, [0, *CAUSES]).all()
            and self._model.method in ("gqls", "oqls")
        )
        if not fits_together:
            raise ValueError("its parts do not belong together")
        super()._check()

    def _title(self) -> str:
        size = np.prod(self._shape())
        count = f", {size:,} {'sample' if size == 1 else 'samples'}" if self._shape() else ""
        return f"{printing.title(self)}{count}, {printing.span(self.levels)}"

    def _columns(self) -> dict[str, Array]:
        errors = self.standard_error
        columns = {"n": self.n, "loc": self.loc, "scale": self.scale}
        columns |= {f"shape_{name}" if name == "n" else name: v for name, v in self.shapes.items()}
        columns |= {f"{name}_se": errors[..., at] for at, name in enumerate(self.parameters)}
        if self.point_mass:
            columns["point_mass_share"] = self.point_mass[1]
        if self._outliers:
            columns["low_outliers"], columns["high_outliers"] = self._outliers
        return columns

    def _deviations(self, confidence_level: float) -> float:
        return (self._sampling or SamplingDesign(1)).covariance.deviations(
            tail_of(confidence_level)
        )

    def _wrappers(self, stage: Stage) -> tuple[Wrapper, ...]:
        if stage is Stage.MODELLED or not self._recording:
            return (self._mass,) if self._mass else ()
        return stage.among(self._recording)

    def _law(self, lib: ArrayLibrary, stage: Stage = Stage.MODELLED, normals: Array = None) -> Law:
        family = self._model.family
        wrappers = prepared(lib, self._wrappers(stage), normals)
        if normals is None:
            loc, scale, *shapes = (
                to_device(v, lib)[..., None] for v in (self.loc, self.scale, *self._shapes)
            )
            return wrapped(member_of(family, loc, scale, tuple(shapes)), wrappers)
        normals = normals * (
            self._deviations(0.95) / SamplingDesign(1).covariance.deviations(0.025)
        )
        formula = bind(uncertainty.drawn_member, lib, self._model)
        return wrapped(lib.call(formula, self._fitted(lib), normals), wrappers)

    def _fitted(self, lib: ArrayLibrary) -> Fitted:
        loc, scale, *shapes = (
            to_device(value, lib) for value in (self.loc, self.scale, *self._shapes)
        )
        coordinates = coordinates_at(lib, self._model.family, shapes)
        wrappers = tuple(prepared(lib, self._wrappers(Stage.MODELLED), None))
        sampling = (self._sampling or SamplingDesign(self.n)).on(lib)
        return Fitted(Estimate(loc[..., None], scale[..., None], coordinates), sampling, wrappers)

    def _derive(self, formula: Callable[..., Array], *arguments: Data) -> Array:
        """Evaluate a formula whose arguments and result have no spare last axis."""
        return self._evaluate(
            bind(_unpadded, formula, self._model), *arguments, law_of=self._fitted
        )


def _of_fit(formula: Callable[..., Array], model: Model, lib: ArrayLibrary, *arrays: Any) -> Array:
    return formula(lib, model, *arrays)


def _unpadded(
    formula: Callable[..., Array], model: Model, lib: ArrayLibrary, fit: Fitted, *arrays: Array
) -> Array:
    return formula(lib, model, fit, *(array[..., 0] for array in arrays))[..., None]


def moved_levels(asked: Levels, shares: Array) -> Levels:
    """Return one sample's own levels, if they are known."""
    lib = library_of(shares)
    if getattr(shares, "shape", None) != (len(asked),) or lib.is_traced(shares):
        return asked
    own = to_device(shares, NUMPY)
    return (
        asked
        if np.allclose(own, asked, 1e-12, 0) or np.isnan(own).any()
        else Levels(map(Fraction, own))
    )
