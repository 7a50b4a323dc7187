"""Workbooks, Parquet and ``.npy``."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

import qls_xp as qls

from .delimited import floats_of
from .layout import HEAD_ROWS, Row, find_layout, read_rows
from .numbers import Cell
from .request import Group, Labels, Request, choose, split
from .text import quoted


def read_workbook(path: Path, request: Request) -> tuple[str, list[Group]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with path.open("rb") as file:
            workbook = CalamineWorkbook.from_filelike(file)
        names = workbook.sheet_names
        if request.sheet is not None and request.sheet not in names:
            raise ValueError(
                f"there is no sheet {quoted(request.sheet)}; "
                f"the sheets are {', '.join(map(quoted, names))}"
            )
        sheets = map(workbook.get_sheet_by_name, [request.sheet] if request.sheet else names)
        cells = next(
            (sheet.to_python(skip_empty_area=False) for sheet in sheets if sheet.height), []
        )
    except CalamineError as error:
        raise ValueError(
            f"this is not a workbook that can be read ({error}); unpack it if it is an archive"
        ) from None
    rows: list[Row] = [(line, [*map(_cell, row)]) for line, row in enumerate(cells, 1)]
    layout = find_layout(list(itertools.islice(rows, HEAD_ROWS)), request)
    return layout.choice.title, read_rows(rows, layout, request, point_is_usual=True)


def _cell(value: Any) -> Cell:
    return float(value) if type(value) in (int, float) else str(value)


def read_parquet(path: Path, request: Request, in_memory: bool) -> tuple[str, list[Group]]:
    import pyarrow as pa
    import pyarrow.dataset as ds

    from qls_backends.sources.parquet import is_numeric

    dataset = ds.dataset(path, format="parquet", partitioning="hive")
    names, types = dataset.schema.names, dataset.schema.types
    choice = choose(
        [names], [index for index, kind in enumerate(types) if is_numeric(kind)], request
    )
    # Scanning checks the types, and that every file agrees.
    scans = [qls.scan(path, names[index]) for index in choice.numbers]
    if len(scans) == 1 and choice.by is None and not in_memory:
        return choice.title, [Group(None, scans[0], dataset.count_rows())]
    table = dataset.to_table(
        list({names[index] for index in (*choice.numbers, choice.by) if index is not None})
    )
    columns = [
        floats_of(table[names[index]].cast(pa.float64(), safe=False)) for index in choice.numbers
    ]
    if choice.by is None:
        return choice.title, split(columns, None)
    labels = (
        table[names[choice.by]].cast(pa.string()).fill_null("").combine_chunks().dictionary_encode()
    )
    return choice.title, split(
        columns, Labels(labels.indices.to_numpy(), labels.dictionary.to_pylist())
    )


def read_npy(path: Path, request: Request, in_memory: bool) -> tuple[str, list[Group]]:
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(f"it is truncated, or is not an array of numbers ({error})") from None
    if array.ndim not in (1, 2) or (array.dtype.names and array.ndim == 2):
        raise ValueError(f"the array has shape {array.shape}, and must be a column or a table")
    fields = array.dtype.names
    columns = (
        [array[name] for name in fields]
        if fields
        else [array]
        if array.ndim == 1
        else list(array.T)
    )
    numeric = [index for index, column in enumerate(columns) if column.dtype.kind in "fiub"]
    choice = choose([fields or [""] * len(columns)], numeric, request)
    for index in choice.numbers:
        if index not in numeric:
            raise ValueError(f"column {index + 1} holds {columns[index].dtype}, not real numbers")
    if len(choice.numbers) == 1 and choice.by is None and not in_memory:
        column = (
            fields[choice.numbers[0]] if fields else choice.numbers[0] if array.ndim == 2 else None
        )
        return choice.title, [Group(None, qls.scan(path, column), len(array))]
    labels = None
    if choice.by is not None:
        names, codes = np.unique(columns[choice.by], return_inverse=True)
        labels = Labels(codes, names.astype(str).tolist())
    return choice.title, split(
        [columns[index].astype(np.float64) for index in choice.numbers], labels
    )
