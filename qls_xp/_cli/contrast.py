"""The command ``contrast``."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

import qls_xp as qls
from qls_backends import plain

from .._inference.contrast_result import figures_on_host, question_of, verdict_of
from .._present.batch import document_of, sample_names, shape_of
from .._present.document import as_text, line
from . import output
from .data import load

FAILED = 3  # The exit status of a failed check, which an error does not share.


def contrast(options: argparse.Namespace, levels: list[float]) -> int:
    """Compare two files, and fail if a ratio is surely over the limit."""
    sides = []
    for file in options.file:
        data = load(options, [file])
        keys = data.group_names()
        sides.append(
            qls.splice(
                data.sample("numpy"), by=keys, nan_policy="omit", outlier_policy=options.outliers
            )
        )
    change = qls.contrast(sides[0], sides[1], levels)
    if options.json:
        print(json.dumps(_records(change), indent=2, allow_nan=False))
    else:
        names = [
            line(f"{name} is {plain(file)}") for name, file in zip("ab", options.file, strict=True)
        ]
        print(as_text([[*names], *document_of(change)]))
    if options.plot:
        output.save_plot(
            lambda figure: qls.plot.contrast(change, ax=figure.subplots()),
            Path(options.plot),
            (7, 4.5),
        )
    if options.fail_above is None:
        return 0
    if np.isnan(change.ratio).any():
        raise ValueError(
            "--fail-above needs a ratio, and a quantile is zero, missing or of the other sign"
        )
    # The samples of a batch share the risk of a false alarm.
    strict = qls.contrast(
        sides[0], sides[1], levels, confidence_level=0.95 ** (1 / np.size(change.overall_pvalue))
    )
    if (least := np.max(strict.ratio_band.low)) <= options.fail_above:
        return 0
    print(
        f"qls-xp: the ratio is at least {least:.4g}, which is over {options.fail_above:g}",
        file=sys.stderr,
    )
    return FAILED


def _records(change: qls.Contrast) -> Any:
    """Return an object for one sample, and a list of them for a batch."""
    if shape_of(change):
        names = sample_names(change)
        return [
            {"group": name} | _records(change[at])
            for name, at in zip(names, np.ndindex(shape_of(change)), strict=True)
        ]
    (overall,) = output.records_of({"overall_pvalue": np.ravel(change.overall_pvalue)})
    quantiles = output.records_of(
        {"level": np.array(question_of(change).levels), **figures_on_host(change)._asdict()}
    )
    return overall | {"quantiles": quantiles, "verdict": verdict_of(change)}
