"""One sample's report, in words."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from qls_backends import NUMPY, plain, to_device

from .._diagnostics.diagnostic import Diagnostic
from .._distribution.wrappers import Truncated
from .._present.text import figure, paragraph, percent, table
from ..warnings import GapWarning, WanderingWarning

if TYPE_CHECKING:
    from .report_result import Report

SHOWN_FAMILIES = 4


def report_text(
    report: "Report",
    levels: Sequence[float],
    reworded: Callable[[str], str] = str,
) -> str:
    comparison = report.comparison
    kept = report._kept
    weights = ", ".join(
        f"{row.family} {float(row.weight):.2f}" for row in comparison.rows[:SHOWN_FAMILIES]
    )
    parts = [
        "\n".join(paragraph(reworded(note)) for note in notes_of(report)),
        paragraph(reworded(report.verdict)),
    ]
    if comparison.best.converged:
        parts[-1] += "\n" + paragraph(f"Weights, among {len(comparison)} families: {weights}.")
    figures = []
    if not int(kept._status) and (comparison.best.converged or report._is_spliced):
        figures = [f"{_table(report, levels)}\n{paragraph(reworded(_source(report, levels)))}"]
    parts += [repr(comparison.best)] if comparison.best.converged else []
    return "\n\n".join(part for part in (*figures, *parts) if part)


def notes_of(report: "Report") -> list[str]:
    return [_sentence(own, report) for own in report.diagnostics if own.category is not GapWarning]


def _table(report: "Report", levels: Sequence[float]) -> str:
    figures = report._figures(levels)
    best = report.comparison.best
    beside = {"with_suspects": "with suspects", "family": f"{plain(best.family)} alone"}
    beside = {
        name: title
        for name, title in beside.items()
        if name in figures and (name != "family" or best.converged)
    }
    rows = [["point", "estimate", "95% interval", *beside.values()]]
    for at, level in enumerate(levels):
        estimate, low, high, *others = (
            figure(figures[name][at]) for name in ("estimate", "low", "high", *beside)
        )
        rows.append(
            ["median" if level == 0.5 else percent(level), estimate, f"{low} to {high}", *others]
        )
    return table(rows)


def _source(report: "Report", levels: Sequence[float]) -> str:
    kept = report._kept
    n = int(report._kept.n)
    if report._is_spliced:
        ends = (
            figure(float(tail.threshold)) for tail in (report._spliced.lower, report._spliced.upper)
        )
        text = "These are the sample's own quantiles, joined to Pareto tails "
        text += "below {} and above {}.".format(*ends)
    else:
        why = f"there are only {n} values" if n < 100 else "no upper tail was observed"
        text = f"As {why}, these come from the families, averaged by their weights."
        text += (
            ""
            if report.comparison.adequate
            else " The best one does not fit, so take them as rough."
        )
    if beyond := [percent(level) for level in levels if min(level, 1 - level) * n < 1]:
        text += f" The sample is too small to reach {' or '.join(beyond)}, so that is extrapolated."
    if any(isinstance(part, Truncated) for part in kept._recording):
        text += " They describe the values that get recorded, after truncation."
    low, high = (int(to_device(side, NUMPY)) for side in kept.n_suspect)
    if sides := [f"{count:,} {side}" for count, side in ((low, "low"), (high, "high")) if count]:
        text += (
            f" {' and '.join(sides)} {'value lies' if low + high == 1 else 'values lie'} beyond a "
            "gap that the tail "
            "cannot explain. The estimates leave such suspects out; if they are genuine, take the "
            "column with them."
        )
    if any(own.category is WanderingWarning for own in report.diagnostics):
        text += " As the values wander, do not rely on these figures."
    return text


def _sentence(own: Diagnostic, report: "Report") -> str:
    text = own.message[0].upper() + own.message[1:]
    if own not in report._allowed:
        return f"{text}."
    ((name, value),) = own.cure.items()
    shown = f"{value:.12g}" if isinstance(value, float) else value
    return (
        f"{own.finding[0].upper()}{own.finding[1:]}. That is allowed for, as with {name}={shown}."
    )
