"""Fisher scoring. A round is one pass that sums small matrices, and the rest is on the host."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary, bind, map_arrays, to_device

from .._diagnostics.status import OK
from .._fit.design import PLAIN
from .._fit.prior import in_coordinates
from .._fit.solve import Known, solve
from .._qls.model import Model, shapes_at
from ..families._family import Fixed
from ..families._variants import Log
from .rows import Chunk, Rows, side_by_columns
from .scores import Scores, scored, scores_at

PILOT_ROWS = 1 << 14  # Rows, for the start.
STARTING_ROUNDS = 8
ROUNDS = 100
TRACED_ROUNDS = 16
TOLERANCE = 0.01  # Of a step, in standard errors.
NEAR = 3.0  # The same, of a step after which outliers may be set aside.
THIN = 0.1  # A row with this leverage gets half of its variance from the family.


class Survey(NamedTuple):
    """What a first pass shows."""

    n: Array
    weight: Array  # The mean one.
    centres: list[Array]  # Of the columns of x and of z; zero for the constant.
    spreads: list[Array]
    correlations: list[Array]
    pilot: Chunk


class Parameters(NamedTuple):
    location: Array
    log_scale: Array
    coordinates: Array

    def moved(self, step: Array) -> "Parameters":
        ends = np.cumsum([0, *(part.shape[0] for part in self)]).tolist()
        return Parameters(*(part + step[ends[at] : ends[at + 1]] for at, part in enumerate(self)))


class Search(NamedTuple):
    """Where the scoring stands after a round."""

    at: Parameters
    move: Array
    score: Array  # Before that move.
    gain: Array  # By which the step was multiplied.
    size: Array  # Of the step, in standard errors.


def small_library(rows: Rows) -> ArrayLibrary:
    return rows.lib if rows.is_traced else NUMPY


def summed(rows: Rows, formula: Callable[..., Any], *operands: Any) -> list[Array]:
    """Add up a formula's results over all the chunks of rows, in one pass."""
    small = small_library(rows)
    total = None
    operands = map_arrays(lambda array: to_device(array, rows.lib), operands)
    for chunk in rows:
        sums = [
            to_device(part, small)
            for part in rows.lib.call(bind(formula, rows.lib), chunk, *operands)
        ]
        total = sums if total is None else [a + b for a, b in zip(total, sums, strict=True)]
    if total is None:
        raise ValueError("y is empty: a sample needs at least one value")
    return total


def surveyed(rows: Rows) -> Survey:
    """Read the rows once, for their number, their columns' moments and a pilot sample."""
    lib = rows.lib
    small = small_library(rows)
    kept = []
    step = 1
    origins = None
    total: list[Array] = [0.0] * 4
    for chunk in rows:
        origins = origins or [
            lib.xp.concat([0 * array[0, :1], array[0, 1:]]) for array in chunk[1:3]
        ]
        step = max(step, chunk.y.shape[0] // PILOT_ROWS)
        moments = lib.call(bind(_moments, lib), chunk, origins)
        total = [a + to_device(b, small) for a, b in zip(total, moments, strict=True)]
        kept.append(_thinned(small, chunk, step))
        if sum(array.y.shape[0] for array in kept) > 2 * PILOT_ROWS:
            kept = [_thinned(small, _joined(small, kept), 2)]
            step = 2 * step
    if origins is None:
        raise ValueError("y is empty: a sample needs at least one value")
    xp = small.xp
    n, weight, *grams = total
    centres = []
    spreads = []
    correlations = []
    for origin, gram in zip(origins, grams, strict=True):
        means = gram[0, :] / n
        is_constant = small.asarray(np.arange(origin.shape[0]) == 0)
        means = xp.where(is_constant, 0.0, means)
        covariance = (
            gram / n
            - means[:, None] * means
            - xp.where(is_constant[:, None] ^ is_constant, gram / n, 0.0)
        )
        spread = xp.sqrt(small.clip(xp.linalg.diagonal(covariance), 0.0))
        centres.append(to_device(origin, small) + means)
        spreads.append(spread)
        correlations.append(covariance / spread / spread[:, None])
    return Survey(n, weight / n, centres, spreads, correlations, _joined(small, kept))


def _moments(lib: ArrayLibrary, chunk: Chunk, origins: list[Array]) -> list[Array]:
    is_used = lib.work(chunk.weights > 0)
    shifted = (
        (covariates - origin) * is_used[:, None]
        for covariates, origin in zip(chunk[1:3], origins, strict=True)
    )
    grams = [lib.product(lib.xp.matrix_transpose(covariates), covariates) for covariates in shifted]
    return [lib.xp.sum(is_used), lib.xp.sum(chunk.weights), *grams]


def _thinned(lib: ArrayLibrary, chunk: Chunk, step: int) -> Chunk:
    """Return a copy of every so many rows. A view would keep the whole chunk in memory."""
    return map_arrays(
        lambda array: lib.xp.asarray(to_device(array[::step, ...], lib), copy=True), chunk
    )


def _joined(lib: ArrayLibrary, chunks: Sequence[Chunk]) -> Chunk:
    return Chunk(
        *(None if parts[0] is None else lib.xp.concat(parts) for parts in zip(*chunks, strict=True))
    )


def standardised(lib: ArrayLibrary, survey: Survey, are_counts: bool, chunk: Chunk) -> Chunk:
    x, z = (
        (covariates - to_device(centre, lib)) / to_device(spread, lib)
        for covariates, centre, spread in zip(
            chunk[1:3], survey.centres, survey.spreads, strict=True
        )
    )
    return chunk._replace(
        x=x, z=z, weights=chunk.weights / (1.0 if are_counts else to_device(survey.weight, lib))
    )


def start(lib: ArrayLibrary, model: Model, pilot: Chunk) -> Parameters:
    """Return Huber's regression of the pilot rows, by reweighting, and gQLS on its residuals.

    Reweighting reaches a far row or a small level in one step, where a bounded score would crawl.
    """
    xp = lib.xp
    y, x, z, weights, _ = pilot
    family = model.family
    used = lib.work(weights > 0)
    places = xp.astype(xp.sum(used) * lib.work(model.levels), lib.index_dtype)

    def quantiles(residuals: Array) -> Array:
        return xp.take(xp.sort(xp.where(used > 0, residuals, math.inf)), places)

    y = lib.clip(y, -1e30, 1e30)
    middle = len(model.levels) // 2

    def reweighted(_: int, location: Array) -> Array:
        residuals = y - x @ location
        usual = lib.clip(quantiles(xp.abs(residuals))[middle], 1e-30)
        weighted = xp.matrix_transpose(x) * (used / lib.clip(xp.abs(residuals) / usual, 1.0))
        gram = weighted @ x
        ridge = 1e-9 * xp.linalg.diagonal(gram) + 1e-12
        gram = gram + ridge * lib.work(np.eye(x.shape[1]))
        return location + xp.linalg.solve(gram, (weighted @ residuals)[:, None])[:, 0]

    median = quantiles(y)[middle] * lib.work(np.eye(1, x.shape[1])[0])
    location = lib.repeated(reweighted, median, STARTING_ROUNDS)
    y_quantiles = quantiles(y - x @ location)
    plain = Model(_on_its_scale(family), model.levels, "gqls", True, True, model.shapes)
    estimate = solve(lib, plain, PLAIN, y_quantiles, Known(0.0, 1.0), lib.asarray(OK), roughly=True)
    coordinates = [
        xp.where(xp.isnan(t), sum(shape.starts) / 2, lib.clip(t, *shape.starts))
        for t, shape in zip(estimate.coordinates, family.free_shapes, strict=True)
    ]
    inset = len(model.levels) // 6
    ends = lib.asarray([inset, len(model.levels) - 1 - inset])
    low, high = xp.unstack(
        xp.take(
            family.quantile(lib, lib.work(model.levels), *shapes_at(lib, family, coordinates)), ends
        )
    )
    scale = xp.maximum(
        y_quantiles[ends[1]] - y_quantiles[ends[0]], (y_quantiles[-1] - y_quantiles[0]) / 10
    ) / (high - low)
    shift, log_scale = (lib.work(np.eye(1, part.shape[1])[0]) for part in (x, z))
    return Parameters(
        location + shift * (y_quantiles[ends[0]] - scale * low),
        log_scale * xp.log(scale),
        xp.concat([y_quantiles[:0], *coordinates]),
    )


def _on_its_scale(family: Any) -> Any:
    """Return the family of the residuals themselves, which for a log family are logarithms."""
    if isinstance(family, Fixed):
        return dataclasses.replace(family, base=_on_its_scale(family.base))
    return family.base if isinstance(family, Log) else family


def iterated(
    rows: Rows, model: Model, at: Parameters, n: Array, omit: bool
) -> tuple[Parameters, Array]:
    """Return the solution, and whether it is one. Each step is scaled by how the last one did."""
    lib = small_library(rows)
    xp = small_library(rows).xp
    sizes = [part.shape[0] for part in at]
    blocks = lib.asarray(np.repeat(np.arange(2 + sizes[2]), [*sizes[:2], *[1] * sizes[2]]))
    low, high = (
        lib.work(
            [sign * math.inf] * sum(sizes[:2])
            + [shape.bounds[sign > 0] for shape in model.family.free_shapes]
        )
        for sign in (-1, 1)
    )

    def advanced(omits: Array, search: Search) -> Search:
        at = search.at
        table = lib.call(bind(table_at, lib, model), omits, at, n)
        score, gram = summed(rows, _round, at, table)
        pull, precision = prior_terms(lib, model, at)
        room = low - xp.concat(at), high - xp.concat(at)
        return lib.call(
            bind(_step, lib), score + pull, gram, precision, table, blocks, room, search
        )

    zeros = xp.zeros_like(low)
    search = Search(at, zeros, zeros, lib.work(1.0), lib.work(math.inf))
    # Nothing is set aside until the fit is near, or a whole level could look like outliers.
    if rows.is_traced:
        search = lib.repeated(
            lambda done, search: advanced((done >= 3) & omit, search), search, TRACED_ROUNDS
        )
        return search.at, search.size
    omits = False
    for _ in range(ROUNDS):
        omits = omit and (omits or bool(search.size < NEAR))
        search = advanced(omits, search)
        if np.isnan(search.size) or (search.size <= TOLERANCE and omits == omit):
            break
    return search.at, search.size


def table_at(lib: ArrayLibrary, model: Model, omits: Array, at: Parameters, n: Array) -> Scores:
    coordinates = [at.coordinates[index : index + 1] for index in range(at.coordinates.shape[0])]
    table = scores_at(lib, model, coordinates, n)
    no_cuts = lib.work([-math.inf, math.inf])
    return table._replace(cuts=lib.xp.where(lib.asarray(omits), table.cuts, no_cuts))


def prior_terms(lib: ArrayLibrary, model: Model, at: Parameters) -> tuple[Array, Array]:
    """Return what the shapes' priors add to the score, and to the diagonal of the information."""
    values = lib.xp.concat(at)
    means, precisions = np.zeros((2, values.shape[0]))
    for index, mean, deviation in in_coordinates(model):
        place = index - len(model.parameters)  # The shapes are last in both orders.
        means[place] = mean
        precisions[place] = deviation**-2
    return (lib.work(means) - values) * lib.work(precisions), lib.work(precisions)


def _step(
    lib: ArrayLibrary,
    score: Array,
    gram: Array,
    precision: Array,
    table: Scores,
    blocks: Array,
    room: tuple[Array, Array],
    search: Search,
) -> Search:
    """Take one step of Fisher scoring, within the ``room`` that the shapes' bounds leave."""
    xp = lib.xp
    down, up = room
    at, move, last, gain, _ = search
    matrix = gram * xp.take(xp.take(table.slope, blocks, axis=0), blocks, axis=1)
    ridge = 1e-10 * xp.linalg.diagonal(matrix) + 1e-30 + precision
    is_held = ((down >= 0) & (score < 0)) | ((up <= 0) & (score > 0))  # A shape at its bound.
    matrix = matrix + lib.work(np.eye(score.shape[0])) * xp.where(is_held, 1e20 * ridge, ridge)
    direction = xp.linalg.solve(matrix, score[:, None])[:, 0]
    size = xp.sqrt(xp.abs(direction @ score))
    curved = move @ matrix @ move
    response = move @ (last - score)
    gain = xp.where(
        response > 0,
        lib.clip(curved / xp.where(response > 0, response, 1.0), 0.05, 4.0),
        lib.clip(2 * gain, None, 1.0),
    )
    longest = xp.max(xp.where(blocks > 0, xp.abs(gain * direction), 0.0))
    move = lib.clip(gain * direction / lib.clip(longest / 0.5, 1.0), down, up)
    return Search(at.moved(move), move, score, gain, size)


def residuals_of(lib: ArrayLibrary, chunk: Chunk, at: Parameters) -> tuple[Array, Array]:
    """Return them in units of each row's scale, and that scale."""
    scale = lib.xp.exp(lib.product(chunk.z, at.log_scale[:, None])[:, 0])
    return (chunk.y - lib.product(chunk.x, at.location[:, None])[:, 0]) / scale, scale


def _parts(
    lib: ArrayLibrary, chunk: Chunk, at: Parameters, table: Scores
) -> tuple[Array, Array, list[Array]]:
    """Return the residuals, the weights without the outliers, and each parameter's regressors."""
    e, scale = residuals_of(lib, chunk, at)
    is_far = (e < table.cuts[0]) | (e > table.cuts[1])
    if chunk.kinds is not None:  # A limit that says little is no outlier.
        is_far = is_far & (chunk.kinds != lib.xp.where(e < table.cuts[0], 1.0, 2.0))
    regressors = [chunk.x / scale[:, None], chunk.z, *[chunk.z[:, :1]] * at.coordinates.shape[0]]
    return e, lib.xp.where(is_far, 0.0, chunk.weights), regressors


def _round(lib: ArrayLibrary, chunk: Chunk, at: Parameters, table: Scores) -> list[Array]:
    """Return the score of a chunk of rows, and the Gram matrix of their regressors."""
    xp = lib.xp
    e, weights, regressors = _parts(lib, chunk, at, table)
    pairs = zip(scored(lib, table, e, chunk.kinds)[0], regressors, strict=True)
    score = xp.concat(
        [
            lib.product(xp.matrix_transpose(covariates), (weights * s)[:, None])[:, 0]
            for s, covariates in pairs
        ]
    )
    every = side_by_columns(xp, regressors)
    return [score, lib.product(xp.matrix_transpose(every), every * weights[:, None])]


def leverages(lib: ArrayLibrary, chunk: Chunk, inverse: Array) -> Array:
    x = lib.xp.matrix_transpose(chunk.x)
    return lib.xp.sum(lib.product(inverse, x) * x, axis=0)


def sandwich(
    are_counts: bool, lib: ArrayLibrary, chunk: Chunk, at: Parameters, table: Scores, inverse: Array
) -> list[Array]:
    """Return the equations' slope and variance as the rows show them, whatever the family.

    A row with much leverage has too few like it for that, and leans on the family. ``inverse``
    is that of ``x' x``. Also return the outliers on each side.
    """
    xp = lib.xp
    e, weights, regressors = _parts(lib, chunk, at, table)
    scores, slopes = scored(lib, table, e, chunk.kinds)
    leverage = leverages(lib, chunk, inverse) * lib.work(chunk.weights > 0)
    leaning = leverage / (leverage + THIN)
    e = lib.clip(e, table.nodes[0], table.nodes[-1])
    squares = weights if are_counts else weights**2

    def matrix(entry: Callable[[int, int], Array]) -> Array:
        """Return the matrix whose block (a, b) sums the regressors' products times the entry."""
        each = list(enumerate(regressors))
        return xp.concat(
            [
                xp.concat(
                    [
                        lib.product(xp.matrix_transpose(u), v * entry(a, b)[:, None])
                        for b, v in each
                    ],
                    axis=1,
                )
                for a, u in each
            ]
        )

    def slope(a: int, b: int) -> Array:
        # For a shape, the slope under the family is the scores' covariance.
        row_terms = (
            slopes[a] * (e if b else 1.0)
            if b < 2
            else table.slope[a, b]
            if chunk.kinds is None
            else scores[a] * scores[b]
        )
        return weights * (row_terms + leaning * (table.slope[a, b] - row_terms))

    def variance(a: int, b: int) -> Array:
        return squares * (scores[a] * scores[b] * (1 - leaning) + leaning * table.variance[a, b])

    middle = table.nodes[table.nodes.shape[0] // 2]
    is_out = lib.work((weights == 0) & (chunk.weights > 0)) * (chunk.weights if are_counts else 1.0)
    counts = xp.stack([xp.sum(xp.where(side, is_out, 0.0)) for side in (e < middle, e >= middle)])
    return [matrix(slope), matrix(variance), counts]
