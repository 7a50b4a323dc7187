"""What a message tells its reader to pass: in Python an argument, and in the command a flag."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

_is_command: ContextVar[bool] = ContextVar("is_command", default=False)
# The flags that are not their argument's name with hyphens.
FLAGS = {"outlier_policy": "outliers", "families": "family", "shapes": "shape"}


@dataclass(frozen=True)
class Cure:
    """An argument, with its value if that is known. ``call`` is the Python that takes it."""

    name: str
    value: Any = None
    call: str = "{}"

    def as_argument(self) -> str:
        value = f'"{self.value}"' if isinstance(self.value, str) else _shown(self.value)
        if isinstance(self.value, tuple):
            value = f"({', '.join(_shown(part) or 'None' for part in self.value)})"
        return self.call.format(f"{self.name}={value}")

    def as_flag(self) -> str:
        values = self.value if isinstance(self.value, tuple) else (self.value,)
        name = FLAGS.get(self.name, self.name.replace("_", "-"))
        dashes = "-" if len(name) == 1 else "--"
        return f"{dashes}{name} {','.join(map(_shown, values))}".rstrip()

    def __str__(self) -> str:
        return self.as_flag() if _is_command.get() else self.as_argument()


def sample_with(name: str, value: Any = None) -> Cure:
    """Return a cure that is an argument of `Sample`."""
    return Cure(name, value, "qls.Sample(x, {})")


def worded(in_python: str, in_command: str) -> str:
    """Choose between two wordings of a cure that is not one argument."""
    return in_command if _is_command.get() else in_python


@contextmanager
def speaking_as_command() -> Iterator[None]:
    token = _is_command.set(True)
    try:
        yield
    finally:
        _is_command.reset(token)


def _shown(value: Any) -> str:
    """An infinite limit is no limit, and is left out as None is."""
    if isinstance(value, float):
        return f"{value:.12g}" if abs(value) < float("inf") else ""
    return "" if value is None else str(value)
