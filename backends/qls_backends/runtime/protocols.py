"""Arrays and their namespaces, as the Array API standard describes them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

from numpy.typing import NDArray

Function = Callable[..., Any]


class StandardArray(Protocol):
    """What every array has. The statistics do all the rest through its namespace."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def ndim(self) -> int: ...
    @property
    def size(self) -> int: ...
    @property
    def dtype(self) -> Any: ...

    def __array__(self) -> NDArray: ...  # These hold only for an array on the host, or a scalar.
    def __bool__(self) -> bool: ...
    def __float__(self) -> float: ...
    def __int__(self) -> int: ...
    def __index__(self) -> int: ...

    def __getitem__(self, key: Any, /) -> Any: ...
    def __setitem__(self, key: Any, value: Any, /) -> None: ...
    def __neg__(self) -> Any: ...
    def __invert__(self) -> Any: ...
    def __abs__(self) -> Any: ...
    def __add__(self, other: Any, /) -> Any: ...
    def __radd__(self, other: Any, /) -> Any: ...
    def __sub__(self, other: Any, /) -> Any: ...
    def __rsub__(self, other: Any, /) -> Any: ...
    def __mul__(self, other: Any, /) -> Any: ...
    def __rmul__(self, other: Any, /) -> Any: ...
    def __truediv__(self, other: Any, /) -> Any: ...
    def __rtruediv__(self, other: Any, /) -> Any: ...
    def __floordiv__(self, other: Any, /) -> Any: ...
    def __mod__(self, other: Any, /) -> Any: ...
    def __pow__(self, other: Any, /) -> Any: ...
    def __rpow__(self, other: Any, /) -> Any: ...
    def __matmul__(self, other: Any, /) -> Any: ...
    def __rmatmul__(self, other: Any, /) -> Any: ...
    def __and__(self, other: Any, /) -> Any: ...
    def __rand__(self, other: Any, /) -> Any: ...
    def __or__(self, other: Any, /) -> Any: ...
    def __ror__(self, other: Any, /) -> Any: ...
    def __xor__(self, other: Any, /) -> Any: ...
    def __lshift__(self, other: Any, /) -> Any: ...
    def __rshift__(self, other: Any, /) -> Any: ...
    def __lt__(self, other: Any, /) -> Any: ...
    def __le__(self, other: Any, /) -> Any: ...
    def __gt__(self, other: Any, /) -> Any: ...
    def __ge__(self, other: Any, /) -> Any: ...
    def __eq__(self, other: Any, /) -> Any: ...
    def __ne__(self, other: Any, /) -> Any: ...


if TYPE_CHECKING:

    class LibraryArray(StandardArray, Any):  # type: ignore[misc]
        """A standard array, with whatever its own library adds for callers to use."""

else:  # Only a type checker can join a protocol to Any.
    LibraryArray = StandardArray


class StandardNamespace(Protocol):
    """The part of the standard that we use. Any other name would fail in some library."""

    __array_namespace_info__: Function
    abs: Function
    all: Function
    any: Function
    argmax: Function
    argmin: Function
    argsort: Function
    asarray: Function
    asinh: Function
    astype: Function
    atan2: Function
    bool: Any
    broadcast_arrays: Function
    broadcast_to: Function
    ceil: Function
    clip: Function
    concat: Function
    copysign: Function
    cosh: Function
    count_nonzero: Function
    cumulative_sum: Function
    exp: Function
    expm1: Function
    finfo: Function
    flip: Function
    float32: Any
    float64: Any
    floor: Function
    from_dlpack: Function
    full_like: Function
    hypot: Function
    iinfo: Function
    int32: Any
    int64: Any
    int8: Any
    isdtype: Function
    isfinite: Function
    isinf: Function
    isnan: Function
    linalg: Any
    log: Function
    log1p: Function
    matrix_transpose: Function
    max: Function
    maximum: Function
    mean: Function
    min: Function
    minimum: Function
    moveaxis: Function
    nonzero: Function
    ones_like: Function
    permute_dims: Function
    repeat: Function
    reshape: Function
    roll: Function
    round: Function
    searchsorted: Function
    sign: Function
    sinh: Function
    sort: Function
    sqrt: Function
    stack: Function
    sum: Function
    take: Function
    take_along_axis: Function
    tan: Function
    unique_inverse: Function
    unstack: Function
    vecdot: Function
    where: Function
    zeros_like: Function
