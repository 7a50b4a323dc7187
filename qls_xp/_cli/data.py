"""From a file and the flags to a sample, or a batch of them."""

import argparse
import glob
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import qls_xp as qls
from qls_backends import (
    ReadOptions,
    Table,
    find_groups,
    naming,
    open_table,
    quoted,
    scan_of,
    shortened,
    warn,
    warn_of_lookalikes,
)

from .._data.sample import OPTIONS, limits_of
from .._data.sketch.encoding import MAGIC
from .._present.batch import host_columns, sample_names, shape_of
from .dates import date_column, years_on_record
from .series import log_returns, storm_peaks

LOADED_UP_TO = 10_000_000  # Rows. A longer binary column is read part by part.


class Data(NamedTuple):
    values: Any  # With a column for each title, if there are several; or a scan.
    recording: dict[str, Any]  # Arguments for `Sample`.
    titles: list[str]
    rows: NDArray[np.int64]  # Of each group.
    codes: NDArray | None = None
    labels: list[str] | None = None  # In the order in which they first appear.
    per_year: NDArray[np.float64] | None = None  # Rows of each group, if dates tell.

    @property
    def is_batch(self) -> bool:
        return self.labels is not None or len(self.titles) > 1

    def sample(self, backend: str) -> Any:
        values = (
            self.values
            if isinstance(self.values, qls.Sketch)
            else _on_backend(self.values, backend)
        )
        return qls.Sample(values, **self.recording) if self.recording else values

    def group_names(self) -> NDArray | None:
        """Return the name of each row's group, or None without ``--by``."""
        return None if self.codes is None else np.array(self.labels, object)[self.codes]

    def dropped(self) -> NDArray[np.int64] | None:
        """Return the missing values of each sample, in C order; None for a scan."""
        if not isinstance(self.values, np.ndarray):
            return None
        missing = np.isnan(self.values).reshape(len(self.values), -1)
        if self.codes is None:
            return missing.sum(axis=0)
        return np.transpose(
            [np.bincount(self.codes[m], minlength=self.rows.size) for m in missing.T]
        ).ravel()


def load(options: argparse.Namespace, files: Sequence[str] | None = None) -> Data:
    """Read the one table that a command names, or merge its sketches."""
    if options.example:
        return _example(options)
    files = files or options.file
    if sketches := _sketches_at(files):
        return _from_sketches(sketches, options)
    if len(files) > 1:
        raise ValueError(
            "several files must all be sketches; for tables, name a folder or quote a pattern"
        )
    with naming("standard input" if files[0] == "-" else files[0]):
        names = [*(options.column or ()), options.minus, options.by, options.weights]
        table = open_table(
            files[0], read_options(options, [*names, options.counts, options.event])
        )[1]
        return _from_table(table, files[0], options)


def _sketches_at(files: Sequence[str]) -> list[Path]:
    """Return the files that some names and patterns stand for, if all of them are sketches."""
    paths = [
        Path(path)
        for name in files
        for path in ([name] if Path(name).exists() else sorted(glob.glob(name)) or [name])
    ]

    def is_sketch(path: Path) -> bool:
        if path.suffix == ".qls" or not path.is_file():
            return path.suffix == ".qls"
        with path.open("rb") as file:
            return file.read(len(MAGIC)) == MAGIC

    return paths if all(map(is_sketch, paths)) else []


def _from_sketches(paths: Sequence[Path], options: argparse.Namespace) -> Data:
    """Merge some files of sketches into the data of a command."""
    for name in ("by", "minus", "returns", "storms", "counts", "weights", "event", "blocks"):
        if getattr(options, name):
            raise ValueError(f"--{name} needs the values themselves, which a sketch does not keep")
    merged = None
    for path in paths:
        with naming(str(path)):
            sketch = qls.Sketch.from_bytes(path.read_bytes())
            merged = sketch if merged is None else merged + sketch
    assert merged
    table = host_columns(merged)
    labels = sample_names(merged).tolist() if shape_of(merged) else None
    if len(shape_of(merged)) > 1:
        raise ValueError(
            "the command takes sketches of one sample or of groups; use Python for this one"
        )
    title = paths[0].name if len(paths) == 1 else f"{len(paths):,} sketches"
    return Data(
        merged, _recording(options), [title], np.ravel(table["n"] + table["nan"]), None, labels
    )


def _example(options: argparse.Namespace) -> Data:
    """Claims with a heavier tail than their body's, and a few that are 1,000 times too large."""
    rng = np.random.default_rng(0)
    claims = rng.lognormal(8, 0.6, 20_000) * (1 - rng.random(20_000)) ** -0.3
    claims[::500] *= 1000
    return Data(claims, _recording(options), ["made-up claims"], np.array([claims.size]))


def read_options(options: argparse.Namespace, names: Sequence[str | None]) -> ReadOptions:
    """Return what the flags say of how to read a file."""
    codes = [
        code for given in options.missing or () for code in {given, *re.split(r",(?=\D)|;", given)}
    ]
    limit = options.detection_limit
    low = _ends("censored", vars(options).get("censored"))[0]
    return ReadOptions(
        tuple(name for name in names if name),
        options.decimal,
        options.delimiter,
        options.encoding,
        options.sheet,
        options.skip,
        tuple(codes),
        low if limit is None and isinstance(low, float) else limit,
    )


def _ends(name: str, text: str | None) -> list[Any]:
    """Return a pair of numbers, names of columns or None."""
    parts = [part.strip() for part in (text or ",").split(",")]
    if len(parts) != 2:
        raise ValueError(
            f"--{name} takes LOW,HIGH, as in 10,500 or 10, or ,500; got {quoted(text or '')}"
        )
    ends: list[Any] = []
    for part in parts:
        try:
            ends.append(None if part.lower() in ("", "none") else float(part))
        except ValueError:
            ends.append(part)
    return ends


def _from_table(table: Table, file: str, options: argparse.Namespace) -> Data:
    """Load the columns that the flags name, and make of them the values to fit."""
    recording = _recording(options)
    ends = [*recording.get("censored", ()), *recording.get("truncated", ())]
    named = (options.minus, options.weights, options.counts, options.event, *ends)
    helpers = {name: table.find(name) for name in named if isinstance(name, str)}
    keys = [] if options.by is None else [table.find(options.by)]
    dates = []
    if options.returns or options.return_period:
        asked = _chosen(table, options, []) if options.column else []
        dates = date_column(table, [*asked, *helpers.values(), *keys])
    chosen = _chosen(table, options, [*helpers.values(), *keys, *dates])
    names = table.names
    titles = [shortened(names[index]) for index in chosen]
    in_time = options.returns or options.storms is not None
    is_plain = len(chosen) == 1 and not (helpers or keys or in_time or options.return_period)
    if is_plain and options.backend == "numpy" and (table.rows or 0) > LOADED_UP_TO:
        scan = scan_of(file, table, None if len(names) == 1 else chosen[0])
        return Data(scan, recording, titles, np.array([table.rows]))
    if in_time and helpers.keys() - {options.minus}:
        raise ValueError("--returns and --storms cannot be combined with other columns")

    numbers = [*chosen, *helpers.values()]
    loaded = table.load(numbers, keys + dates)
    columns = loaded[: len(numbers)]
    texts = loaded[len(numbers) :]
    beside = dict(zip(helpers, columns[len(chosen) :], strict=True))
    values = columns[0] if len(chosen) == 1 else np.stack(columns[: len(chosen)]).T
    if np.isnan(values).all():
        raise ValueError("the column holds no number")
    for name, given in recording.items():
        is_pair = isinstance(given, list)
        recording[name] = [beside.get(e, e) for e in given] if is_pair else beside.get(given, given)
    _add_censoring(table, numbers, values, recording, options)
    if options.minus:
        with np.errstate(invalid="ignore"):
            values = np.subtract(values.T, beside[options.minus], dtype=np.float64).T
        titles = [f"{title} - {shortened(names[helpers[options.minus]])}" for title in titles]
    codes, labels = _groups(texts[0]) if keys else (np.zeros(len(values), np.int32), [])
    years = _years(options, values, codes, texts[-1] if dates else None)
    if options.returns:
        values, rows = log_returns(values, codes, texts[-1] if dates else None)
        codes = codes[rows]
        titles = [f"log returns of {title}" for title in titles]
    if options.storms is not None:
        rows = storm_peaks(values, codes, options.storms)
        values = values[rows]
        codes = codes[rows]
        titles = [f"storm peaks of {titles[0]}"]
    rows = np.bincount(codes, minlength=1)
    present = np.flatnonzero(rows) if keys else [0]  # A group of one price has no returns.
    per_year = None
    if years is not None:
        per_year = (
            np.bincount(codes, _are_recorded(values) * recording.get("counts", 1))[present]
            / years[present]
        )
    if not keys:
        return Data(values, recording, titles, rows, per_year=per_year)
    codes = (np.cumsum(rows > 0) - 1)[codes]
    labels = [labels[code] for code in present]
    return Data(values, recording, titles, rows[present], codes, labels, per_year)


def _years(
    options: argparse.Namespace, values: NDArray, codes: NDArray, dates: NDArray | None
) -> NDArray | None:
    """Return each group's years on record, if needed and known. An empty cell is no record."""
    recorded = np.bincount(codes, _are_recorded(values))
    if options.per_period is not None:  # It counts rows, of which storms are only a few.
        return None if options.storms is None else recorded / options.per_period
    if dates is None or not options.return_period:
        return None
    rows = np.bincount(codes)
    groups = np.split(dates[np.argsort(codes, kind="stable")], rows.cumsum()[:-1])
    years = [years_on_record(group, options.truncated is not None) for group in groups]
    return np.array(years) * recorded / rows


def _are_recorded(values: NDArray) -> NDArray[np.bool_]:
    return ~np.isnan(values).reshape(len(values), -1).all(axis=1)


def _recording(options: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments for `Sample`, with columns still by name."""
    given = {
        name: value for name in (*OPTIONS, "event") if (value := getattr(options, name)) is not None
    }
    return given | {n: _ends(n, given[n]) for n in ("censored", "truncated") if n in given}


def _chosen(table: Table, options: argparse.Namespace, taken: list[int]) -> list[int]:
    """Return the positions of the columns to analyse. ``taken`` serve another flag."""
    if options.all_columns:
        return [index for index in table.numeric if index not in taken] or [
            table.only_numeric(taken)
        ]
    chosen = []
    for name in options.column or ():
        try:
            chosen.append(table.find(name))
        except ValueError:
            if "," not in name:
                raise
            chosen += map(table.find, name.split(","))
    return chosen or [table.only_numeric(taken)]


def _add_censoring(
    table: Table,
    numbers: list[int],
    values: NDArray,
    recording: dict[str, Any],
    options: argparse.Namespace,
) -> None:
    """Read cells such as <0.5 as censored."""
    marked = [index for index in numbers if table.censoring(index) is not None]
    if not marked:
        return
    if marked != numbers[:1] or values.ndim > 1 or options.minus or options.returns:
        name = quoted(table.names[marked[0]])
        raise ValueError(f"column {name} has censored values, so it must be taken alone")
    signs: Any = table.censoring(marked[0])
    cell_limits = limits_of(values, signs)
    given = recording.get("censored", (None, None))
    recording["censored"] = [
        limit if other is None else other if limit is None else tighter(limit, other)
        for limit, other, tighter in zip(cell_limits, given, (np.maximum, np.minimum), strict=True)
    ]
    count = np.count_nonzero(signs)
    warn(f"{count:,} values are written as beyond a limit, and are read as censored")


def _groups(keys: NDArray) -> tuple[NDArray, list[str]]:
    """Rows without a label make a group too."""
    codes, (distinct_keys,) = find_groups([keys])
    names = [
        f"{key:.15g}" if isinstance(key, float) else str(key)
        for key in distinct_keys.astype(object)
    ]
    warn_of_lookalikes(names)
    names.append("")
    present, firsts = np.unique(codes, return_index=True)
    order = present[np.argsort(firsts)]
    renamed = np.zeros(len(names), np.int32)
    renamed[order] = np.arange(order.size)
    return renamed[codes], [names[code] for code in order]


def _on_backend(values: Any, backend: str) -> Any:
    """Move values to the library that ``--backend`` names."""
    if backend == "jax":
        import jax

        jax.config.update("jax_enable_x64", True)  # Or the file's digits would be lost.
        return jax.numpy.asarray(values)
    if backend == "cupy":
        import cupy

        return cupy.asarray(values)
    return values
