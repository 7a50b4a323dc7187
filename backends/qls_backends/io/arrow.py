"""Whatever gives Arrow batches again and again: datasets, lazy frames, relations and streams."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..adapters.values import SECONDS, to_numpy
from ..runtime.lazy import LazyModule
from ..runtime.types import package_of
from .codes import without_codes
from .table import Chunks, ReadOptions, Table

pa = LazyModule("pyarrow")
BATCH_ROWS = 1 << 20

Batches = Callable[[list[str]], Iterable[Any]]  # Of the columns with those names.


class ArrowTable(Table):
    def __init__(self, schema: Any, readers: Sequence[Batches], options: ReadOptions) -> None:
        """Find the numeric columns, but for any that holds a pandas index."""
        self.schema = schema
        self._readers = readers
        self._codes = options.missing_numbers()
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self.headers = [schema.names]
        self.numeric = [
            at
            for at, field in enumerate(schema)
            if is_numeric(field.type) and field.name not in index
        ]

    def only_numeric(self, taken: Sequence[int] = ()) -> int:
        if not self.numeric and len(self.schema) == 1:
            self.parts([0], [])
        return super().only_numeric(taken)

    def parts(self, numbers: Sequence[int], keys: Sequence[int]) -> Sequence[Chunks]:
        fields = [self.schema.field(index) for index in numbers]
        for field in fields:
            if not is_numeric(field.type):
                raise TypeError(f"column {field.name!r} holds {field.type}, not numbers")
        labels = [self.schema.names[index] for index in keys]
        return [partial(self._read, reader, fields, labels) for reader in self._readers]

    def unit(self, column: int) -> str | None:
        return SECONDS if pa.types.is_duration(self.schema.field(column).type) else None

    def _read(self, reader: Batches, fields: list[Any], keys: list[str]) -> Iterator[list[Any]]:
        for batch in reader(list(dict.fromkeys([field.name for field in fields] + keys))):
            numbers = [_floats(batch.column(field.name), field.type) for field in fields]
            yield [without_codes(part, self._codes) for part in numbers] + [
                *map(batch.column, keys)
            ]


def is_numeric(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    tests = pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_duration
    return any(test(kind) for test in tests)


def _floats(values: Any, kind: Any) -> Any:
    """As floats, nulls are NaN in every batch alike."""
    if pa.types.is_duration(kind) or pa.types.is_dictionary(values.type):
        return to_numpy(values).astype(np.float64)
    values = values.cast(kind if pa.types.is_floating(kind) else pa.float64(), safe=False)
    if isinstance(values, pa.ChunkedArray) or values.null_count:
        return values.to_numpy(zero_copy_only=False)
    return np.from_dlpack(values)


def is_arrow_source(source: Any) -> bool:
    is_stream = hasattr(source, "__arrow_c_stream__") and not hasattr(source, "to_numpy")
    return is_stream or hasattr(source, "get_fragments") or type(source).__name__ == "LazyFrame"


def arrow_table(source: Any, options: ReadOptions) -> ArrowTable:
    """Return a table that reads a dataset, a lazy frame, a relation or any Arrow stream."""
    if hasattr(source, "get_fragments"):
        readers = [partial(_of_fragment, part, source.schema) for part in source.get_fragments()]
        return ArrowTable(source.schema, readers, options)
    if package_of(source) == "polars":
        schema = source.limit(0).collect().to_arrow().schema
        read = partial(_of_lazy_frame, source)
    elif "duckdb" in package_of(source):
        schema = pa.table(source.limit(0)).schema
        read = partial(_of_relation, source)
    else:
        schema = pa.RecordBatchReader.from_stream(source).schema
        read = partial(_of_stream, source)
    table = ArrowTable(schema, [read], options)
    table.repeatable = table.thread_safe = False
    return table


def _of_fragment(fragment: Any, schema: Any, names: list[str]) -> Iterable[Any]:
    return fragment.to_batches(schema, names, batch_size=BATCH_ROWS, use_threads=False)


def _of_lazy_frame(frame: Any, names: list[str]) -> Iterable[Any]:
    return (part.to_arrow() for part in frame.select(names).collect_batches(chunk_size=BATCH_ROWS))


def _of_relation(relation: Any, names: list[str]) -> Iterable[Any]:
    chosen = ", ".join('"{}"'.format(name.replace('"', '""')) for name in names)
    return _of_stream(relation.project(chosen), names)


def _of_stream(source: Any, names: list[str]) -> Iterable[Any]:
    return pa.RecordBatchReader.from_stream(source)
