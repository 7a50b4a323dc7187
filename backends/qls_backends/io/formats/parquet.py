"""Parquet files, read by row group; and Feather and Arrow files."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any
from urllib.parse import unquote

from ...runtime.lazy import LazyModule
from ..arrow import BATCH_ROWS, ArrowTable, is_numeric, pa
from ..files import File, naming
from ..table import Chunks, ReadOptions

pq = LazyModule("pyarrow.parquet")
PARQUET, FEATHER = SIGNATURES = b"PAR1", b"ARROW1"
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def recognises(file: File, start: bytes) -> bool:
    return start.startswith((*SIGNATURES, b"\xff\xff\xff\xff"))  # The last is an Arrow stream.


def open_table(file: File, options: ReadOptions) -> ArrowTable:
    file = file.local()
    is_parquet = file.start().startswith(PARQUET)
    return ParquetTable([file], options) if is_parquet else _feather_table(file, options)


class ParquetTable(ArrowTable):
    """The files may differ in their other columns, and in the kind of number in this one."""

    def __init__(self, files: Sequence[File], options: ReadOptions) -> None:
        """Read each file's schema and row groups, and add the columns that its path gives."""
        readers = []
        self._schemas = {}
        self.rows = 0
        partitions = _partitions(files)
        for file, constants in zip(files, partitions, strict=True):
            with naming(file.name, "Parquet"), file.open() as stream:
                metadata = pq.read_metadata(stream)
            schema = metadata.schema.to_arrow_schema()
            constants = {name: v for name, v in constants.items() if name not in schema.names}
            for name, value in constants.items():
                schema = schema.append(pa.field(name, value.type))
            groups = range(metadata.num_row_groups if metadata.num_rows else 0)
            readers += [partial(_read, file, metadata, constants, group) for group in groups]
            self._schemas[file.name] = schema
            self.rows += metadata.num_rows
        super().__init__(_joined(list(self._schemas.values())), readers, options)
        self.numeric = [at for at in self.numeric if self.schema.names[at] not in constants]

    def parts(self, numbers: Sequence[int], keys: Sequence[int]) -> Sequence[Chunks]:
        """Return a part for each row group, once the files agree on the columns' types."""
        for index in (*numbers, *keys):
            field = self.schema.field(index)
            for name, schema in self._schemas.items():
                if field.name not in schema.names:
                    raise ValueError(f"{name} has no column {field.name!r}, unlike the other files")
                kind = schema.field(field.name).type
                if _kind(kind) != _kind(field.type) and not pa.types.is_null(kind):
                    raise ValueError(
                        f"the schemas differ: column {field.name!r} is {kind} in {name}, "
                        f"but {field.type} elsewhere"
                    )
        return super().parts(numbers, keys)


def _kind(kind: Any) -> tuple[bool, bool]:
    return is_numeric(kind), pa.types.is_duration(kind)


def _joined(schemas: list[Any]) -> Any:
    types: dict[str, Any] = {}
    for field in (field for schema in schemas for field in schema):
        known = types.get(field.name, pa.null())
        if pa.types.is_null(known):
            types[field.name] = field.type
        elif known != field.type and _kind(known) == _kind(field.type) == (True, False):
            types[field.name] = pa.float64()
    return pa.schema(types.items(), schemas[0].metadata)


def _partitions(files: Sequence[File]) -> list[dict[str, Any]]:
    """Return the columns that folders such as year=2024 stand for."""
    texts = [dict(re.findall(r"([^/\\=]+)=([^/\\]*)(?=[/\\])", file.name)) for file in files]
    constants_of: list[dict[str, Any]] = [{} for _ in files]
    for name in texts[0]:
        values = [partition.get(name, NULL_PARTITION) for partition in texts]
        column = pa.array([None if text == NULL_PARTITION else unquote(text) for text in values])
        if all(re.fullmatch(rf"0|-?[1-9]\d{{0,17}}|{NULL_PARTITION}", text) for text in values):
            column = column.cast(pa.int64())
        for partition, value in zip(constants_of, column, strict=True):
            partition[name] = value
    return constants_of


def _read(
    file: File, metadata: Any, constants: dict[str, Any], group: int, names: list[str]
) -> Iterator[Any]:
    """Yield the batches of one row group, with its partition's columns."""
    file.check_unchanged()
    options = {"pre_buffer": False, "buffer_size": 1 << 20, "page_checksum_verification": True}
    stored = [name for name in names if name not in constants]
    with (
        naming(file.name, "Parquet"),
        file.open() if file.filesystem else pa.OSFile(str(file.path)) as stream,
        pq.ParquetFile(stream, metadata=metadata, **options) as parquet,
    ):
        for batch in parquet.iter_batches(BATCH_ROWS, [group], stored, use_threads=False):
            for name in set(names) - set(stored):
                batch = batch.append_column(name, pa.repeat(constants[name], batch.num_rows))
            yield batch


def _feather_table(file: File, options: ReadOptions) -> ArrowTable:
    """Return a table of an Arrow file or stream."""

    def batches(names: list[str]) -> Iterator[Any]:
        file.check_unchanged()
        with naming(file.name, "Arrow"), pa.OSFile(str(file.path)) as stream:
            if is_stream:
                yield from pa.ipc.open_stream(stream)
            else:
                reader = pa.ipc.open_file(stream)
                yield from map(reader.get_batch, range(reader.num_record_batches))

    is_stream = not file.start().startswith(FEATHER)
    with naming(file.name, "Arrow"), pa.OSFile(str(file.path)) as stream:
        schema = (pa.ipc.open_stream if is_stream else pa.ipc.open_file)(stream).schema
    return ArrowTable(schema, [batches], options)
