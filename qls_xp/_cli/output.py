"""Results as a table with a row for each sample, as CSV and as JSON."""

import csv
import json
import math
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import qls_xp as qls
from qls_backends import NUMPY, moved

from .._common.text import table
from .._export.batch import cell_text
from .data import Data

Columns = dict[str, NDArray]


def host(array: Any) -> NDArray[np.float64]:
    return moved(array, NUMPY).ravel()


def fitted_quantiles(result: Any, levels: Sequence[float]) -> NDArray[np.float64]:
    """Return the estimate and its interval's ends, with shape (3, levels, samples)."""

    def of_fit(fit: qls.Fit) -> NDArray:
        p = np.reshape(levels, (-1, *[1] * fit.loc.ndim))
        return np.reshape(
            [host(part) for part in (fit.ppf(p), *fit.ppf_interval(p))], (3, len(levels), -1)
        )

    if isinstance(result, qls.Fit):
        return of_fit(result)
    winners = np.ravel(result._winners())
    found = np.empty((3, len(levels), winners.size))
    for index in np.unique(winners):
        found[..., winners == index] = of_fit(result.rows[index]._trimmed)[..., winners == index]
    return found


def names_of(data: Data) -> dict[str, NDArray]:
    groups = (
        {}
        if data.labels is None
        else {"group": np.array(data.labels, object).repeat(len(data.titles))}
    )
    return groups | {"column": np.tile(np.array(data.titles, object), data.rows.size)}


def columns_of(data: Data, result: Any, levels: Sequence[float]) -> Columns:
    names = names_of(data)
    if data.labels is not None and len(data.titles) == 1:
        del names["column"]
    columns = names | {name: values.ravel() for name, values in result._host_columns().items()}
    columns["dropped"] = dropped(data, columns["n"])
    if levels:
        for level, *ends in zip(levels, *fitted_quantiles(result, levels), strict=True):
            columns |= {
                f"q{level:g}{suffix}": end
                for suffix, end in zip(("", "_low", "_high"), ends, strict=True)
            }
    return columns


def dropped(data: Data, n: Any) -> NDArray[np.int64]:
    found = data.dropped()
    return data.rows - host(n).astype(np.int64) if found is None else found


def as_text(columns: Columns) -> str:
    texts = [
        [name, *(cell_text(value, name) for value in values)] for name, values in columns.items()
    ]
    labels = sum(values.dtype.kind in "OU" for values in columns.values())
    return table(list(zip(*texts, strict=True)), labels)


def write_csv(columns: Columns, path: str) -> None:
    """A file starts with a byte-order mark, without which Excel garbles UTF-8."""
    with (
        nullcontext(sys.stdout)
        if path == "-"
        else Path(path).open("w", encoding="utf-8-sig", newline="") as file
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(
            zip(
                *([*map(_for_spreadsheet, values.tolist())] for values in columns.values()),
                strict=True,
            )
        )


def _for_spreadsheet(value: Any) -> Any:
    """An apostrophe keeps text from being run as a formula."""
    if isinstance(value, str):
        is_formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(
            ("\t", "\r")
        )
        return "'" + value if is_formula else value
    return "" if isinstance(value, float) and math.isnan(value) else value


def as_json(
    data: Data, result: Any, levels: Sequence[float], shows_best: bool, more: dict[str, Any]
) -> str:
    """With ``shows_best``, a comparison's own keys are those of its fit without outliers."""
    is_ranking = isinstance(result, qls.Comparison)
    fit = result.rows[0].fit if is_ranking else result
    size = math.prod(fit.loc.shape)
    counts = {
        "n": np.broadcast_to(host(fit.n).astype(np.int64), size),
        "dropped": dropped(data, fit.n),
    }
    records = _records(names_of(data) | counts)
    if is_ranking:
        _add_rankings(records, result, shows_best)
    else:
        records = [record | own for record, own in zip(records, _estimates(fit), strict=True)]
    if levels:
        found = fitted_quantiles(result, levels)
        for sample, record in enumerate(records):
            estimate, low, high = found[..., sample]
            record["quantiles"] = _records(
                {"level": np.array(levels), "estimate": estimate, "low": low, "high": high}
            )
    return json.dumps(records if data.is_batch else records[0] | more, indent=2, allow_nan=False)


def _add_rankings(records: list[dict[str, Any]], result: Any, shows_best: bool) -> None:
    families = []
    for row in result.rows:
        merits = _records({"score": host(row.score), "weight": host(row.weight)})
        tests = [
            _records(
                {name: host(getattr(test, name)) for name in ("statistic", "pvalue", "misfit")}
            )
            for test in (row.in_sample, row.out_of_sample)
        ]
        entries = zip(_estimates(row.fit), merits, *tests, strict=True)
        families.append(
            [own | merit | {"in_sample": a, "out_of_sample": b} for own, merit, a, b in entries]
        )
    shown = [_estimates(row._trimmed if shows_best else row.fit) for row in result.rows]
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
    size = math.prod(fit.loc.shape)
    errors = host(fit.standard_error).reshape(size, -1).T
    nested = {
        "shapes": _records({name: host(value) for name, value in fit.shapes.items()}, size),
        "standard_error": _records(dict(zip(fit.parameters, errors, strict=True)), size),
        "converged": (host(fit.converged) > 0).tolist(),
        "outliers": np.transpose([host(side) for side in fit.n_outliers]).astype(np.int64).tolist(),
    }
    records = _records({"loc": host(fit.loc), "scale": host(fit.scale)})
    return [
        {"family": fit.family} | record | {name: values[sample] for name, values in nested.items()}
        for sample, record in enumerate(records)
    ]


def _records(columns: Columns, size: int = 0) -> list[dict[str, Any]]:
    def cleaned(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    rows = (
        zip(*(values.tolist() for values in columns.values()), strict=True)
        if columns
        else [()] * size
    )
    return [dict(zip(columns, map(cleaned, row), strict=True)) for row in rows]
