"""The command ``regress``."""

import argparse
import json
from typing import Any

import numpy as np

import qls_xp as qls
from qls_backends import ReadOptions, naming, open_table

from .._comparison.report_result import REPORTED
from .._present.batch import document_of
from .._present.document import Paragraph, Table, as_text
from .._present.text import figure, percent
from .._regression.formula import sides_of
from .._regression.result import coefficient_table, term_names
from .data import read_options
from .output import records_of

MOST_LAGS = 400


def regress(options: argparse.Namespace, levels: list[float]) -> int:
    """Fit a formula to a file, and print its coefficients and the quantiles of a typical row."""
    response, *others = (
        side.columns() for side in sides_of(options.formula, options.scale) if side
    )
    covariates = [name for side in others for name in side]
    names = [*response, *covariates, *filter(None, [options.weights])]
    frame = _frame(options, read_options(options, names), names)
    model = qls.regress(
        options.formula,
        data=frame,
        family=options.family,
        scale=options.scale,
        weights=options.weights,
        nan_policy="omit",
        outlier_policy=options.outliers,
    )
    typical = {name: _typical(values) for name, values in frame.items() if name in covariates}
    p = np.reshape(levels or REPORTED, (-1, 1))
    # Equal rows, so that a lag has some to look back to.
    typical_rows = {name: [value] * MOST_LAGS for name, value in typical.items()} or {"": [0]}
    row = model.predict(typical_rows, residuals="splice")[-1:]
    figures = dict(
        zip(
            ("level", "estimate", "low", "high"),
            np.hstack([p, row.ppf(p), *row.ppf_interval(p)]).T,
            strict=True,
        )
    )
    pvalue = float(model.goodness_of_fit(rng=options.seed or 0).pvalue)
    if options.json:
        terms = records_of({"term": np.array(term_names(model)), **coefficient_table(model)})
        content = {
            "family": model.family,
            "n": model.n,
            "coefficients": terms,
            "pvalue": np.nan_to_num(pvalue),
        }
        print(
            json.dumps(
                content | {"typical_row": typical, "quantiles": records_of(figures)}, indent=2
            )
        )
        return 0
    rows = [
        [percent(level), figure(x), f"{figure(low)} to {figure(high)}"]
        for level, x, low, high in zip(*figures.values(), strict=True)
    ]
    where = ", ".join(
        f"{name} = {figure(v) if isinstance(v, float) else v}" for name, v in typical.items()
    )
    follows = "do not follow" if pvalue < 0.01 else "may follow"
    source = (
        f"These come from the residuals' own quantiles and tails. The residuals {follows} the "
        f"{model.family} family (p = {pvalue:.2g})."
    )
    table = Table([["point", "estimate", "95% interval"], *rows])
    print(
        as_text(
            [
                *document_of(model),
                [Paragraph(f"For a typical row ({where}):"), table, Paragraph(source)],
            ]
        )
    )
    return 0 if model.converged else 1


def _frame(options: argparse.Namespace, reading: ReadOptions, names: list[str]) -> dict[str, Any]:
    """Only the columns that the formula names are read, and none of their text is evaluated."""
    with naming(options.file):
        source = open_table(options.file, reading)[1]
        places = {name: source.find(name) for name in names}
        numbers, keys = (
            [name for name, at in places.items() if (at in source.numeric) == is_numeric]
            for is_numeric in (True, False)
        )
        columns = source.load([places[name] for name in numbers], [places[name] for name in keys])
        frame = dict(zip(numbers + keys, columns, strict=True))
        for name, column in frame.items():
            if not any(cell is not None and cell == cell for cell in column):
                raise ValueError(f"column {name!r} has no values")
    return frame


def _typical(values: Any) -> Any:
    """Return the middle number, or the commonest label."""
    if values.dtype.kind == "f":
        return float(np.nanquantile(values, 0.5, method="inverted_cdf"))
    labels, counts = np.unique([value for value in values if value is not None], return_counts=True)
    return labels[counts.argmax()].item()
