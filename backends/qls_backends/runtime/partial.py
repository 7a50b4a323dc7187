"""``functools.partial`` that compares by value, so that a compiler can reuse its work."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Partial:
    function: Callable[..., Any]
    fixed: tuple[Any, ...]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*self.fixed, *arguments)


def bind(function: Callable[..., Any], *fixed: Any) -> Partial:
    return Partial(function, fixed)
