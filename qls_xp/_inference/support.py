"""Whether a fit's range ends short of the data, by more than its own error explains."""

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary, Cure, bind, to_device

from .._data.summary import Summary
from .._diagnostics.diagnostic import Diagnostics, diagnose
from .._fit.result import Fit, model_of, working_fit
from .._fit.solve import WorkingFit
from .._fit.uncertainty import model_quantile, quantile_error
from .._qls.model import Model
from ..warnings import SupportWarning

DEVIATIONS = 6.0


def beyond_support(summary: Summary, fit: Fit, among: Array = True) -> Diagnostics:
    """Warn if the sample has values that the fitted family could not produce."""
    lib = summary.lib
    diagnostics: Diagnostics = ()
    if summary.extremes is None or lib.is_traced(fit.loc) or not _may_end(model_of(fit)):
        return ()
    with np.errstate(all="ignore"):
        figures = lib.call(bind(_excluded, lib), working_fit(fit, lib), summary.extremes)
    excluded, ends, extremes = (to_device(part, NUMPY) for part in (*figures, summary.extremes))
    for side, name in enumerate(("below", "above")):
        holds = among & (excluded[..., side] > 0) & (to_device(fit.n_outliers[side], NUMPY) == 0)
        if holds.any():
            end = ends[..., side][holds][0]
            value = extremes[..., side][holds][0]
            diagnostics += diagnose(
                SupportWarning,
                holds,
                f"the fitted {fit.family} allows nothing {name} {end:.6g}, but the data reach "
                f"{value:.6g}; take another family, or if such values are errors, "
                f"{Cure('outlier_policy', 'omit')}",
            )
    return diagnostics


def _may_end(model: Model) -> bool:
    family = model.family
    if family.free_shapes or family.transform.floor == 0:
        return True
    with np.errstate(all="ignore"):
        return bool((np.abs(family.quantile(NUMPY, np.array([0.0, 1.0]))) < 1e15).any())


def _excluded(lib: ArrayLibrary, fit: WorkingFit, extremes: Array) -> tuple[Array, Array]:
    """Return whether each extreme is beyond its end of the range, and those ends."""
    model = fit.model
    xp = lib.xp
    transform = model.family.transform
    extremes = lib.work(extremes)
    levels = lib.work([0, 1])
    ends = model_quantile(lib, model, fit.estimate, levels)
    errors = xp.concat([quantile_error(lib, fit, levels[at : at + 1])[0] for at in (0, 1)], axis=-1)
    # The error is itself uncertain in a small sample.
    margins = DEVIATIONS * errors * (1 + 10 / xp.sqrt(fit.sampling.n[..., None]))
    is_beyond = (2 * levels - 1) * (transform.forward(lib, extremes) - ends) > margins
    return lib.work(
        is_beyond | (transform.excludes(extremes) & ~xp.isnan(ends))
    ), transform.inverse(lib, ends)
