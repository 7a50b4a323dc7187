"""From a reading of the data to a `Fit`, and to what its user must be told."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary, SharedSize, bind, library_of, moved

from .._common.checks import one_of
from .._common.status import causes, concretely, where_it_holds
from .._sample.frame import Frame
from .._sample.levels import Levels, largest_k, ranks, smallest_gap
from .._sample.reading import Reading
from .design import Estimate, limit_levels, shapes_at
from .model import Model
from .outliers import Outliers, Start, set_aside, without
from .result import Fit
from .solve import Known, for_model, solve

FREE = Known(0.0, 0.0)


class Outcome(NamedTuple):
    fit: Fit
    estimate: Estimate  # The fit before rounding to its dtype.
    known: Known
    outliers: Outliers | None
    notes: list[str]

    def seen(self, reading: Reading, levels: Levels) -> tuple[Array, Frame]:
        """Return the quantiles at some levels, and their frame, as the estimator sees them."""
        return _as_seen(reading, self.fit._model, levels, self.outliers)


def omits_outliers(outlier_policy: str) -> bool:
    one_of("outlier_policy", outlier_policy, ("keep", "omit"))
    return outlier_policy == "omit"


def fit_reading(
    reading: Reading, model: Model, loc: Any = None, scale: Any = None, omit: bool = False
) -> Outcome:
    lib, batch = reading.lib, reading.status.shape
    if reading.recording is not model.recording:
        model = dataclasses.replace(model, recording=reading.recording)
    known = FREE
    if loc is not None or scale is not None:
        known = Known(_known(lib, "loc", loc, batch), _known(lib, "scale", scale, batch))
    y, frame = _as_seen(reading, model, model.levels, None)
    estimate = lib.call(bind(solve, lib, model), frame._replace(n=None), y, known, reading.status)
    outcome = _outcome(reading, model, known, estimate, None)
    if loc is not None and model.family.fitted_to == "log":
        outcome.notes.extend(_log_location_notes(reading, outcome, y, frame))
    return without_outliers(reading, [outcome])[0] if omit else outcome


def without_outliers(reading: Reading, outcomes: Sequence[Outcome]) -> list[Outcome]:
    """Refit each outcome, all from one pass over the data."""
    lib, starts = reading.lib, []
    for outcome in outcomes:
        model = outcome.fit._model
        y, frame = outcome.seen(reading, model.levels)
        frame = frame.with_levels(lib, model.levels).on(lib)
        starts.append(Start(model, y, frame, outcome.known, outcome.estimate))
    found = []
    for old, start, (estimate, outliers) in zip(
        outcomes, starts, set_aside(reading, starts), strict=True
    ):
        new = _outcome(reading, start.model, start.known, estimate, outliers)
        new.notes.extend(note for note in old.notes if "loc=0" in note)
        if not lib.is_traced(outliers.overflowing):
            new.notes.extend(
                where_it_holds(
                    lib.to_host(outliers.overflowing)[..., 0],
                    "more values look like outliers than lie outside the levels, so the fit is "
                    "still biased; narrow the levels, or take a family with heavier tails",
                )
            )
        found.append(new)
    return found


def _as_seen(
    reading: Reading, model: Model, levels: Levels, outliers: Outliers | None
) -> tuple[Array, Frame]:
    lib, (y, frame) = reading.lib, reading.at(levels)
    if frame.low is None and outliers is None:
        return y, frame
    with np.errstate(all="ignore"):
        frame = for_model(lib, model, frame)
        if outliers is None:
            return y, frame
        return lib.call(bind(without, lib), y, frame.with_levels(lib, levels).on(lib), outliers)


def _outcome(
    reading: Reading, model: Model, known: Known, estimate: Estimate, outliers: Outliers | None
) -> Outcome:
    lib, xp, n, batch = reading.lib, reading.lib.xp, reading.n, reading.status.shape
    y, recorded = reading.at(model.levels)
    loc, scale, *shapes = lib.call(bind(_parameters, lib, model, y.dtype), estimate)
    notes = causes(lib, estimate.status)
    if not model.recording.binned and recorded.spread is None:
        notes += _size_notes(model.levels, recorded.n)
    if type(n) is not int:
        n = moved(n, lib, lib.index_dtype)
    elif batch:
        n = SharedSize(n)
    frame = shares = counts = None
    mass = reading.mass
    if outliers or mass or recorded.p is not None or recorded.low is not None:
        frame = _for_each_sample(lib, _as_seen(reading, model, model.levels, outliers)[1], batch)
        shares = _for_each_sample(lib, recorded, batch).p
    if outliers:
        sides = (xp.round(side[..., 0]) for side in outliers[:2])
        counts = tuple(lib.output(side, lib.index_dtype) for side in sides)
    if mass and frame:
        value, share = mass
        if model.recording.hole:  # Some of the other values were rounded to the mass too.
            low, high = lib.call(bind(limit_levels, lib, model), frame, estimate)
            share = lib.clip(1 - (1 - share) / (1 - (high - low))[..., 0], 0.0)
        mass = lib.output(value, y.dtype), lib.output(share, y.dtype)
    fit = Fit(
        loc,
        scale,
        n,
        y,
        tuple(shapes),
        estimate.status,
        model,
        frame,
        shares,
        counts,
        mass,
        reading.labels,
    )
    return Outcome(fit, estimate, known, outliers, notes)


def _for_each_sample(lib: ArrayLibrary, frame: Frame, batch: tuple[int, ...]) -> Frame:
    """Give every part the batch's axes, so that a result can be indexed and mapped over."""
    own_axes = Frame(0, 1, 1, 2, 1, 1, 1)
    return Frame(
        *(
            part
            if part is None
            else lib.xp.broadcast_to(part, (*batch, *part.shape[part.ndim - axes :]))
            for part, axes in zip(frame.on(lib), own_axes, strict=True)
        )
    )


def _parameters(lib: ArrayLibrary, model: Model, dtype: Any, estimate: Estimate) -> list[Array]:
    values = (estimate.loc, estimate.scale, *shapes_at(lib, model.family, estimate.coordinates))
    return [lib.output(value[..., 0], dtype) for value in values]


def _known(lib: ArrayLibrary, name: str, value: Any, batch: tuple[int, ...]) -> Array:
    if value is None:
        return 0.0
    try:
        if isinstance(value, str):
            raise TypeError
        array = lib.xp.broadcast_to(moved(value, lib), batch)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"{name} must be a number, or an array for the batch of shape {tuple(batch)}, "
            f"got {value!r}"
        ) from None
    floor, wanted = (0, "finite and positive") if name == "scale" else (-math.inf, "finite")
    if concretely(lib, ~((array > floor) & (array < math.inf))):
        raise ValueError(f"{name} must be {wanted}, got {value!r}")
    return array[..., None]


def _size_notes(levels: Levels, n: Any) -> list[str]:
    if library_of(n).is_traced(n) or (type(n) is int and n * smallest_gap(levels) > 1):
        return []
    sizes = np.asarray(n)
    small = sizes[(sizes > 1) & (sizes * smallest_gap(levels) < 1)]
    if not small.size:
        return []
    small = np.unique(small)
    repeating = small[(np.diff(ranks(levels, small)) == 0).any(axis=-1)].tolist()
    if not repeating:
        return []
    k = largest_k(levels, repeating[0])
    cure = (
        f"use qls.levels(a={levels[0]:g}, b={levels[-1]:g}, k={k})" if k > 1 else "widen the levels"
    )
    message = f"n = {repeating[0]} is so small that some levels share a rank; {cure}"
    return where_it_holds(np.isin(sizes, repeating), message)


def _log_location_notes(reading: Reading, outcome: Outcome, y: Array, frame: Frame) -> list[str]:
    """In SciPy, ``loc=0`` means no shift. Here it would fix the location of log x."""
    lib, model = reading.lib, dataclasses.replace(outcome.fit._model, free_loc=True)
    if len(model.parameters) > len(model.levels) or not concretely(lib, outcome.known.loc == 0):
        return []
    free = lib.call(
        bind(solve, lib, model), frame._replace(n=None), y, outcome.known, reading.status
    )
    if lib.is_traced(free.loc):
        return []
    loc, scale, fixed = (
        moved(part[..., 0], NUMPY) for part in (free.loc, free.scale, outcome.known.loc)
    )
    is_far = np.abs(loc) > scale * (0.1 + 8 / np.sqrt(np.maximum(moved(frame.n, NUMPY), 1)))
    return where_it_holds(
        is_far & (fixed == 0),
        f"loc=0 fixes the location of log x, which the data contradict; {model.family.name} has "
        "no shift to fix, so leave loc out",
    )
