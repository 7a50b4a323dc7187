"""The extremes: the sample out to its maximum, beside the splice and the best family."""

from typing import Literal, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY

from .. import Comparison, Distribution, Fit, Report, Splice
from .._common.checks import one_of
from .._comparison.report_result import splices_in
from .._comparison.result import splice_beside
from .._comparison.verdict import spelled_out
from .._distribution.distribution import Recorded, Stage, law_in, recording_of, status_of
from .._distribution.law import LOWER, UPPER
from .._distribution.wrappers import WithMass
from .._fit.result import sampling_of
from .._present.text import figure
from .._splice.knots import END_DEPTH
from .._splice.ladder import RUNGS, Ladder
from .._splice.result import parts_of, sides_omitted, stored_parts
from .._splice.tails import FEWEST, fit_beyond
from ._style import BAND, DATA, DOTS, MODEL, OTHERS, Axes, axes, labelled, log_axis, value_axis
from ._view import Result, View, alone, host, named

FURTHER = 5  # The curves go on to a share so many times smaller than the last point's.


class Extremes(NamedTuple):
    """One side's values, from the median outward, and the share of the sample beyond each."""

    y: NDArray
    shares: NDArray
    model: Distribution
    name: str
    family: Fit | None
    note: str
    side: int = UPPER

    @classmethod
    def of(cls, result: Result | Splice, side: int = UPPER) -> "Extremes":
        """A report, a comparison and a splice reach the sample's extreme. A fit has its levels."""
        splice = _splice_in(result)
        if splice is None:
            view = View.of(cast(Result, result))
            sampling = sampling_of(view.fit)
            is_truncated = sampling and sampling.truncation
            model = Recorded(view.fit) if is_truncated else view.fit
            shown = np.flatnonzero(side * view.p >= min(side * 0.5, (side * view.p).max()))[::side]
            beyond = model.sf if side == UPPER else model.cdf
            shares = host(beyond(view.model_quantile(view.p[shown])))
            return cls(view.y[shown], shares, model, view.fit.family, None, "", side)
        place = int(side == UPPER)
        knots = parts_of(splice, NUMPY).knots
        ladder = parts_of(splice, NUMPY).ladder
        depth = ladder.depth[place]
        y = side * ladder.y[place]
        if stored_parts(splice).bins is not None:  # Only the edges of bins are known.
            depth = knots.sample_depth[place]
            y = side * knots.sample_x[place]
        is_new = (np.diff(depth, prepend=-1) > 0) & (depth < END_DEPTH - 1)
        shares = np.exp(-depth[is_new])
        for part in recording_of(splice):  # The ladder's shares are among the values beside a mass.
            if isinstance(part, WithMass):
                is_beyond = side * host(part.value) > side * y[is_new]
                shares = shares * (1 - host(part.share)) + host(part.share) * is_beyond
        ranking = getattr(result, "comparison", result)
        best = ranking.best if isinstance(ranking, Comparison) and ranking.best.converged else None
        count = int(splice.n_suspect[place]) if sides_omitted(splice)[place] else 0
        note = f"left out: {count:,} beyond a gap" if count else ""
        if count and isinstance(result, Report):
            extremes = host(stored_parts(splices_in(result).kept).ladder.y)[:, -1]
            note += f", out to {figure(side * extremes[place])}"
        if isinstance(result, Report):
            return cls(y[is_new], shares, result, "the report's estimate", best, note, side)
        return cls(y[is_new], shares, splice, "splice", best, note, side)

    @np.errstate(all="ignore")
    def curves(self, confidence_level: float) -> tuple[NDArray, list[NDArray], NDArray | None]:
        """Return shares, the model's quantiles with their interval, and the family's."""
        q = np.geomspace(self.shares[0], self.shares[-1] / FURTHER, 200)
        p = 1 - q if self.side == UPPER else q
        quantiles = [*map(host, (self.model.ppf(p), *self.model.ppf_interval(p, confidence_level)))]
        if self.family is None:
            return q, quantiles, None
        return (
            q,
            quantiles,
            law_in(self.family, NUMPY, Stage.TRUNCATED).tail_quantile(NUMPY, q, self.side),
        )


def tail(
    result: Result | Splice,
    *,
    side: Literal["upper", "lower"] = "upper",
    confidence_level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot the probability of exceeding each value, with the model's interval.

    For a report, a comparison or a splice, the points run out to the sample's extreme. The
    "lower" ``side`` shows the probability of falling below, as for the losses among returns.

    Parameters
    ----------
    result : Splice, Fit, GoodnessOfFit, Comparison or Report
    side : {"upper", "lower"}
    confidence_level : float
        That of the band.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> ax = qls.plot.tail(qls.splice(x))
    """
    one_of("side", side, ("upper", "lower"))
    extremes = Extremes.of(result, UPPER if side == "upper" else LOWER)
    ax = axes(ax)
    q, (curve, low, high), family = extremes.curves(confidence_level)
    ax.fill_betweenx(q, low, high, color=BAND, label=f"{100 * confidence_level:g}% interval")
    ax.plot(curve, q, color=MODEL, label=extremes.name)
    if extremes.family and family is not None:
        ax.plot(family, q, "--", color=OTHERS[0], label=spelled_out(extremes.family.family))
    ax.plot(extremes.y, extremes.shares, "o", **DOTS)
    value_axis(ax, "x", np.concatenate([curve, extremes.y]))
    log_axis(ax, "y", q[-1], q[0])
    ax.set_ylim(q[-1], q[0] * 1.3)
    chance = "probability of exceeding it" if side == "upper" else "probability of falling below it"
    return labelled(ax, f"{side.title()} tail", named(result, "value"), chance, extremes.note)


def return_levels(
    result: Result | Splice,
    *,
    per_period: float = 1,
    confidence_level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot the level that is exceeded once in so many periods, each of ``per_period`` values.

    Parameters
    ----------
    result : Splice, Fit, GoodnessOfFit, Comparison or Report
    per_period : float
        The number of values in a period, such as 365.25 for days in a year.
    confidence_level : float
        That of the band.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> ax = qls.plot.return_levels(qls.splice(x))
    """
    extremes = Extremes.of(result)
    ax = axes(ax)
    q, (curve, low, high), family = extremes.curves(confidence_level)
    periods = 1 / (q * per_period)
    ax.fill_between(periods, low, high, color=BAND, label=f"{100 * confidence_level:g}% interval")
    ax.plot(periods, curve, color=MODEL, label=extremes.name)
    if extremes.family and family is not None:
        ax.plot(periods, family, "--", color=OTHERS[0], label=spelled_out(extremes.family.family))
    ax.plot(1 / (extremes.shares * per_period), extremes.y, "o", **DOTS)
    log_axis(ax, "x", periods[0], periods[-1])
    value_axis(ax, "y", np.concatenate([curve, extremes.y]))
    unit = "values" if per_period == 1 else f"periods of {per_period:.4g} values"
    return labelled(
        ax, "Return levels", f"return period, in {unit}", named(result, "level"), extremes.note
    )


def tail_shape(result: Report | Comparison | Splice, *, ax: Axes | None = None) -> Axes:
    """Plot the upper tail's fitted shape against the threshold.

    Where it is level, the tail is Pareto.

    Parameters
    ----------
    result : Splice, Comparison or Report
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> ax = qls.plot.tail_shape(qls.splice(x))
    """
    if (splice := _splice_in(result)) is None:
        raise TypeError(
            f"tail_shape takes a report, a comparison or a splice, got {type(result).__name__}"
        )
    ladder = parts_of(splice, NUMPY)[0]
    ax = axes(ax)
    rungs = np.flatnonzero(np.diff(ladder.depth[1], prepend=-1) > 0)
    rungs = rungs[: max(1, len(rungs) - FEWEST - 1)]
    each = Ladder(*(np.broadcast_to(part, (len(rungs), *part.shape)) for part in ladder))
    starts = np.broadcast_to(rungs[:, None, None], (len(rungs), 2, 1))
    with np.errstate(all="ignore"):
        tails = fit_beyond(NUMPY, each, starts, np.full_like(starts, RUNGS - 1))[0]
    shapes = tails.shape[:, 1, 0]
    errors = np.linalg.norm(tails.response[:, 1, 2, :-1], axis=-1)
    thresholds = ladder.y[1, rungs]
    ax.fill_between(
        thresholds, shapes - 1.96 * errors, shapes + 1.96 * errors, color=BAND, label="95% interval"
    )
    ax.axhline(0, color="0.7", linewidth=0.6)
    ax.plot(thresholds, shapes, "o-", color=DATA, markersize=3, linewidth=0.6)
    ax.plot(
        float(splice.upper.threshold),
        float(splice.upper.shape),
        "D",
        color=MODEL,
        label="the splice's",
    )
    value_axis(ax, "x", np.append(thresholds, float(splice.upper.threshold)))
    return labelled(ax, "Shape of the upper tail", named(result, "threshold"), "shape")


def _splice_in(result: object) -> Splice | None:
    splice = splices_in(result).chosen if isinstance(result, Report) else result
    splice = splice_beside(splice) if isinstance(splice, Comparison) else splice
    if not isinstance(splice, Splice):
        return None
    alone(splice)
    if int(status_of(splice)):
        raise ValueError("the fit failed, so there is nothing to plot")
    return splice
