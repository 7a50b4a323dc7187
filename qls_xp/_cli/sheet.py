"""One sheet of diagnostics."""

import warnings
from pathlib import Path

import qls_xp as qls
from qls_xp import plot


def save_sheet(test: qls.GoodnessOfFit, name: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 7), dpi=110, layout="constrained")
    panels = (
        plot.density,
        plot.qq,
        plot.pp,
        plot.residuals,
        plot.influence,
        plot.null_distribution,
    )
    for draw, ax in zip(panels, figure.subplots(2, 3).flat, strict=True):
        draw(test, ax=ax)
    fit = test.fit
    estimates = {"loc": fit.loc, "scale": fit.scale, **fit.shapes}
    figures = ", ".join(f"{key} {float(value):.5g}" for key, value in estimates.items())
    figure.suptitle(f"{name}: {fit.family} ({figures}), n = {int(fit.n):,}", parse_math=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path)
