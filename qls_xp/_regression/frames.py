"""The tables that a formula takes, as pandas frames: whole from memory, and else in chunks."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qls_backends import (
    Data,
    PartScan,
    ReadOptions,
    Table,
    aligned,
    column_names,
    open_table,
    unit_of,
    warn_of_lookalikes,
)

from .formula import Terms, sides_of

LOADED_ROWS = 1 << 17  # A table outside memory that has no more is loaded.
MOST_LEVELS = 1000  # Of a column of numbers that may be used as labels.
Frames = Callable[[], Iterator[Any]]


class Covariates(NamedTuple):
    """What a formula makes of its data: arrays, or scans."""

    y: Data
    x: Data
    z: Data
    weights: Data
    names: tuple[tuple[str, ...], tuple[str, ...]]
    terms: tuple[Terms, Terms | None]
    unit: str | None


def as_frame(data: Data, names: Sequence[str] = ()) -> Any:
    """Return a table in memory with numbered rows, plain numbers, and durations in seconds."""
    import pandas as pd

    if hasattr(data, "get_columns"):  # Polars' own conversion needs PyArrow.
        data = {column.name: _of_polars(column) for column in data.get_columns()}
    elif hasattr(data, "column_names"):
        data = data.to_pandas()
    elif hasattr(data, "data_vars"):
        data = data.to_dataframe().reset_index()
    elif isinstance(data, pd.Series):  # One row, or one column.
        is_row = names and all(name in data.index for name in names)
        data = {name: [value] for name, value in data.items()} if is_row else data.to_frame()
    elif not isinstance(data, Mapping | pd.DataFrame | list | np.ndarray):
        raise TypeError(f"data must be a table or the path of one, got a {type(data).__name__}")
    if isinstance(data, Mapping) and any(
        unit_of(column) not in (None, "s") for column in data.values()
    ):
        raise TypeError(
            "a formula takes plain numbers, and a column has a unit; pass its magnitude"
        )
    frame = pd.DataFrame(data).reset_index(drop=True)
    used = (
        [name for name in frame.columns if name in names]
        if names and all(name in frame for name in names)
        else frame.columns
    )
    return pd.DataFrame({name: _plain(frame[name]) for name in used}, index=frame.index)


def from_formula(formula: str, scale: str | None, data: Data, weights: Data) -> Covariates:
    """Apply a formula to its data. Those outside memory are read a chunk at a time."""
    if data is None:
        raise ValueError("a formula needs data=, the table that holds its columns")
    sides = sides_of(formula, scale)
    names = [name for side in sides if side for name in side.columns()]
    names = list(dict.fromkeys([*names, weights] if isinstance(weights, str) else names))
    frames = _frames_of(data, names)
    if frames is None:
        frame, is_whole = as_frame(data, names), True
        weights = weights if isinstance(weights, str) else aligned(data, weights, "weights")
    else:
        frame, is_whole = _pilot(frames)
    if isinstance(weights, str) and weights not in frame:
        raise ValueError(f"weights names {weights!r}, but the data have no such column")
    unit = frame_unit(data, sides[0])
    frame = frame.assign(
        **{
            name: frame[name].cat.remove_unused_categories()
            for name in names
            if name in frame and hasattr(frame[name], "cat")
        }
    )

    y, y_names, response = sides[0].matrix(frame)
    if len(y_names) != 1 or response.levels:
        raise ValueError(
            f"the formula's left side, {response.text[4:].strip()!r}, must be one column of numbers"
        )
    is_missing = np.isnan(y[:, 0])
    x, x_names, location = sides[1].covariates(frame, dropped=is_missing)
    z, z_names, spread = (
        sides[2].covariates(frame, dropped=is_missing) if sides[2] else (None, (), None)
    )
    for levels in (location.levels | (spread.levels if spread else {})).values():
        warn_of_lookalikes(levels)
    columns = [y[:, 0], x, z, frame[weights].to_numpy() if isinstance(weights, str) else weights]
    if frames and not is_whole:
        if "lag(" in formula + (scale or ""):
            raise ValueError("lag() needs the table in memory; load it, or add the lagged column")
        reader = partial(_applied, frames, response, location, spread, weights)
        is_read = True, True, spread is not None, isinstance(weights, str)
        columns = [
            PartScan("a formula's data", reader, at) if is_read[at] else columns[at]
            for at in range(4)
        ]
    return Covariates(
        columns[0], columns[1], columns[2], columns[3], (x_names, z_names), (location, spread), unit
    )


def frame_unit(data: Data, response: Terms) -> str | None:
    """Return the unit of a response that is one column of a table in memory."""
    name = response.text[4:].strip()
    return unit_of(data[name]) if name in (column_names(data) or ()) else None


def _applied(
    frames: Frames, response: Terms, location: Terms, spread: Terms | None, weights: Data
) -> Iterator[list[Any]]:
    for frame in frames():
        y = response.matrix(frame)[0][:, 0]
        x, z = (
            side and side.covariates(frame, dropped=np.isnan(y))[0] for side in (location, spread)
        )
        yield [y, x, z, frame[weights].to_numpy() if isinstance(weights, str) else None]


def _frames_of(data: Data, names: list[str]) -> Frames | None:
    """Return a reader of some columns in chunks, or None for a table in memory."""
    if hasattr(data, "npartitions"):
        if absent := [name for name in names if name not in data.columns]:
            raise ValueError(f"the formula names {absent[0]!r}, but the data have no such column")
        parts = data[names].to_delayed()
        return lambda: (as_frame(part.compute()) for part in parts)
    is_lazy = type(data).__name__ in ("LazyFrame", "DuckDBPyRelation") or hasattr(
        data, "get_fragments"
    )
    if not (is_lazy or isinstance(data, str | os.PathLike | Table)):
        return None
    table = (
        data if isinstance(data, Table) else open_table(data, ReadOptions(tuple(names)), True)[1]
    )
    places = {name: table.find(name) for name in names}
    numbers = [name for name in names if places[name] in table.numeric]
    labels = [name for name in names if name not in numbers]
    readers = table.parts([places[name] for name in numbers], [places[name] for name in labels])

    def frames() -> Iterator[Any]:
        for chunk in (chunk for reader in readers for chunk in reader()):
            columns = (
                column.to_pandas() if hasattr(column, "to_pandas") else column for column in chunk
            )
            yield as_frame(dict(zip(numbers + labels, columns, strict=True)))

    return frames


def _pilot(frames: Frames) -> tuple[Any, bool]:
    """Return rows from which the terms can learn, and whether they are the whole table.

    Of a long table they are an even spread, a row for each label, and each column's extremes.
    """
    import pandas as pd

    spread = []
    examples: list[Any] = []
    step = 1
    for frame in frames():
        spread.append(frame.iloc[::step].copy())
        while sum(map(len, spread)) > LOADED_ROWS:
            spread = [pd.concat(spread).iloc[::2].copy()]
            step *= 2
        examples = [_examples(pd.concat([*examples, frame], ignore_index=True))]
    if not spread:
        raise ValueError("the data have no rows")
    return pd.concat(spread if step == 1 else spread + examples, ignore_index=True), step == 1


def _examples(frame: Any) -> Any:
    """Return the first whole row with each label, and those with each column's extremes."""
    frame = frame.dropna()
    rows: set[Any] = set()
    for _, column in frame.items():
        firsts = column.drop_duplicates()
        is_many = column.dtype.kind in "fiu" and len(firsts) > MOST_LEVELS
        rows.update((column.idxmin(), column.idxmax()) if is_many else firsts.index)
    return frame.loc[sorted(rows)]


def _plain(column: Any) -> Any:
    """Return a column as NumPy numbers, Python objects, dates or categories."""
    import pandas as pd

    dtype = column.dtype
    if dtype.kind == "m":
        return column.dt.total_seconds().astype(np.float64)
    if isinstance(dtype, pd.CategoricalDtype | np.dtype) or dtype.kind == "M":
        return column
    if dtype.kind in "fiub":
        return column.astype(np.float64 if column.hasnans else dtype.numpy_dtype)
    return column.astype(object).where(column.notna(), None)


def _of_polars(column: Any) -> Any:
    import pandas as pd

    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    return column.to_numpy()
