"""Names for types that Python cannot check, because each array library has its own."""

from collections.abc import Sequence
from typing import Any, TypeAlias

Array: TypeAlias = Any  # Of any array library.
DType: TypeAlias = Any
Namespace: TypeAlias = Any  # A library's functions, as the Array API standard names them.
Data: TypeAlias = Any  # What users pass for an array: also a list, a frame, a quantity or a scan.
Seed: TypeAlias = Any  # None, an integer, a NumPy or CuPy generator, or a JAX key.
Sizes: TypeAlias = Any  # One number for all the samples of a batch, or an array of them.
Axis: TypeAlias = int | tuple[int, ...] | None
Keys: TypeAlias = Any  # For ``by``: an array of keys, the name of a column, or a list of either.
Dims: TypeAlias = str | Sequence[str] | None


def package_of(x: Any) -> str:
    return type(x).__module__.partition(".")[0]
