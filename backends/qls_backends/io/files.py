"""Files, wherever they are and however they are packed."""

import bz2
import glob
import gzip
import io
import lzma
import os
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ..runtime.progress import Meter

COMPRESSED = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
ZIP = b"PK\x03\x04"
MAX_NESTING = 3
TABLE_LOGS = {"_delta_log": "a Delta", ".hoodie": "a Hudi"}
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


class File:
    """A file as it was when it was scanned. ``filesystem`` is fsspec's, or None if it is local."""

    def __init__(self, path: Any, filesystem: Any = None, name: str | None = None) -> None:
        self.name = name or str(path)
        self.filesystem = filesystem
        self.path = path if filesystem else Path(path).absolute()
        self.stamp = self._stamp()
        self.size: int = self.stamp[0]

    @classmethod
    def copy_of(cls, stream: Any, name: str) -> "File":
        """Return a temporary file, that lasts as long as the result."""
        descriptor, path = tempfile.mkstemp(prefix="qls-xp-")
        try:
            with open(descriptor, "wb") as copy:
                shutil.copyfileobj(stream, copy)
        except BaseException:
            os.unlink(path)
            raise
        file = cls(path, name=name)
        weakref.finalize(file, Path(path).unlink, missing_ok=True)
        return file

    def open(self) -> Any:
        return self.filesystem.open(self.path, "rb") if self.filesystem else self.path.open("rb")

    def start(self) -> bytes:
        with self.open() as stream:
            return stream.read(8)

    def archived(self) -> list[str]:
        """Return the files in a zip archive that is a format of its own."""
        with self.unpacked() as stream, zipfile.ZipFile(stream) as archive:
            return members(archive)

    def check_unchanged(self) -> None:
        if self._stamp() != self.stamp:
            raise ValueError(f"{self.name} has changed since it was scanned; scan it again")

    @contextmanager
    def unpacked(self) -> Iterator[Any]:
        """Open for reading, decompressed as it is read, with a progress bar."""
        with ExitStack() as stack:
            meter = stack.enter_context(Meter("reading", self.size))
            stream: Any = io.BufferedReader(
                _Metered(stack.enter_context(self.open()), meter), 1 << 16
            )
            for _ in range(MAX_NESTING + 1):
                inner = _unpacked_once(stream, stack)
                if inner is None:
                    break
                stream = stack.enter_context(inner)
            else:
                raise ValueError(f"it is packed more than {MAX_NESTING} deep, which is the limit")
            yield stream

    def local(self) -> "File":
        """Return the unpacked contents as a local file, for readers that must seek."""
        with self.unpacked() as stream:
            if isinstance(stream, io.BufferedReader) and not self.filesystem:
                return self
            return File.copy_of(stream, self.name)

    def _stamp(self) -> tuple[int, Any]:
        if self.filesystem:
            return self.filesystem.size(self.path), None
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns


class _Metered(io.RawIOBase):
    def __init__(self, file: Any, meter: Meter) -> None:
        self._file = file
        self._meter = meter

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any, /) -> int:
        count = self._file.readinto(buffer) or 0
        self._meter.advance(count)
        return count


def _unpacked_once(stream: Any, stack: ExitStack) -> Any:
    """Return None for what is not packed, and for the archives that are formats themselves."""
    start = stream.read(10)
    stream.seek(0)
    for magic, opener in COMPRESSED.items():
        if start.startswith(magic) and (
            magic != b"BZh" or start[4:].startswith((b"1AY", b"\x17r"))
        ):
            return opener(stream)  # type: ignore[operator]
    if not start.startswith(ZIP):
        return None
    archive = stack.enter_context(zipfile.ZipFile(stream))
    names = members(archive)
    if {"[Content_Types].xml", "mimetype"} & set(names) or all(n.endswith(".npy") for n in names):
        stream.seek(0)
        return None
    if len(names) != 1:
        raise ValueError(f"the archive holds {len(names)} files; unpack it, and name one")
    if archive.getinfo(names[0]).flag_bits & 1:
        raise ValueError("the archive needs a password; unpack it first")
    return archive.open(names[0])


def members(archive: zipfile.ZipFile) -> list[str]:
    """Return the files in an archive, without those that macOS adds."""
    names = (name for name in archive.namelist() if not name.endswith("/"))
    return [name for name in names if not name.startswith("__MACOSX") and ".DS_Store" not in name]


def locate(name: str) -> tuple[str, Any]:
    """Return the path in a name or a URL, and its file system if that is not the local one."""
    if "://" not in name:
        return os.path.expanduser(name), None
    import fsspec

    filesystem, path = fsspec.core.url_to_fs(name)
    return path, None if "file" in filesystem.protocol else filesystem


def files_at(name: str) -> list[File]:
    """Return the file of that name, those that match a pattern, or those in a folder."""
    path, filesystem = locate(name)
    exists, is_folder = (
        (filesystem.exists, filesystem.isdir) if filesystem else (os.path.exists, os.path.isdir)
    )
    paths = [path]
    if not exists(path) and glob.has_magic(path):
        paths = sorted(filesystem.glob(path) if filesystem else glob.glob(path, recursive=True))
        if not paths:
            raise FileNotFoundError(f"no file matches {name}")
    file_paths: list[str] = []
    for one in paths:
        file_paths += _in_folder(one, filesystem) if is_folder(one) else [one]
    if not file_paths:
        raise ValueError(f"the folder {name} holds no Parquet file")
    if filesystem:
        return [File(one, filesystem) for one in dict.fromkeys(file_paths)]
    return [
        File(one) if os.path.isfile(one) else _from_pipe(one) for one in dict.fromkeys(file_paths)
    ]


def _from_pipe(path: str) -> File:
    with open(path, "rb") as stream:  # It can be read only once.
        return File.copy_of(stream, path)


def _in_folder(folder: str, filesystem: Any) -> list[str]:
    """Return the data files under a folder, and refuse one that holds a versioned table."""
    paths = []
    visited = set()
    walk = filesystem.walk(folder) if filesystem else os.walk(folder, followlinks=True)
    for root, folders, files in walk:
        logs = [kind for name, kind in TABLE_LOGS.items() if name in folders]
        if logs or any(name.endswith(".metadata.json") for name in files):
            kind = logs[0] if logs else "an Iceberg"
            raise ValueError(
                f"{folder} is {kind} table, whose folder keeps removed rows too; "
                "open it with its own library, and scan its Arrow dataset"
            )
        real = root if filesystem else os.path.realpath(root)
        # Writers leave markers and checksums under such names.
        folders[:] = [] if real in visited else sorted(n for n in folders if n[0] not in "._")
        paths += [] if real in visited else [f"{root}/{n}" for n in files if n[0] not in "._"]
        visited.add(real)
    return sorted(paths)


@contextmanager
def naming(name: str, kind: str | None = None) -> Iterator[None]:
    """Add the file's name to a parser's errors."""
    try:
        yield
    except (FileNotFoundError, PermissionError):
        raise
    except (*DAMAGE, ValueError, LookupError) as error:
        if str(error).startswith(name):
            raise
        is_damage = kind or isinstance(error, DAMAGE)
        problem = (
            f" is truncated, damaged or not {kind or 'a format that qls-xp reads'}"
            if is_damage
            else ""
        )
        raise ValueError(f"{name}{problem}: {error}") from error
