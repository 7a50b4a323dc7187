"""Results as a table with a row for each sample, as CSV and as JSON."""

import csv
import importlib
import io
import itertools
import json
import math
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import qls_xp as qls
from qls_backends import NUMPY, Array, Sizes, to_device

from .._comparison.row import best_fit
from .._distribution.distribution import pooling_of
from .._present.batch import cell_text, host_columns
from .._present.document import Table
from .._present.json_files import replacing
from .data import Data
from .measures import Measure

Columns = dict[str, NDArray]


def host(array: Array) -> NDArray[np.float64]:
    return to_device(array, NUMPY).ravel()


def names_of(data: Data) -> dict[str, NDArray]:
    groups = (
        {}
        if data.labels is None
        else {"group": np.array(data.labels, object).repeat(len(data.titles))}
    )
    return groups | {"column": np.tile(np.array(data.titles, object), data.rows.size)}


def columns_of(data: Data, result: Any, measures: Sequence[Measure]) -> Columns:
    """Return a batch's table: its names, the result's columns, and the measures asked for."""
    names = names_of(data)
    if data.labels is not None and len(data.titles) == 1:
        del names["column"]
    if isinstance(result, qls.Report):  # Its figures come first, and then those of the best family.
        of_result = host_columns(result, measures[0].at) | host_columns(result.comparison)
    else:
        of_result = host_columns(result)
    columns = names | {name: values.ravel() for name, values in of_result.items()}
    columns["dropped"] = dropped(data, columns["n"])
    for measure in measures:
        for argument, *ends in zip(measure.at, *measure.values, strict=True):
            suffixed = zip(("", "_low", "_high"), ends, strict=True)
            columns |= {f"{measure.prefix}{argument:g}{suffix}": end for suffix, end in suffixed}
    return columns


def dropped(data: Data, n: Sizes) -> NDArray[np.int64]:
    dropped_counts = data.dropped()
    return data.rows - host(n).astype(np.int64) if dropped_counts is None else dropped_counts


def as_table(columns: Columns) -> Table:
    texts = [
        [name, *(cell_text(value, name) for value in values)] for name, values in columns.items()
    ]
    labels = [values.dtype.kind in "OU" for values in columns.values()].index(False)
    return Table(list(zip(*texts, strict=True)), labels)


def write_csv(columns: Columns, path: str) -> None:
    """A file starts with a byte-order mark, without which Excel garbles UTF-8."""
    text = io.StringIO()
    cells = ([*map(_for_spreadsheet, v.tolist())] for v in columns.values())
    csv.writer(text, lineterminator="\n").writerows([list(columns), *zip(*cells, strict=True)])
    if path != "-":
        with replacing(path) as file:
            file.write(text.getvalue().encode("utf-8-sig"))
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.write(text.getvalue())


def _for_spreadsheet(value: Any) -> Any:
    """An apostrophe keeps text from being run as a formula."""
    if isinstance(value, str):
        is_formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(
            ("\t", "\r")
        )
        return "'" + value if is_formula else value
    return "" if isinstance(value, float) and math.isnan(value) else value


def as_json(
    data: Data, result: Any, measures: Sequence[Measure], shows_best: bool, more: dict[str, Any]
) -> str:
    """With ``shows_best``, a comparison's own keys are those of its fit without outliers."""
    report = result if isinstance(result, qls.Report) else None
    result = report.comparison if report else result
    is_ranking = isinstance(result, qls.Comparison)
    fit = result.rows[0].fit if is_ranking else result
    size = math.prod(fit.loc.shape)
    counts = {
        "n": np.broadcast_to(host(fit.n).astype(np.int64), size),
        "dropped": dropped(data, fit.n),
    }
    records = records_of(names_of(data) | counts)
    if is_ranking:
        _add_rankings(records, result, shows_best)
    else:
        records = [
            record | estimate for record, estimate in zip(records, _estimates(fit), strict=True)
        ]
    for measure in measures:
        for sample, record in enumerate(records):
            figures = zip(("estimate", "low", "high"), measure.values[..., sample], strict=True)
            record[measure.key] = records_of(
                {measure.argument: np.array(measure.at), **dict(figures)}
            )
    if report:
        estimate = {
            name: values.ravel() for name, values in host_columns(report, measures[0].at).items()
        }
        suffixes = {"with_suspects": "kept", "without_suspects": "omitted"}
        for sample, record in enumerate(records):
            record |= {
                name: estimate[name][sample].item()
                for name in ("source", "suspect", "tails", "credibility")
                if name in estimate
            }
            for entry, (key, suffix) in itertools.product(record["quantiles"], suffixes.items()):
                if (values := estimate.get(f"q{entry['level']:g}_{suffix}")) is not None:
                    entry |= records_of({key: values[sample : sample + 1]})[0]
    return json.dumps(records if data.is_batch else records[0] | more, indent=2, allow_nan=False)


def _add_rankings(records: list[dict[str, Any]], result: Any, shows_best: bool) -> None:
    """Add each sample's ranking of the families to its JSON record."""
    families = []
    for row in result.rows:
        merits = records_of({"score": host(row.score), "weight": host(row.weight)})
        tests = [
            records_of(
                {name: host(getattr(test, name)) for name in ("statistic", "pvalue", "misfit")}
            )
            for test in (row.in_sample, row.out_of_sample)
        ]
        entries = zip(_estimates(row.fit), merits, *tests, strict=True)
        families.append(
            [
                estimate | merit | {"in_sample": a, "out_of_sample": b}
                for estimate, merit, a, b in entries
            ]
        )
    shown = [_estimates(best_fit(row) if shows_best else row.fit) for row in result.rows]
    orders = np.argsort([-host(row.score) for row in result.rows], axis=0, kind="stable").T
    for sample, (record, order, adequate) in enumerate(
        zip(records, orders, np.ravel(result.adequate), strict=True)
    ):
        record |= shown[order[0]][sample]
        record |= {
            "adequate": bool(adequate),
            "ranking": [families[index][sample] for index in order],
        }


def _estimates(fit: qls.Fit) -> list[dict[str, Any]]:
    """Return a JSON record of each sample's estimates."""
    size = math.prod(fit.loc.shape)
    errors = host(fit.standard_error).reshape(size, -1).T
    nested = {
        "shapes": records_of({name: host(value) for name, value in fit.shapes.items()}, size),
        "standard_error": records_of(dict(zip(fit.parameters, errors, strict=True)), size),
        "converged": (host(fit.converged) > 0).tolist(),
        "outliers": np.transpose([host(side) for side in fit.n_outliers]).astype(np.int64).tolist(),
    }
    pooled = {"credibility": host(fit.credibility)} if pooling_of(fit) else {}
    records = records_of({"loc": host(fit.loc), "scale": host(fit.scale), **pooled})
    return [
        {"family": fit.family} | record | {name: values[sample] for name, values in nested.items()}
        for sample, record in enumerate(records)
    ]


def records_of(columns: Columns, size: int = 0) -> list[dict[str, Any]]:
    def cleaned(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    rows = (
        zip(*(values.tolist() for values in columns.values()), strict=True)
        if columns
        else [()] * size
    )
    return [dict(zip(columns, map(cleaned, row), strict=True)) for row in rows]


def save_plot(draw: Callable[[Any], Any], path: Path, inches: tuple[float, float]) -> None:
    """Draw on a new figure, and write it in the format that the path's suffix names."""
    importlib.import_module("qls_xp.plot")  # It says what to install, so it comes first.
    from matplotlib.figure import Figure

    draw(figure := Figure(inches, 110, layout="constrained"))
    path = path if path.suffix else path.with_suffix(".png")
    with warnings.catch_warnings(), replacing(path) as file:
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(file, format=path.suffix[1:])
