"""What the file readers share: errors that name the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class File:
    """A file as it was when it was scanned."""

    path: Path
    size: int
    modified: int

    @classmethod
    def at(cls, path: Path) -> "File":
        status = path.stat()
        return cls(path.absolute(), status.st_size, status.st_mtime_ns)

    def check_unchanged(self) -> None:
        if File.at(self.path) != self:
            raise ValueError(f"{self.path} has changed since it was scanned; scan it again")


@contextmanager
def naming(path: Path, kind: str) -> Iterator[None]:
    """Add the file's name to a parser's errors."""
    try:
        yield
    except (FileNotFoundError, PermissionError):
        raise
    except (OSError, ValueError, EOFError) as error:
        raise ValueError(f"{path} is truncated, damaged or not {kind}: {error}") from error
