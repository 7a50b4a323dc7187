"""A distribution for each row."""

import math
from dataclasses import field

import numpy as np

from qls_backends import STATIC, Array, ArrayLibrary, Data, as_array, library_of, to_device

from .._common.interval import ConfidenceInterval
from .._common.saved import saved_as
from .._distribution.distribution import Distribution, Stage, law_in
from .._distribution.law import Law, Member
from .._present.batch import Index, shape_of
from .._present.document import Document, line
from .._present.text import show
from .._qls.model import Model, shapes_at
from .._splice.result import Splice

ROWS_AT_ONCE = 1000


class Rescaled(Member):
    """The residuals' own law, moved and stretched on the model's scale."""

    residual: Law = field(kw_only=True)

    def tail_probability(self, lib: ArrayLibrary, x: Array, side: int) -> Array:
        return self.residual.tail_probability(
            lib, self.transform.inverse(lib, self._standardised(lib, x)), side
        )

    def tail_quantile(self, lib: ArrayLibrary, q: Array, side: int) -> Array:
        residual = self.transform.forward(lib, self.residual.tail_quantile(lib, q, side))
        return self.transform.inverse(lib, self.loc + self.scale * residual)

    def density(self, lib: ArrayLibrary, x: Array) -> Array:
        r = self.transform.inverse(lib, self._standardised(lib, x))
        on_model = self.residual.density(lib, r) / self.transform.density(
            lib, r, lib.xp.ones_like(r)
        )
        return self.transform.density(
            lib, x, lib.xp.where(lib.xp.isinf(on_model), 0.0, on_model) / self.scale
        )

    def less_deep(self) -> None:
        return None


@saved_as("prediction")
class Prediction(Distribution):
    """The result of `Regression.predict`: a distribution for each row."""

    loc: Array
    scale: Array
    _coordinates: Array
    _root: Array  # Of the covariance of (loc, log scale, coordinates).
    _model: Model = field(metadata=STATIC)
    _residuals: Splice | None = None  # In place of the family; they are in units of ``_unit``.
    _unit: Array = None

    def _document(self) -> Document:
        if shape_of(self):
            return super()._document()
        return [[line(f"{self._title()}: loc {show(self.loc)}, scale {show(self.scale)}")]]

    def ppf_interval(self, p: Data, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return an interval for `ppf`. The draws are held for only a few rows at a time."""
        rows = math.prod(shape_of(self))
        if rows <= ROWS_AT_ONCE or library_of(self.loc).is_traced(self.loc):
            return super().ppf_interval(p, confidence_level)
        (p,), labelled = self._placed([p])
        lib, p = as_array(p)
        p = lib.xp.broadcast_to(p, np.broadcast_shapes(p.shape, (rows,)))
        blocks = (slice(at, min(at + ROWS_AT_ONCE, rows)) for at in range(0, rows, ROWS_AT_ONCE))
        parts = [self[block].ppf_interval(p[..., block], confidence_level) for block in blocks]
        home = library_of(parts[0].low)
        with home.scope():
            return ConfidenceInterval(
                *(labelled(home.xp.concat(ends, axis=-1)) for ends in zip(*parts, strict=True))
            )

    @property
    def _anchor(self) -> Array:
        return self.loc

    def _title(self) -> str:
        return f"{self._model.family.name} prediction" + (
            ", with the residuals' own tails" if self._residuals else ""
        )

    def _independent_samples(self) -> tuple[int, ...]:
        return ()  # The rows share the errors of one model.

    def _columns(self) -> dict[str, Array]:
        return {"loc": self.loc, "scale": self.scale, "median": self.ppf(0.5)}

    def _take(self, index: Index) -> "Prediction":
        return Distribution._take(self._replace(_residuals=None), index)._replace(
            _residuals=self._residuals
        )

    def _law(self, lib: ArrayLibrary, stage: Stage = Stage.MODELLED, normals: Array = None) -> Law:
        """Return each row's law; or with ``normals``, laws drawn from the model's uncertainty."""
        xp = lib.xp
        family = self._model.family
        loc = to_device(self.loc, lib)[..., None]
        scale = to_device(self.scale, lib)[..., None]
        coordinates = to_device(self._coordinates, lib)
        if normals is not None:  # A splice takes the first columns, and leaves the last few.
            root = to_device(self._root, lib)
            row_normals = normals[..., -4:-2] if self._residuals else normals[..., : root.shape[-1]]
            moves = lib.product(row_normals, xp.matrix_transpose(root))
            loc = loc[..., None] + moves[..., :1]
            scale = scale[..., None] * xp.exp(moves[..., 1:2])
            coordinates = coordinates[..., None, :] + (0.0 if self._residuals else moves[..., 2:])
        inside = [
            lib.clip(coordinates[..., at : at + 1], *s.bounds)
            for at, s in enumerate(family.free_shapes)
        ]
        if self._residuals is None:
            return Member(
                loc, scale, tuple(shapes_at(lib, family, inside)), family, family.transform
            )
        residual = law_in(self._residuals, lib, stage, normals)
        return Rescaled(
            loc, scale / to_device(self._unit, lib), (), family, family.transform, residual=residual
        )
