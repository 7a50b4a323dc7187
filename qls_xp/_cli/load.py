"""Opens a file, by what it holds and not by its name."""

import importlib
import io
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from qls_backends.runtime.progress import Meter

from .binary import read_npy, read_parquet, read_workbook
from .delimited import read_delimited
from .request import Group, Request

COMPRESSED = {b"\x1f\x8b": "gzip", b"BZh91AY": "bz2", b"\xfd7zXZ": "lzma"}
PARQUET, NPY, WORKBOOKS = b"PAR1", b"\x93NUMPY", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def load(name: str, request: Request, in_memory: bool) -> tuple[str, list[Group]]:
    """Return the sample's title and its groups. Unless ``in_memory``, one may be a scan."""
    try:
        with ExitStack() as stack:
            path = Path(name)
            if name != "-" and path.is_dir():
                return read_parquet(path, request, in_memory)
            if name == "-" or not path.is_file():  # A pipe can be read only once.
                source = sys.stdin.buffer if name == "-" else stack.enter_context(path.open("rb"))
                path, in_memory = _copied(source, stack), True
            with _opened(path) as stream:
                start = stream.read(8)
                if not start.startswith((PARQUET, NPY, *WORKBOOKS)):
                    return read_delimited(partial(_opened, path), request)
            if _compression(path):
                path, in_memory = _copied(stack.enter_context(_opened(path)), stack), True
            if start.startswith(WORKBOOKS):
                return read_workbook(path, request)
            return (read_npy if start.startswith(NPY) else read_parquet)(path, request, in_memory)
    except (ValueError, EOFError, LookupError, zlib.error) as error:
        raise ValueError(f"{'standard input' if name == '-' else name}: {error}") from error


def _copied(source: Any, stack: ExitStack) -> Path:
    path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "input"
    with path.open("wb") as copy:
        shutil.copyfileobj(source, copy)
    return path


def _compression(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(8)
    return next((module for magic, module in COMPRESSED.items() if start.startswith(magic)), None)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open for reading, decompressed, with a progress bar."""
    module = _compression(path)
    with (
        Meter("reading", path.stat().st_size) as meter,
        io.BufferedReader(_Metered(path, meter), 1 << 16) as file,
    ):
        yield importlib.import_module(module).open(file) if module else file


class _Metered(io.FileIO):
    def __init__(self, path: Path, meter: Meter) -> None:
        super().__init__(path)
        self._meter = meter

    def readinto(self, buffer: Any, /) -> int:
        count = super().readinto(buffer) or 0
        self._meter.advance(count)
        return count
