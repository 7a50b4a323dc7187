"""The parts of one sample's report, in words."""

import math
from collections.abc import Sequence

from numpy.typing import NDArray

from qls_backends import NUMPY, Cure, plain, to_device

from .._diagnostics.diagnostic import Diagnostic, Diagnostics
from .._distribution.distribution import recording_of
from .._distribution.wrappers import Truncated
from .._fit.result import Fit
from .._present.document import Table
from .._present.text import figure, percent, point_name
from .._splice.result import Splice, sides_omitted, stored_parts
from ..warnings import WanderingWarning
from .result import Comparison

SHOWN_FAMILIES = 4
TITLES = {"with_suspects": "with suspects", "without_suspects": "without suspects"}


def figures_table(levels: Sequence[float], figures: dict[str, NDArray], best: Fit) -> Table:
    """Return each point's estimate and interval, beside the other answers that there are."""
    beside = {name: title for name, title in TITLES.items() if name in figures}
    if best.converged:
        beside["family"] = f"{plain(best.family)} alone"
    rows = [["point", "estimate", "95% interval", *beside.values()]]
    for at, level in enumerate(levels):
        cells = {name: figure(values[at]) for name, values in figures.items()}
        interval = f"{cells['low']} to {cells['high']}"
        rows.append(
            [point_name(level), cells["estimate"], interval, *(cells[name] for name in beside)]
        )
    return Table(rows)


def source_of(
    splice: Splice,
    families_from: float,
    levels: Sequence[float],
    diagnostics: Diagnostics,
    is_adequate: bool,
) -> str:
    """Say where the figures come from, and what they leave out."""
    sentences = [_how_made(splice, families_from)]
    if families_from < math.inf and not is_adequate:
        sentences.append("The best one does not fit, so take that part as rough.")
    if beyond := [percent(level) for level in levels if min(level, 1 - level) * int(splice.n) < 1]:
        sentences.append(
            f"The sample is too small to reach {' or '.join(beyond)}, so that is extrapolated."
        )
    if any(isinstance(part, Truncated) for part in recording_of(splice)):
        sentences.append("They describe the values that get recorded, after truncation.")
    sentences += filter(None, (_suspects(splice, side) for side in (0, 1)))
    if any(diagnostic.category is WanderingWarning for diagnostic in diagnostics):
        sentences.append("As the values wander, do not rely on these figures.")
    return " ".join(sentences)


def weights_of_the_best(comparison: Comparison) -> str:
    rows = comparison.rows[:SHOWN_FAMILIES]
    weights = ", ".join(f"{row.family} {float(row.weight):.2f}" for row in rows)
    return f"Weights, among {len(comparison)} families: {weights}."


def as_sentence(diagnostic: Diagnostic, is_allowed_for: bool) -> str:
    text = diagnostic.finding if is_allowed_for else diagnostic.message
    text = f"{text[0].upper()}{text[1:]}."
    if not is_allowed_for:
        return text
    ((name, value),) = diagnostic.cure.items()
    return f"{text} That is allowed for, as with {Cure(name, value)}."


def _how_made(splice: Splice, families_from: float) -> str:
    """Name the tails that are fitted, and where the families take over."""
    if families_from == -math.inf:
        return "These come from the families, averaged by their weights."
    if families_from < math.inf:
        return (
            f"These are the sample's own quantiles up to {figure(families_from)}. No upper tail "
            "was observed, so beyond that they come from the families, averaged by their weights."
        )
    is_closed = to_device(stored_parts(splice).knots.is_closed, NUMPY)[:, 0]
    sides = zip(("below", "above"), (splice.lower, splice.upper), is_closed, strict=True)
    tails = [
        f"{word} {figure(float(tail.threshold))}" for word, tail, closed in sides if not closed
    ]
    joined = ("", ", joined to a Pareto tail ", ", joined to Pareto tails ")[len(tails)]
    return f"These are the sample's own quantiles{joined}{' and '.join(tails)}."


def _suspects(splice: Splice, side: int) -> str:
    """Say what became of one side's values beyond a gap, if it has any."""
    count = int(splice.n_suspect[side])
    if not count:
        return ""
    values = f"{count:,} {('low', 'high')[side]} {'value lies' if count == 1 else 'values lie'}"
    if sides_omitted(splice)[side]:
        fate = "leave such suspects out; if they are genuine, take the column with them"
    else:
        fate = "keep such suspects; if they are errors, take the column without them"
    return f"{values} beyond a gap that the tail cannot explain. The estimates {fate}."
