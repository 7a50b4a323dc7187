"""The result of `regress`."""

from collections.abc import Mapping
from dataclasses import field
from typing import Any, Literal

import numpy as np

from qls_backends import (
    NUMPY,
    STATIC,
    Array,
    Data,
    Labels,
    Seed,
    Sizes,
    aligned,
    as_array,
    column_names,
    in_unit,
    library_of,
    plain,
    to_device,
)

from .._common.checks import one_of
from .._common.interval import ConfidenceInterval, tail_of
from .._common.saved import saved_as
from .._data.sampling_design import SamplingDesign
from .._data.summary import Summary
from .._distribution.distribution import status_of
from .._fit.from_summary import as_result, fit_summary
from .._inference.goodness_of_fit import gof_test, nulls_for
from .._inference.goodness_result import GoodnessOfFit
from .._inference.replicates import resample_count
from .._present.batch import Batch
from .._present.document import Document, Table, line
from .._present.text import show
from .._qls.least_squares import square_root
from .._qls.levels import DEFAULT_OUT_LEVELS, union
from .._qls.model import Model, shapes_at
from .._splice.result import Splice
from .formula import Terms
from .frames import as_frame
from .prediction import Prediction


@saved_as("regression")
class Regression(Batch):
    """``y = x' coef + exp(z' scale_coef) e``, for a log family with log y. Each constant is first.

    ``cov``, `standard_error` and `confidence_interval` have ``coef`` and then ``scale_coef``.
    ``residuals`` is a `Splice` of the residuals, at the scale of an average row.

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> qls.regress(x + np.arange(2000), np.arange(2000), "gumbel").coef[1].round(2).item()
    1.0
    """

    coef: Array
    scale_coef: Array
    n: Sizes
    n_outliers: tuple[Array, Array]
    converged: Array
    residuals: Splice | None
    _coordinates: Array
    _centred_cov: Array  # With each constant taken at the covariates' means, and with the shapes.
    _centres: tuple[Array, Array]
    _tested: tuple[Array, SamplingDesign] | None  # The residuals' quantiles.
    _model: Model = field(metadata=STATIC)
    _names: tuple[tuple[str, ...], tuple[str, ...]] = field(metadata=STATIC)
    _terms: tuple[Terms, Terms | None] | None = field(default=None, metadata=STATIC)
    _units: tuple[str | None, ...] = field(default=(None,) * 3, metadata=STATIC)  # Of y, X, scale.
    _is_loaded: bool = field(default=False, metadata=STATIC)

    @property
    def family(self) -> str:
        return self._model.family.name

    @property
    def shapes(self) -> dict[str, Array]:
        """The shape parameters, which all rows have in common."""
        lib = library_of(self.coef)
        free = iter(shapes_at(lib, self._model.family, lib.xp.unstack(self._coordinates)))
        return {name: next(free) if fixed is None else fixed for name, fixed in self._model.shapes}

    @property
    def cov(self) -> Array:
        """A sandwich, which holds even if the family is wrong."""
        lib = library_of(self.coef)
        size = self.coef.shape[0]
        total = size + self.scale_coef.shape[0]
        with lib.scope():
            x, z = (to_device(centre, lib) for centre in self._centres)
            shifts = lib.xp.concat([x, 0 * z]), lib.xp.concat([0 * x, z])
            back = lib.work(np.eye(total))
            for row, shift in zip((0, size), shifts, strict=True):
                back = back - lib.work(np.eye(total)[:, row : row + 1]) * shift
            cov = lib.product(
                lib.product(back, self._centred_cov[:total, :total]), lib.xp.matrix_transpose(back)
            )
            return lib.output(cov, self.coef.dtype)

    @property
    def standard_error(self) -> Array:
        lib = library_of(self.coef)
        cov = self.cov
        with lib.scope():
            return lib.xp.sqrt(
                lib.xp.sum(
                    lib.xp.where(lib.asarray(np.eye(cov.shape[0], dtype=bool)), cov, 0.0), axis=0
                )
            )

    def confidence_interval(self, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return intervals for ``coef`` and then ``scale_coef``."""
        lib = library_of(self.coef)
        errors = self.standard_error
        freedom = (
            1e9 if library_of(self.n).is_traced(self.n) else max(1, int(self.n) - errors.shape[0])
        )
        with lib.scope():
            centre = lib.xp.concat([self.coef, self.scale_coef])
            margin = -float(NUMPY.special("stdtrit", freedom, tail_of(confidence_level))) * errors
            return ConfidenceInterval(centre - margin, centre + margin)

    def predict(
        self, X: Data, scale: Data = None, *, residuals: Literal["family", "splice"] = "family"
    ) -> Prediction:
        """Return a distribution for each row of new covariates, or for a formula of a frame.

        With ``residuals="splice"``, the residuals' own quantiles and tails replace the family's.
        That is the better choice for a far quantile of real data.
        """
        one_of("residuals", residuals, ("family", "splice"))
        if residuals == "splice" and self.residuals is None:
            raise ValueError(
                "the residuals have no splice if both sides are censored, or censored rows are "
                "streamed"
            )
        index: Any = X.index.to_numpy() if hasattr(X, "iloc") else None
        is_one_row = hasattr(X, "iloc") and X.ndim == 1 and X.index.isin(self._names[0]).any()
        if self._terms and (hasattr(X, "columns") or hasattr(X, "iloc") or isinstance(X, Mapping)):
            frame = as_frame(X, [name for side in self._terms if side for name in side.columns()])
            X, scale = (
                side and side.covariates(frame, not self._is_loaded)[0] for side in self._terms
            )
        X = in_unit(X, self._units[1], "X")
        scale = in_unit(scale, self._units[2], "scale")
        lib = next(
            (one for one in (library_of(self.coef), as_array(X)[0]) if one is not NUMPY), NUMPY
        )
        with lib.scope():
            xp = lib.xp
            x = self._design(lib, X, 0, None)
            z = self._design(lib, aligned(X, scale, "scale"), 1, x.shape[0])
            loc, log_scale = (
                lib.dot(a, to_device(b, lib))[:, 0]
                for a, b in ((x, self.coef), (z, self.scale_coef))
            )
            root = self._root(lib, x, z, residuals == "splice")
            coordinates = xp.broadcast_to(
                to_device(self._coordinates, lib), (x.shape[0], self._coordinates.shape[0])
            )
            loc, scale = (
                lib.output(part, lib.dtype_like(self.coef)) for part in (loc, xp.exp(log_scale))
            )
            unit = xp.exp(
                lib.dot(to_device(self._centres[1], lib), to_device(self.scale_coef, lib))[0]
                + to_device(self.scale_coef, lib)[0]
            )
        is_labelled = index is not None and len(index) == x.shape[0] and not is_one_row
        rows: dict[str, Any] = {"row": (("row",), index)} if is_labelled else {}
        labels = Labels(("row",), rows, unit=self._units[0]) if rows or self._units[0] else None
        splice = self.residuals if residuals == "splice" else None
        return Prediction(loc, scale, coordinates, root, self._model, splice, unit, _labels=labels)

    def goodness_of_fit(self, n_resamples: int = 999, rng: Seed = None) -> GoodnessOfFit:
        """Test the residuals against the family, out of sample. Every plot takes the result."""
        if self._tested is None or self.residuals is None:
            raise ValueError(
                "the residuals cannot be tested if both sides are censored, or censored rows are "
                "streamed"
            )
        y, sampling = self._tested
        lib = library_of(self.coef)
        with lib.scope():
            levels = union(self._model.levels, DEFAULT_OUT_LEVELS)
            summary = Summary(lib, lib, levels, y, self.n, status_of(self.residuals), sampling)
            working = fit_summary(summary, self._model)
            lib, (null,) = nulls_for(
                summary, [working], (DEFAULT_OUT_LEVELS,), resample_count(n_resamples), rng
            )
            return gof_test(
                lib, summary, working, as_result(summary, working), "out", DEFAULT_OUT_LEVELS, null
            )

    def to_pandas(self) -> Any:
        """Return a row for each coefficient."""
        import pandas as pd

        return pd.DataFrame(coefficient_table(self), pd.Index(term_names(self), name="term"))

    def to_xarray(self) -> Any:
        """Return a Dataset along the dimension ``term``."""
        return self.to_pandas().to_xarray().assign_attrs(description=self._title())

    def _document(self) -> Document:
        if not hasattr(self.coef, "dtype") or library_of(self.coef).is_traced(self.coef):
            return [[line(f"{self.family} regression")]]
        lines = self._shape_lines()
        if any(map(int, self.n_outliers)):
            lines.append(
                "{:,} low and {:,} high outliers set aside".format(*map(int, self.n_outliers))
            )
        return [[self._heading(), Table(self._text_rows(None)), *map(line, lines)]]

    def _shape_lines(self) -> list[str]:
        """Return each shape with its standard error."""
        free = self._model.family.free_shapes
        coordinates = to_device(self._coordinates, NUMPY)
        variances = np.diag(to_device(self._centred_cov, NUMPY))[-len(free) :]
        notes = {
            shape.name: "std. error "
            + format(abs(shape.slope(np, coordinates[at])) * variances[at] ** 0.5, ".3g")
            for at, shape in enumerate(free)
        }
        return [
            f"{name} = {show(value, 4)}, {notes.get(name, 'fixed')}"
            for name, value in self.shapes.items()
        ]

    @property
    def _anchor(self) -> Array:
        return self.coef[0]

    def _check(self) -> None:
        vars(self)["_is_loaded"] = True
        super()._check()

    def _title(self) -> str:
        of_log = ", of log y" if self._model.family.transform.floor == 0 else ""
        return f"{plain(self.family)} regression{of_log}, n = {show(self.n)}"

    def _text_rows(self, most: int | None) -> list[list[str]]:
        columns = coefficient_table(self)
        rows = zip(term_names(self), *columns.values(), strict=True)
        return [
            ["", *columns],
            *([plain(name), *(f"{v:.5g}" for v in values)] for name, *values in rows),
        ]

    def _design(self, lib: Any, given: Data, block: int, rows: int | None) -> Array:
        """Return the new rows of x, or of z, with the constant. Columns are matched by name."""
        names = self._names[block]
        argument = ("X", "scale")[block]
        if (
            hasattr(given, "iloc")
            and given.ndim == 1
            and (len(names) > 1 or given.index.isin(names).any())
        ):
            given = given.to_frame().T  # One row, whose entries are matched by name.
        elif isinstance(given, Mapping):
            given = as_frame(given)
        columns = {str(name): name for name in column_names(given) or ()}
        if columns and set(names) <= set(columns):
            chosen = [columns[name] for name in names]
            given = given[chosen] if hasattr(given, "iloc") else given.select(chosen)
        elif columns and names[:1] != ("xz"[block] + "1",):
            raise ValueError(f"{argument} needs the columns {', '.join(names)}")
        matrix = (
            lib.work(np.empty((rows or 1, 0)))
            if given is None
            else to_device(as_array(given)[1], lib)
        )
        matrix = (
            matrix
            if matrix.ndim > 1
            else lib.xp.reshape(matrix, (-1, 1) if len(names) == 1 else (1, -1))
        )
        if (
            matrix.ndim != 2
            or matrix.shape[1] != len(names)
            or matrix.shape[0] != (rows or matrix.shape[0])
        ):
            raise ValueError(
                f"{argument} must have the {len(names)} columns of training, and a row for each "
                f"case; got shape {tuple(matrix.shape)}"
            )
        return lib.xp.concat([lib.work(np.ones((matrix.shape[0], 1))), matrix], axis=1)

    def _root(self, lib: Any, x: Array, z: Array, is_spliced: bool) -> Array:
        """A splice has the constants' errors in its own."""
        xp = lib.xp
        cov = to_device(self._centred_cov, lib)
        blocks = [
            block - to_device(centre, lib)
            for block, centre in zip((x, z), self._centres, strict=True)
        ]
        if is_spliced:
            blocks = [block * lib.work(np.arange(block.shape[1]) > 0) for block in blocks]
        blocks += [x[:, :1]] * (0 if is_spliced else self._coordinates.shape[0])
        ends = np.cumsum([0, *(block.shape[1] for block in blocks)]).tolist()
        spans = [(block, slice(ends[at], ends[at + 1])) for at, block in enumerate(blocks)]
        rows = [
            xp.concat([lib.dot(lib.product(u, cov[a, b]), v) for v, b in spans], axis=1)
            for u, a in spans
        ]
        return square_root(lib, xp.stack(rows, axis=1))


def term_names(model: Regression) -> list[str]:
    location, scale = (("constant", *names) for names in model._names)
    return [*location, *(f"log scale: {name}" for name in scale)]


def coefficient_table(model: Regression) -> dict[str, Array]:
    estimates = np.concatenate([to_device(part, NUMPY) for part in (model.coef, model.scale_coef)])
    others = (
        to_device(part, NUMPY) for part in (model.standard_error, *model.confidence_interval())
    )
    return dict(zip(("estimate", "std. error", "low", "high"), (estimates, *others), strict=True))
