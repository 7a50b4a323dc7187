"""A robust distribution for each row."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from qls_backends import (
    Array,
    Data,
    bind,
    column_names,
    map_arrays,
    on_its_device,
    to_device,
    unit_of,
)

from .._common.checks import NanPolicy, OutlierPolicy, one_of
from .._data.reader import Reader
from .._data.sample import Sample
from .._data.sampling_design import SamplingDesign
from .._data.scan import scan
from .._data.summary import NAN_POLICIES, Layout, QuantileRequest
from .._diagnostics.diagnostic import Diagnostics, diagnose, emit_warnings
from .._diagnostics.status import DIVERGED, HAS_NAN, OK, any_if_concrete, causes
from .._fit.from_summary import omits_outliers
from .._fit.prior import PriorLike, model_with_prior
from .._qls.levels import DEFAULT_OUT_LEVELS, LevelsLike, union
from .._qls.model import Model, make_model
from .._splice.building import splice_of
from .._splice.gaps import find_gaps
from .._splice.ladder import LADDER, RUNGS
from .._splice.outline import read_outline
from .._splice.result import Splice
from ..families._lookup import FamilyLike
from ..warnings import LeverageWarning, NotPositiveWarning
from . import scoring
from .frames import from_formula
from .result import Regression
from .rows import Chunk, Rows
from .scoring import Parameters, Survey

ROWS_PER_PARAMETER = 3
LEVERAGE = 0.3


@on_its_device
def regress(
    y: Data,
    X: Data = None,
    family: FamilyLike = "normal",
    *,
    scale: Data = None,
    data: Data = None,
    weights: Data = None,
    censored: Data = None,
    levels: LevelsLike = None,
    shapes: Mapping[str, float] | None = None,
    nan_policy: NanPolicy = "propagate",
    outlier_policy: OutlierPolicy = "keep",
    prior: PriorLike = None,
) -> Regression:
    """Fit ``y = x' b + exp(z' g) e``, with e from a standard family; for a log family, log y.

    Each row counts only by the cell between two levels in which its residual falls, so no
    value of y can carry the fit away. A round is one pass, and most fits take 3 to 8.

    Parameters
    ----------
    y : array, `Sample`, Dask collection, scan, or a formula such as ``"paid ~ age + region"``
    X : array, frame, Dask collection, scan or list of scans
        A row for each value. A constant is added.
    scale : the same, or the right side of a formula, optional
        The covariates of the log of the scale. A constant is added.
    data : table, for a formula
        A pandas, Polars or Arrow table, or a dict of columns. A Dask frame, a path, a lazy frame or
        a DuckDB relation is read in chunks.
    weights, censored
        As in `Sample`, with fixed limits.
    family, levels, shapes, nan_policy, outlier_policy, prior
        As in `fit`. Any shape is common to all the rows.

    Returns
    -------
    Regression
        Its ``predict`` gives a distribution for each row.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> age = rng.uniform(20, 70, 20_000)
    >>> paid = rng.lognormal(6 + 0.02 * age, 0.5)
    >>> model = qls.regress(paid, age, "lognormal")
    >>> print(model.coef.round(2), model.predict([50]).ppf(0.99).round(-2))
    [6.   0.02] [3500.]
    """
    one_of("nan_policy", nan_policy, NAN_POLICIES)
    model = model_with_prior(make_model(family, levels, shapes=shapes), prior)
    omit = omits_outliers(outlier_policy)
    terms = None
    given: tuple[Any, Any]
    units: tuple[str | None, ...]
    if not (model.free_loc and model.free_scale):
        raise ValueError(
            f"regress needs a family with a location and a scale, and {model.family.name} lacks one"
        )
    if isinstance(y, str):
        if X is not None:
            raise TypeError("with a formula, pass the frame as data= and the family as family=")
        y, X, scale, weights, given, terms, unit = from_formula(y, scale, data, weights)
        units = unit, None, None
    else:
        if data is not None:
            raise TypeError('data is for a formula such as "y ~ a + b"; else pass the columns')
        given = column_names(X), column_names(scale)
        units = unit_of(y.values if isinstance(y, Sample) else y), unit_of(X), unit_of(scale)
    rows = Rows(
        Sample(y, weights=weights, censored=censored), X, scale, model.family.transform, nan_policy
    )
    with rows.lib.scope(), np.errstate(all="ignore"):
        survey = scoring.surveyed(rows)
        names = [
            tuple(map(str, columns))
            if columns is not None
            else tuple(f"{letter}{at}" for at in range(1, centre.shape[0]))
            for columns, letter, centre in zip(given, "xz", survey.centres, strict=True)
        ]
        if not rows.is_traced:
            _check(survey, names, len(model.family.free_shapes))
        result = _fitted(rows, model, survey, omit, (names[0], names[1]))._replace(
            _terms=terms, _units=units
        )
    emit_warnings(result.diagnostics)
    return result


def _check(survey: Survey, names: list[tuple[str, ...]], shapes: int) -> None:
    """Refuse too few rows, and a column that is constant or collinear with others."""
    needed = ROWS_PER_PARAMETER * (2 + shapes + sum(map(len, names)))
    if survey.n < needed:
        raise ValueError(
            f"this model needs at least {needed} rows, and has {survey.n:.0f}; drop some terms"
        )
    for block, spread, centre, matrix in zip(
        names, survey.spreads, survey.centres, survey.correlations, strict=True
    ):
        for at, name in enumerate(block, 1):
            if not spread[at] > 1e-12 * abs(centre[at]):
                raise ValueError(
                    f"column {name!r} is constant, and a constant is added anyway; drop it"
                )
            shares = np.linalg.solve(matrix[:at, :at], matrix[:at, at])
            if 1 - shares @ matrix[:at, at] < 1e-11:
                others = ", ".join(
                    repr(block[index]) for index in np.flatnonzero(np.abs(shares[1:]) > 1e-6)
                )
                raise ValueError(f"column {name!r} is collinear with {others}; drop one of them")


def _fitted(rows: Rows, model: Model, survey: Survey, omit: bool, names: Any) -> Regression:
    """Solve the estimating equations, and return the result in the covariates' own units."""
    lib = rows.lib
    small = scoring.small_library(rows)
    are_counts = rows.sample.counts is not None
    xp = small.xp
    n = survey.n * (survey.weight if are_counts else 1.0)
    rows.changed_by(partial(scoring.standardised, lib, survey, are_counts))
    at = small.call(
        bind(scoring.start, small, model),
        scoring.standardised(small, survey, are_counts, survey.pilot),
    )
    at, step = scoring.iterated(rows, model, at, n, omit)
    inverse = xp.linalg.inv(survey.correlations[0]) / survey.n
    table = small.call(bind(scoring.table_at, small, model), omit, at, n)
    slope, variance, outliers = scoring.summed(
        rows, bind(scoring.sandwich, are_counts), at, table, inverse
    )
    precision = scoring.prior_terms(small, model, at)[1] * small.work(np.eye(slope.shape[0]))
    slope = slope + precision
    variance = variance + precision
    status = xp.where(
        xp.isnan(survey.weight), HAS_NAN, xp.where(step < 10 * scoring.TOLERANCE, OK, DIVERGED)
    )
    blank = xp.where(status == OK, xp.zeros_like(n), math.nan)
    bread = xp.linalg.inv(xp.where(status == OK, slope, small.work(np.eye(slope.shape[0]))))
    spreads = xp.concat([*survey.spreads, xp.ones_like(at.coordinates)])
    cov = (
        bread
        @ variance
        @ xp.matrix_transpose(bread)
        * n
        / (n - slope.shape[0])
        / spreads
        / spreads[:, None]
    )
    coefficients = []
    for part, centre, spread in zip(at[:2], survey.centres, survey.spreads, strict=True):
        part = part / spread
        coefficients.append(
            part - small.work(np.eye(1, part.shape[0])[0]) * (part @ centre) + blank
        )
    diagnostics = causes(small, status) + _remarks(rows, model, inverse, survey)
    splice, tested = _of_residuals(
        rows, model, map_arrays(lambda a: to_device(a + blank, lib), at), omit
    )
    coef, scale_coef = (lib.output(to_device(part, lib), rows.dtype) for part in coefficients)
    low, high = (
        lib.output(to_device(xp.round(xp.where(status == OK, part, 0.0)), lib), lib.index_dtype)
        for part in xp.unstack(outliers)
    )
    coordinates, cov, centres = map_arrays(
        lambda a: to_device(a, lib), (at.coordinates + blank, cov + blank, survey.centres)
    )
    size = n if rows.is_traced else round(float(np.nan_to_num(n)))
    converged = lib.output(to_device(status, lib) == OK, lib.xp.bool)
    return Regression(
        coef,
        scale_coef,
        size,
        (low, high),
        converged,
        splice,
        coordinates,
        cov,
        (centres[0], centres[1]),
        tested,
        model,
        names,
        _diagnostics=diagnostics,
    )


def _remarks(rows: Rows, model: Model, inverse: Array, survey: Survey) -> Diagnostics:
    """Name the rows of high leverage, and count the values that the family cannot have."""
    if rows.is_traced:
        return ()
    lib = rows.lib
    xp = rows.lib.xp
    start = 0
    impossible = 0
    limit = max(LEVERAGE, 8 * inverse.shape[0] / survey.n)
    far = list[int]()
    for chunk in rows:
        leverage = scoring.leverages(lib, chunk, to_device(inverse, lib))
        far += (
            start + lib.to_host(xp.nonzero((leverage > limit) & (chunk.weights > 0))[0])
        ).tolist()
        impossible += int(xp.count_nonzero((chunk.y == -math.inf) & (chunk.weights > 0)))
        start += chunk.y.shape[0]
    return diagnose(
        LeverageWarning,
        bool(far),
        f"row {', '.join(map(str, far[:8]))} of X, counted from 0, is so unlike the others that it "
        "alone can move a "
        "coefficient; check it, and drop it or merge a rare level",
    ) + diagnose(
        NotPositiveWarning,
        model.family.transform.floor == 0 and impossible > 0,
        f"{impossible:,} values are not positive, as {model.family.name} needs, and count as very "
        "low ones; drop them or take another family",
    )


def _of_residuals(
    rows: Rows, model: Model, at: Parameters, omit: bool
) -> tuple[Splice | None, tuple[Array, SamplingDesign] | None]:
    """They are brought to the scale of an average row, and to the data's own scale."""
    lib = rows.lib
    xp = rows.lib.xp
    sample = rows.sample
    sides = [
        kind for kind, end in zip((2, 1), sample.censored or (), strict=False) if math.isfinite(end)
    ]
    if len(sides) > 1 or (sides and rows.is_streamed):
        return None, None

    def values(chunk: Chunk) -> Array:
        e = scoring.residuals_of(lib, chunk, at)[0]
        return xp.where(
            chunk.weights == 0,
            math.nan,
            model.family.transform.inverse(lib, e * xp.exp(at.log_scale[0])),
        )

    def column(of: Any) -> Data:
        def chunks() -> Iterator[Array]:
            return map(of, rows)

        return scan(chunks) if rows.is_streamed else xp.concat(list(chunks()))

    options: dict[str, Any] = {
        name: column(lambda chunk: xp.where(xp.isnan(chunk.weights), 1.0, chunk.weights))
        for name in ("weights", "counts")
        if getattr(sample, name) is not None
    }
    residuals = column(values)
    if sides and not any_if_concrete(lib, xp.isnan(at.location)):
        limits = xp.where(
            column(lambda chunk: chunk.kinds) > 0, residuals, (3 - 2 * sides[0]) * math.inf
        )
        options["censored"] = (None, limits) if sides == [1] else (limits, None)
    layout = Layout(nan_policy="propagate" if rows.is_traced else "omit")
    tested = union(model.levels, DEFAULT_OUT_LEVELS)
    reader = Reader(Sample(residuals, **options), layout)
    request = QuantileRequest(union(tested, LADDER))
    summary = reader.summary(request)
    outline = read_outline(reader, summary, not rows.is_streamed)
    gaps = find_gaps(reader, summary, outline.ladder)
    if omit and (rows.is_traced or summary.lib.xp.any(gaps.count > 0)):
        reader = reader.within(-gaps.cut[0, :], gaps.cut[1, :])
        summary = reader.summary(request)
        outline = read_outline(reader, summary, not rows.is_streamed)
        gaps = gaps._replace(rung=summary.lib.xp.full_like(gaps.rung, RUNGS - 1))
    return summary.to_input_device((splice_of(outline, gaps), summary.at(tested)))
