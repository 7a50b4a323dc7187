"""What ``qls.scan`` returns: a description of data outside memory, that can be opened."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..adapters.groups import key_columns, key_names
from ..adapters.labels import labels_of
from ..adapters.stores import is_store
from ..adapters.values import is_on_gpu, on_host, unwrapped, without_unit
from ..adapters.weights import Weights, mismatched
from ..io.arrays import ArrayTable
from ..io.store import Store
from ..io.table import Chunks, Table
from ..runtime.types import Array, Axis, Data, package_of
from .chunked import store_source
from .parts import LocalParts, Piece, pieces_of
from .source import Source, sample_axes
from .streamed import StreamedSource


class Scan:
    """A sample outside memory. Pass it wherever ``x`` goes."""

    name: str

    @property
    def origin(self) -> Hashable:
        """Equal for scans that one reader can give together."""
        return id(self)

    def open(self, axis: Axis, weights: Weights | None, by: Any) -> Source:
        raise NotImplementedError

    def chunks(self) -> Iterator[Any]:
        """Yield the values of one column, in order."""
        return (chunk[0] for chunk in self.chunks_with([self]))

    def chunks_with(self, scans: Sequence[Any]) -> Iterator[Sequence[Any]]:
        """Yield the same rows of some scans that have this one's `origin`."""
        raise NotImplementedError

    def censoring(self) -> Array | None:
        """Return -1 for each value that was written as <limit, and 1 for >limit, if any was."""
        return None

    def __repr__(self) -> str:
        return f"<scan of {self.name}>"


@dataclass(frozen=True, repr=False)
class TableScan(Scan):
    name: str
    table: Table
    column: int

    def open(self, axis: Axis, weights: Weights | None, by: Any) -> Source:
        """Return a source that streams the column, with any weights and keys beside it."""
        sample_axes(axis, (None,))
        keys = _key_list(by)
        table = self.table
        weighted_by = weights and weights.name
        others = [weights.column] if weights else []
        positions = [self._position(column) for column in (*others, *keys)]
        if None in positions:
            return zipped(self, weights, keys, key_names(keys))
        numbers = [self.column, *positions[: len(others)]]
        labels = positions[len(others) :]
        readers = [partial(_pieces, weighted_by, part) for part in table.parts(numbers, labels)]
        parts = LocalParts(readers, table.rows, table.repeatable, table.thread_safe)
        source = StreamedSource(parts, (), None, weighted_by, [table.names[at] for at in labels])
        source.label(labels_of(None, (0,), 1, table.unit(self.column)))
        return source

    @property
    def origin(self) -> Hashable:
        return self.table.origin

    def chunks_with(self, scans: Sequence[Any]) -> Iterator[Sequence[Any]]:
        places = list(dict.fromkeys(scan.column for scan in scans))
        chunks = (chunk for part in self.table.parts(places, []) for chunk in part())
        return ([chunk[places.index(scan.column)] for scan in scans] for chunk in chunks)

    def censoring(self) -> Array | None:
        return self.table.censoring(self.column)

    def _position(self, column: Any) -> Any:
        """Return None for a column from elsewhere."""
        if isinstance(column, str):
            return self.table.find(column)
        is_own = isinstance(column, TableScan) and column.table.origin == self.table.origin
        return column.column if is_own else None


@dataclass(frozen=True, repr=False)
class StoreScan(Scan):
    name: str
    store: Store
    beside: Callable[[Any], "Scan"] | None = None  # Opens another array of the same file.

    def open(self, axis: Axis, weights: Weights | None, by: Any) -> Source:
        """Return a source that reads the store in parts, with any weights and keys beside it."""
        shape = self.store.shape
        axes = sample_axes(axis, shape)
        keys = _key_list(by)
        if keys and len(shape) > 1:
            raise ValueError(f"by needs one column of values, and {self!r} has shape {shape}")
        stores = [self.store]
        arguments = [weights] * bool(weights) + [(key, "by") for key in keys]
        for column, argument in arguments:  # type: ignore[misc]
            if isinstance(column, str):
                if not self.beside:
                    raise ValueError(
                        f"{argument} names {column!r}, but {self!r} has no named columns; "
                        "pass an array or a scan"
                    )
                column = self.beside(column)
            if isinstance(column, TableScan):
                return zipped(self, weights, keys, key_names(keys))
            if isinstance(column, StoreScan):
                array = column.store
            else:
                array = Store(column if is_store(column) else np.asanyarray(column))
            if array.shape != shape:
                raise mismatched(argument, array.shape, shape)
            stores.append(array)
        source = store_source(stores, axes, weights and weights.name, key_names(keys))
        array = self.store.array
        unit = (
            self.store.unit or without_unit(array[:0] if package_of(array) == "numpy" else None)[1]
        )
        source.label(labels_of(array, axes, len(shape), unit))
        return source

    def chunks_with(self, scans: Sequence[Any]) -> Iterator[Sequence[Any]]:
        starts = range(0, self.store.shape[0], 1 << 20)
        return ([self.store[(slice(start, start + (1 << 20)),)]] * len(scans) for start in starts)


@dataclass(frozen=True, repr=False)
class PartScan(Scan):
    """One of the columns, or blocks of columns, that a reader works out together."""

    name: str
    reader: Chunks
    index: int

    @property
    def origin(self) -> Hashable:
        return self.reader

    def chunks_with(self, scans: Sequence[Any]) -> Iterator[Sequence[Any]]:
        return ([chunk[scan.index] for scan in scans] for chunk in self.reader())


def scan_of(name: str, table: Table, column: str | int | None) -> Scan:
    if isinstance(table, ArrayTable):
        beside = partial(scan_of, name, table) if table.lone is None else None
        return StoreScan(name, table.store(column), beside)
    index = table.only_numeric() if column is None else table.find(column)
    table.parts([index], [])  # So that a fault in the file shows at once.
    return TableScan(f"column {table.names[index]!r} of {name}", table, index)


def zipped(
    scan: Scan, weights: Weights | None, keys: Sequence[Any], names: Sequence[str]
) -> Source:
    """Read columns from different places side by side."""
    columns = [scan, *([weights.column] if weights else []), *keys]
    if any(isinstance(column, str) for column in columns):
        raise ValueError("name all of the other columns, or pass all of them as arrays or scans")
    argument = weights.name if weights else "by"

    chunks = partial(side_by_side, columns, argument)
    parts = LocalParts([partial(_pieces, weights and weights.name, chunks)], repeatable=False)
    return StreamedSource(parts, (), None, weights and weights.name, names)


def is_streamed(column: Data) -> bool:
    """Whether the values are read in chunks: those of a scan, a store or a Dask collection."""
    if isinstance(column, Scan) or is_store(column):
        return True
    return hasattr(column, "__dask_graph__") and column.__dask_graph__() is not None


def side_by_side(columns: Sequence[Data], argument: str) -> Iterator[list[Any]]:
    """Yield the same rows of scans, Dask collections and arrays, a chunk at a time."""
    teams: dict[Hashable, list[int]] = {}
    for place, column in enumerate(columns):
        teams.setdefault(("scan", column.origin) if isinstance(column, Scan) else place, []).append(
            place
        )
    streams = [
        (chunk for chunk in _chunks_of([columns[at] for at in team]) if len(chunk[0]))
        for team in teams.values()
    ]
    order = np.argsort([place for team in teams.values() for place in team])
    held: list[Sequence[Any]] = [[()]] * len(streams)
    while True:
        held = [
            chunk if len(chunk[0]) else next(s, [()])
            for chunk, s in zip(held, streams, strict=True)
        ]
        size = min(len(chunk[0]) for chunk in held)
        if not size:
            break
        parts = [part[:size] for chunk in held for part in chunk]
        yield [on_host(parts[at]) if is_on_gpu(parts[at]) else parts[at] for at in order]
        held = [[part[size:] for part in chunk] for chunk in held]
    if any(len(chunk[0]) for chunk in held):
        raise ValueError(f"{argument} and x differ in length: they must have the same rows")


def _chunks_of(team: list[Data]) -> Iterator[Sequence[Any]]:
    """Yield the chunks of scans that have one origin, or of one column of another kind."""
    column = team[0]
    if is_store(column):
        column = StoreScan(type(column).__name__, Store(column))
    if isinstance(column, Scan):
        return column.chunks_with(team)
    if not is_streamed(column):
        return iter([[column if is_on_gpu(column) else np.asanyarray(column)]])
    array = unwrapped(column)[0]
    array = array if array.ndim == 1 or array.numblocks[1] == 1 else array.rechunk({1: -1})
    return ([block.compute()] for block in array.to_delayed().ravel())


def _pieces(weighted_by: str | None, part: Chunks) -> Iterator[Piece]:
    return itertools.chain.from_iterable(pieces_of(0, weighted_by, *chunk) for chunk in part())


def _key_list(by: Any) -> list[Any]:
    if isinstance(by, list | tuple) and all(isinstance(key, str | Scan) for key in by):
        return list(by)
    return [] if by is None else key_columns(by)
