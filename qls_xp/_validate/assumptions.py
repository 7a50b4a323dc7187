"""What tests, bootstraps and comparisons check beside their own business."""

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary, bind, moved

from .._common.status import where_it_holds
from .._estimate.distribution import Fitted, model_quantile
from .._estimate.fitting import Outcome
from .._estimate.inference import quantile_error
from .._estimate.model import Model
from .._sample.dependence import dependence_notes
from .._sample.reading import Reading
from ..families._variants import to_data_scale, to_model_scale

DEVIATIONS = 6.0


def assumption_notes(reading: Reading, outcome: Outcome) -> list[str]:
    return [*order_notes(reading), *support_notes(reading, outcome)]


def order_notes(reading: Reading) -> list[str]:
    return (
        dependence_notes(reading.source)
        if reading.is_sequence and not reading.recording.blocks
        else []
    )


def support_notes(reading: Reading, outcome: Outcome, among: np.ndarray = np.True_) -> list[str]:  # type: ignore[assignment]
    """Say if the fit's range ends short of the data, by more than its own error explains."""
    lib, fit = reading.lib, outcome.fit
    if reading.extremes is None or lib.is_traced(fit.loc) or not _may_end(fit._model):
        return []
    with np.errstate(all="ignore"):
        found = lib.call(bind(_excluded, lib, fit._model), fit._fitted(lib), reading.extremes)
    excluded, ends, extremes = (moved(part, NUMPY) for part in (*found, reading.extremes))
    notes = []
    for side, name in enumerate(("below", "above")):
        holds = among & (excluded[..., side] > 0) & (moved(fit.n_outliers[side], NUMPY) == 0)
        if holds.any():
            end, value = ends[..., side][holds][0], extremes[..., side][holds][0]
            notes += where_it_holds(
                holds,
                f"the fitted {fit.family} allows nothing {name} {end:.6g}, but the data reach "
                f"{value:.6g}; take another family, or if such values are errors, "
                'outlier_policy="omit"',
            )
    return notes


def _may_end(model: Model) -> bool:
    family = model.family
    if family.free_shapes or family.fitted_to == "log":
        return True
    with np.errstate(all="ignore"):
        return bool((np.abs(family.quantile(NUMPY, np.array([0.0, 1.0]))) < 1e15).any())


def _excluded(lib: ArrayLibrary, model: Model, fit: Fitted, extremes: Array) -> tuple[Array, Array]:
    """Return whether each extreme is beyond its end of the range, and those ends."""
    xp, extremes = lib.xp, lib.work(extremes)
    y, found, ends = to_model_scale(lib, model.family, extremes), [], []
    for side, sign in enumerate((-1, 1)):
        level = lib.work(float(side))
        end, error = (
            model_quantile(lib, model, fit.estimate, level),
            quantile_error(lib, model, fit, level)[0],
        )
        # The error is itself uncertain in a small sample.
        margin = DEVIATIONS * error * (1 + 10 / xp.sqrt(fit.frame.n[..., None]))
        own = y[..., side : side + 1]
        is_beyond = sign * (own - end) > margin
        if model.family.fitted_to == "log" and not side:
            is_beyond = is_beyond | ((extremes[..., :1] <= 0) & ~xp.isnan(end))
        found.append(lib.work(is_beyond))
        ends.append(to_data_scale(lib, model.family, end))
    return xp.concat(found, axis=-1), xp.concat(ends, axis=-1)
