"""One sample's report, in words."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

import qls_xp as qls

from .._common.text import table
from .messages import with_flags
from .notice import WANDERING
from .output import fitted_quantiles, host

LINE = 88
SHOWN_FAMILIES = 4
EXTRAPOLATED = (
    "An extrapolated point lies beyond the fitted levels, and holds only if the family does."
)


def paragraph(text: str) -> str:
    return textwrap.fill(text, LINE, break_on_hyphens=False)


def report_text(
    notices: Sequence[str], result: qls.Comparison, levels: Sequence[float], own: Any
) -> str:
    """``own`` has the sample's quantiles at the levels, or is None."""
    noticed = "".join(f"{paragraph(notice)}\n" for notice in notices)
    parts = [f"{noticed}\n{paragraph(with_flags(result.verdict))}"]
    if not result.best.converged:
        return "\n\n".join(parts)
    weights = ", ".join(
        f"{row.family} {float(row.weight):.2f}" for row in result.rows[:SHOWN_FAMILIES]
    )
    parts[-1] += "\n" + paragraph(f"Weights, among {len(result)} families: {weights}.")
    parts += [repr(result.best), quantile_text(result.best, levels, own)]
    frame = result.best._frame
    if frame and frame.low is not None and not result.best._model.recording.hole:
        parts[-1] += "\nThe points are those of all values, with the ones that were never recorded."
    if WANDERING in notices:
        parts.append("As the values wander, do not rely on these figures.")
    elif not result.adequate:
        parts.append("As the family does not fit, do not rely on these figures.")
    return "\n\n".join(parts)


def quantile_text(fit: qls.Fit, levels: Sequence[float], own: Any = None) -> str:
    estimates, lows, highs = fitted_quantiles(fit, levels)[..., 0]
    first, last = _fitted_range(fit)
    rows = [["point", "fitted", "95% interval", "in the sample", ""]]
    for index, level in enumerate(levels):
        is_reached = min(level, 1 - level) * int(fit.n) >= 1
        is_known = own is not None and np.isfinite(own[index]) and is_reached
        rows.append(
            [
                "median" if level == 0.5 else f"{100 * level:g}%",
                _figure(estimates[index]),
                f"{_figure(lows[index])} to {_figure(highs[index])}",
                _figure(own[index]) if is_known else "",
                "" if first - 0.005 <= level <= last + 0.005 else "extrapolated",
            ]
        )
    text = table(rows if own is not None else [[*row[:3], row[4]] for row in rows])
    if not any(row[4] for row in rows):
        return text
    doubts = [
        _doubt(fit, level, row[0], own[index])
        for index, (level, row) in enumerate(zip(levels, rows[1:], strict=True))
        if row[3] and row[4] and not lows[index] <= own[index] <= highs[index]
    ]
    return "\n".join([text, EXTRAPOLATED, *[doubt for doubt in doubts if doubt][-1:]])


def _doubt(fit: qls.Fit, level: float, name: str, own: float) -> str:
    """Say so if the count beyond the sample's own point is 2.5 deviations from the fit's.

    Outliers move that point, and the verdict has told of them already.
    """
    is_upper = level > 0.5
    seen = int(fit.n) * min(level, 1 - level)
    expected = int(fit.n) * float(fit.sf(own) if is_upper else fit.cdf(own))
    if int(fit.n_outliers[is_upper]) or abs(np.sqrt(seen) - np.sqrt(expected)) < 1.25:
        return ""
    return paragraph(
        f"Here it seems not to: the fit expects {expected:,.0f} values beyond the sample's {name} "
        f"point, and there are {seen:,.0f}."
    )


def _fitted_range(fit: qls.Fit) -> Any:
    """Return where the first and the last level lie in the whole distribution."""
    if fit._frame and (fit._mass or fit._frame.low is not None):
        return host(fit.cdf(fit.quantiles))[[0, -1]]
    return fit.levels[0], fit.levels[-1]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.5g}"
