"""The result of a fit. It stores the estimates, and derives the rest when asked."""

from collections.abc import Callable
from dataclasses import field
from fractions import Fraction
from functools import partial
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
    map_arrays,
    plain,
    to_device,
)

from .._common.interval import ConfidenceInterval, tail_of
from .._common.saved import saved_as
from .._data.sampling_design import SamplingDesign
from .._diagnostics.diagnostic import Diagnostics
from .._diagnostics.status import AT_BOUNDARY, CAUSES, causes
from .._distribution.counts import member_of
from .._distribution.distribution import Distribution, Pooling, Stage, credibility_in
from .._distribution.law import Law
from .._distribution.wrappers import WithMass, Wrapper, prepared, wrapped
from .._present.batch import shape_of
from .._present.document import Document, Table, line
from .._present.text import show
from .._qls.levels import Levels
from .._qls.model import Estimate, Model, coordinates_at
from ..families._transform import LOGARITHM
from . import uncertainty
from .printing import bounds, familiar_parameters, span
from .solve import WorkingFit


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
    _pooling: Pooling | None = None

    @property
    def diagnostics(self) -> Diagnostics:
        return causes(library_of(self._status), self._status) + self._diagnostics

    @property
    def credibility(self) -> Array:
        """With ``pool=True``, the mean weight of each group's own data in what was pooled."""
        return credibility_in(self, self._pooling)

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
        deviations = deviations_for(self, confidence_level)
        ends = self._derive(uncertainty.interval, -deviations, deviations)
        return ConfidenceInterval(ends[0, ...], ends[1, ...])

    def influence(self, x: Data) -> Array:
        """Return n times the effect of an observation at ``x`` on each free parameter."""
        return self._derive(uncertainty.influence, self._in_unit(x))

    def ppf_interval(self, p: Data, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return an interval for `ppf` without resampling. It assumes that the family is right."""
        formula = bind(uncertainty.ppf_interval)
        deviations = deviations_for(self, confidence_level)
        return self._ends(formula, p, deviations, law_of=partial(working_fit, self))

    def to_scipy(self) -> Any:
        """Return the fitted distribution as a frozen SciPy distribution."""
        if self._mass:
            raise ValueError("SciPy has no distribution with a point mass; use cdf, ppf and sf")
        from .._distribution.as_scipy import as_scipy

        loc, scale, *shapes = (
            to_device(v, NUMPY)[()] for v in (self.loc, self.scale, *self._shapes)
        )
        return as_scipy(self._model.family, loc, scale, shapes)

    def _document(self) -> Document:
        """Return the estimates with their errors, and remarks on how to read them."""
        if not is_whole(self):
            return [[line(f"{self._name()}, n = {show(self.n)}")]]
        is_traced = library_of(self.loc).is_traced(self.loc)
        if shape_of(self) and not is_traced:
            return super()._document()
        errors = self.standard_error
        rows = [("", "estimate", "std. error")]
        for name, value in {"loc": self.loc, "scale": self.scale, **self.shapes}.items():
            if name in self.parameters:
                rows.append((name, show(value), show(errors[..., self.parameters.index(name)], 3)))
            elif name in self.shapes or not self._model.family.is_discrete:
                rows.append((name, show(value), "fixed"))
        heading = line(f"{self._name()}, n = {show(self.n)}, {span(self.levels)}")
        remarks = [] if is_traced or not self.converged else self._remarks()
        return [[heading, Table(rows), *map(line, remarks)]]

    def _name(self) -> str:
        method = {"gqls": "gQLS", "oqls": "oQLS"}[self._model.method]
        unit = self._labels and self._labels.unit
        return f"{plain(self.family)} fit by {method}" + (
            f", in {plain(str(unit))}" if unit else ""
        )

    def _remarks(self) -> list[str]:
        """Return lines on the familiar parameters, the support, and what was set apart."""
        family = self._model.family
        values = [to_device(value, NUMPY) for value in (self.loc, self.scale, *self._shapes)]
        ends = to_device(self.ppf(np.array([0.0, 1.0])), NUMPY)
        lines = familiar_parameters(family, values) + bounds(family, values, ends)
        lines += [
            f"{name} has a prior of mean {mean:g} and deviation {spread:g}"
            for name, mean, spread in self._model.prior
        ]
        if mass := self.point_mass:
            lines.append(f"a share {float(mass[1]):.4g} is at {float(mass[0]):.6g}")
        if self._outliers and any(map(int, self._outliers)):
            lines.append(
                "{:,} low and {:,} high outliers set aside".format(*map(int, self._outliers))
            )
        return lines

    @property
    def _anchor(self) -> Array:
        return self.loc

    def _check(self) -> None:
        """Refuse a loaded fit whose parts do not belong together."""
        fits_together = (
            len(self._shapes) == len(self._model.family.free_shapes)
            and {part.shape for part in (self.scale, self._status, *self._shapes)}
            == {shape_of(self)}
            and self.quantiles.shape == (*shape_of(self), len(self._model.levels))
            and np.isin(self._status, [0, *CAUSES]).all()
            and self._model.method in ("gqls", "oqls")
        )
        if not fits_together:
            raise ValueError("its parts do not belong together")
        super()._check()

    def _title(self) -> str:
        size = np.prod(shape_of(self))
        count = f", {size:,} {'sample' if size == 1 else 'samples'}" if shape_of(self) else ""
        return f"{self._name()}{count}, {span(self.levels)}"

    def _columns(self) -> dict[str, Array]:
        """Return each sample's estimates and standard errors."""
        errors = self.standard_error
        columns = {"n": self.n, "loc": self.loc, "scale": self.scale}
        columns |= {f"shape_{name}" if name == "n" else name: v for name, v in self.shapes.items()}
        columns |= {f"{name}_se": errors[..., at] for at, name in enumerate(self.parameters)}
        if self._pooling:
            columns["credibility"] = self.credibility
        if self.point_mass:
            columns["point_mass_share"] = self.point_mass[1]
        if self._outliers:
            columns["low_outliers"], columns["high_outliers"] = self._outliers
        return columns

    def _has_unit(self, column: str) -> bool:
        return self._model.family.transform is not LOGARITHM and super()._has_unit(column)

    def _wrappers(self, stage: Stage) -> tuple[Wrapper, ...]:
        if stage is Stage.MODELLED or not self._recording:
            return (self._mass,) if self._mass else ()
        return stage.among(self._recording)

    def _law(self, lib: ArrayLibrary, stage: Stage = Stage.MODELLED, normals: Array = None) -> Law:
        """Return the fitted law; or with ``normals``, laws drawn from its uncertainty."""
        family = self._model.family
        wrappers = prepared(lib, self._wrappers(stage), normals)
        if normals is None:
            loc, scale, *shapes = (
                to_device(v, lib)[..., None] for v in (self.loc, self.scale, *self._shapes)
            )
            return wrapped(member_of(family, loc, scale, tuple(shapes)), wrappers)
        normals = normals * (
            deviations_for(self, 0.95) / SamplingDesign(1).covariance.deviations(0.025)
        )
        formula = bind(uncertainty.drawn_member, lib)
        return wrapped(lib.call(formula, working_fit(self, lib), normals), wrappers)

    def _derive(self, formula: Callable[..., Array], *arguments: Data) -> Array:
        """Evaluate a formula whose arguments and result have no spare last axis."""
        return self._evaluate(
            bind(_unpadded, formula), *arguments, law_of=partial(working_fit, self)
        )


def working_fit(fit: Fit, lib: ArrayLibrary) -> WorkingFit:
    """Return the fit as the formulas take it, in a library's working precision."""
    loc, scale, *shapes = (to_device(value, lib) for value in (fit.loc, fit.scale, *fit._shapes))
    coordinates = coordinates_at(lib, fit._model.family, shapes)
    wrappers = tuple(prepared(lib, fit._wrappers(Stage.MODELLED), None))
    sampling = (fit._sampling or SamplingDesign(fit.n)).on(lib)
    estimate = Estimate(loc[..., None], scale[..., None], coordinates)
    borrowed = map_arrays(
        partial(to_device, target=lib), fit._pooling.errors if fit._pooling else ()
    )
    return WorkingFit(fit._model, estimate, sampling, wrappers, borrowed=borrowed)


def is_whole(fit: Fit) -> bool:
    """False if a pytree transformation has replaced the arrays."""
    return hasattr(fit.quantiles, "dtype") and fit.quantiles.shape[-1:] == (len(fit._model.levels),)


def deviations_for(fit: Fit, confidence_level: float) -> float:
    """Return how many standard errors an interval reaches to each side."""
    return (fit._sampling or SamplingDesign(1)).covariance.deviations(tail_of(confidence_level))


def _unpadded(
    formula: Callable[..., Array], lib: ArrayLibrary, fit: WorkingFit, *arrays: Array
) -> Array:
    return formula(lib, fit, *(array[..., 0] for array in arrays))[..., None]


def moved_levels(asked: Levels, shares: Array) -> Levels:
    """Return one sample's own levels, if they are known."""
    lib = library_of(shares)
    if getattr(shares, "shape", None) != (len(asked),) or lib.is_traced(shares):
        return asked
    moved = to_device(shares, NUMPY)
    return (
        asked
        if np.allclose(moved, asked, 1e-12, 0) or not np.all((moved > 0) & (moved < 1))
        else Levels(map(Fraction, moved))
    )


def model_of(fit: Fit) -> Model:
    return fit._model


def sampling_of(fit: Fit) -> SamplingDesign | None:
    """Return what the estimator used, unless the sample was plain."""
    return fit._sampling
