"""One fit in words."""

from typing import TYPE_CHECKING

import numpy as np

from qls_backends import NUMPY, library_of, plain, to_device

from .._present.text import show, table
from .._qls.levels import Levels
from ..families._transform import LOGARITHM

if TYPE_CHECKING:
    from .result import Fit


def title(fit: "Fit") -> str:
    method = {"gqls": "gQLS", "oqls": "oQLS"}[fit._model.method]
    unit = fit._labels and fit._labels.unit
    return f"{plain(fit.family)} fit by {method}" + (f", in {plain(str(unit))}" if unit else "")


def span(levels: Levels) -> str:
    return f"{len(set(levels))} levels from {levels[0]:.4g} to {levels[-1]:.4g}"


def described(fit: "Fit") -> str:
    errors = fit.standard_error
    rows = [("", "estimate", "std. error")]
    for name, value in {"loc": fit.loc, "scale": fit.scale, **fit.shapes}.items():
        if name in ("loc", "scale") and fit._model.family.is_discrete:
            continue
        error = (
            show(errors[..., fit.parameters.index(name)], 3) if name in fit.parameters else "fixed"
        )
        rows.append((name, show(value), error))
    lines = [f"{title(fit)}, n = {show(fit.n)}, {span(fit.levels)}", table(rows)]
    if not library_of(fit.loc).is_traced(fit.loc) and fit.converged:
        lines += remarks(fit)
    return "\n".join(lines)


def remarks(fit: "Fit") -> list[str]:
    """Return lines on the familiar parameters, the support, and what was set apart."""
    family = fit._model.family
    lines = []
    with np.errstate(all="ignore"):
        values = (to_device(value, NUMPY) for value in (fit.loc, fit.scale, *fit._shapes))
        familiar = [f"{name} = {value:.6g}" for name, value in family.familiar(*values).items()]
    if family.transform is LOGARITHM:
        lines.append(
            "loc and scale are those of log x"
            + (f"; for x, {', '.join(familiar)}" if familiar else "")
        )
    elif familiar:
        lines.append(", ".join(familiar))
    low, high = to_device(fit.ppf(np.array([0.0, 1.0])), NUMPY)
    scale = 1e12 * abs(float(fit.scale)) + abs(float(fit.loc))
    has_floor = low > 0 if family.transform.floor == 0 else low > -scale
    ends = [f"below at {low:.6g}"] if has_floor else []
    ends += (
        [f"above at {high:.6g}"]
        if high < (np.inf if family.transform is LOGARITHM else scale)
        else []
    )
    if ends and not family.is_discrete:
        lines.append(f"bounded {' and '.join(ends)}")
    if mass := fit.point_mass:
        lines.append(f"a share {float(mass[1]):.4g} is at {float(mass[0]):.6g}")
    if fit._outliers and any(map(int, fit._outliers)):
        lines.append("{:,} low and {:,} high outliers set aside".format(*map(int, fit._outliers)))
    return lines
