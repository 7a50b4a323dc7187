"""A column of Parquet files, read by row group."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from ..selection.parts_source import Parts
from .files import File, naming
from .stream import Stream

BATCH_ROWS = 1 << 20


def parquet_stream(paths: Sequence[Path], column: Any) -> Stream:
    readers, length, first = [], 0, None
    for path in paths:
        file = File.at(path)
        with naming(path, "Parquet"):
            metadata = pq.read_metadata(path)
        field = _field(path, metadata.schema.to_arrow_schema(), column)
        first, column = first or field, field.name
        if field.type != first.type:
            raise ValueError(
                f"the schemas differ: column {column!r} is {first.type} in {paths[0]}, "
                f"but {field.type} in {path}"
            )
        groups = range(metadata.num_row_groups if metadata.num_rows else 0)
        readers += [partial(_read, file, metadata, group, column) for group in groups]
        length += metadata.num_rows
    return Stream(
        f"column {column!r} of {paths[0]}", (length,), lambda index: Parts(readers, length)
    )


def is_numeric(kind: Any) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)


def _field(path: Path, schema: Any, column: Any) -> Any:
    numeric = [field.name for field in schema if is_numeric(field.type)]
    if column is None and len(numeric) == 1:
        column = numeric[0]
    if schema.names.count(column) != 1:
        problem = "needs a column=" if column is None else f"has no single column {column!r}"
        raise ValueError(f"{path} {problem}; its numeric columns are {numeric}")
    if column not in numeric:
        raise TypeError(
            f"column {column!r} of {path} holds {schema.field(column).type}, not numbers"
        )
    return schema.field(column)


def _read(file: File, metadata: Any, group: int, column: str) -> Iterator[NDArray]:
    file.check_unchanged()
    options = {"pre_buffer": False, "buffer_size": 1 << 20, "page_checksum_verification": True}
    with (
        naming(file.path, "Parquet"),
        pq.ParquetFile(file.path, metadata=metadata, **options) as parquet,
    ):
        for batch in parquet.iter_batches(BATCH_ROWS, [group], [column], use_threads=False):
            values = batch.column(column)
            if not pa.types.is_floating(values.type):  # Then nulls become NaN in every batch alike.
                values = values.cast(pa.float64(), safe=False)
            yield (
                values.to_numpy(zero_copy_only=False)
                if values.null_count
                else np.from_dlpack(values)
            )
