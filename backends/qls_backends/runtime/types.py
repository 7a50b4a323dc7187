"""Names for the types of arrays, and of what users pass."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from .protocols import LibraryArray, StandardNamespace

# With `| Any`, each use is checked against the protocol, but a number or None may be passed too.
Array: TypeAlias = LibraryArray | Any
Namespace: TypeAlias = StandardNamespace | Any
DType: TypeAlias = Any
Data: TypeAlias = Any  # What users pass for an array: also a list, a frame, a quantity or a scan.
Seed: TypeAlias = Any  # None, an integer, a NumPy or CuPy generator, or a JAX key.
Sizes: TypeAlias = Any  # One number for all the samples of a batch, or an array of them.
Axis: TypeAlias = int | tuple[int, ...] | None
Keys: TypeAlias = Any  # For ``by``: an array of keys, the name of a column, or a list of either.
Dims: TypeAlias = str | Sequence[str] | None


def package_of(x: Any) -> str:
    return type(x).__module__.partition(".")[0]
