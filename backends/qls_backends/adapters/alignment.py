"""The arguments that go with ``x``: found by name, and matched by label or refused."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..runtime.types import Array, Data, package_of
from .groups import key_columns, key_names
from .labels import Labels, column_names
from .weights import Weights


def axis_named(x: Any, dim: Any) -> tuple[int, ...]:
    dims = getattr(x, "dims", None) if package_of(x) == "xarray" else getattr(x, "dimensions", None)
    if dims is None:
        raise TypeError(f"dim is for xarray, and x is a {type(x).__name__}; use axis=")
    wanted = list(dim) if isinstance(dim, list | tuple) else [dim]
    if missing := [name for name in wanted if name not in dims]:
        raise ValueError(f"x has no dimension {missing[0]!r}; it has {tuple(dims)}")
    return tuple(list(dims).index(name) for name in wanted)


def split_columns(
    x: Any, weights: Weights | None, by: Any
) -> tuple[Any, Weights | None, list[Any], list[str]]:
    """Take the columns that ``weights`` and ``by`` name out of a table."""
    columns = column_names(x)
    used = []
    named = columns if columns is not None else list(getattr(x, "coords", ()))

    def resolved(column: Any, argument: str) -> Any:
        """Return the column of x that an argument names, or the argument if it is no name."""
        if not isinstance(column, str):
            return column
        is_derived = columns is None and column.partition(".")[0] in named  # As in time.month.
        if column not in named and not is_derived:
            has = (
                f"x has only {named}" if named else "x has no named columns; pass the column itself"
            )
            raise ValueError(f"{argument} names {column!r}, but {has}")
        used.append(column)
        return x[column]

    keys = [] if by is None else key_columns(by)
    could_be_names = isinstance(by, list | tuple) and 0 < len(by) <= len(named)
    if could_be_names and all(isinstance(key, str) and key in named for key in by):
        keys = list(by)
    names = key_names(keys)
    keys = [resolved(key, "by") for key in keys]
    if weights:
        weights = weights._replace(column=resolved(weights.column, weights.name))
    if columns is not None and used:
        rest = [name for name in columns if name not in used]
        if not rest:
            raise ValueError("x has no column left for the values")
        x = x[rest[0]] if len(rest) == 1 else x.select(rest) if hasattr(x, "select") else x[rest]
    return x, weights, keys, names


def aligned(x: Data, other: Data, name: str) -> Data:
    """Return what has an entry for each value of ``x`` in the order of ``x``.

    Keys keep their own dimension. Anything else is spread over those of ``x``.
    """
    package = package_of(x)
    if _is_indexed(x) and _is_indexed(other) and "dask" in (package, package_of(other)):
        return _beside_dask(x, other, name)
    if package != package_of(other) or not getattr(other, "ndim", 0):
        return other
    if package == "pandas" and hasattr(x, "iloc") and hasattr(other, "iloc"):
        is_across = (
            other.ndim < x.ndim
            and other.index.isin(x.columns).all()
            and not other.index.isin(x.index).all()
        )
        for axis, labels in enumerate([x.columns] if is_across else x.axes[: other.ndim]):
            other = _by_index(other, labels, axis, name)
    if package == "xarray":
        if unknown := set(other.dims) - set(x.dims):
            raise ValueError(f"{name} has the dimension {unknown.pop()!r}, which x lacks")
        other = _by_coordinates(
            other, {dim: x.indexes[dim] for dim in x.dims if dim in x.indexes}, name
        )
        return other if name == "by" else other.broadcast_like(x).transpose(*x.dims)
    return other


def aligned_keys(x: Data, by: Any, axis: Any, dim: Any) -> Any:
    """Return ``by`` in the order of ``x``, with the names of columns left as they are."""
    if by is None or not (package_of(x) == "xarray" or _is_indexed(x)):
        return by
    columns = key_columns(by)
    if package_of(x) == "xarray":
        axes = axis_named(x, dim) if dim is not None else (axis,) if isinstance(axis, int) else ()
        for key in columns:
            column = x[key] if isinstance(key, str) and key.partition(".")[0] in x.coords else key
            if (
                package_of(column) == "xarray"
                and len(axes) == 1
                and column.dims != (x.dims[axes[0]],)
            ):
                raise ValueError(
                    f"by runs along {column.dims}, but the samples along {x.dims[axes[0]]!r}; say "
                    "which with dim="
                )
    matched_keys = [aligned(x, key, "by") for key in columns]
    return matched_keys[0] if columns[0] is by else matched_keys


def for_batch(
    labels: Labels | None, arguments: Sequence[Data], name: str
) -> tuple[list[Data], Callable[[Array], Any]]:
    """Return arguments that broadcast against a batch by position, and what labels the result."""
    packages = [package_of(argument) if hasattr(argument, "ndim") else "" for argument in arguments]
    labels = labels or Labels()
    if "xarray" in packages:
        return _by_dimension(labels, arguments, name)
    keys = labels.coordinates.get(labels.dims[0]) if len(labels.dims) == 1 else None
    placed = list(arguments)
    like: Any = None
    for at, argument in enumerate(arguments):
        if keys and hasattr(argument, "iloc") and argument.axes[-1].isin(keys[1]).any():
            placed[at] = like = _by_index(argument, list(keys[1]), argument.ndim - 1, name)

    def labelled(values: Array) -> Any:
        is_like = like is not None and tuple(values.shape) == like.shape
        return type(like)(values, *like.axes) if is_like else values

    return placed, labelled


def _by_dimension(
    labels: Labels, arguments: Sequence[Data], name: str
) -> tuple[list[Data], Callable[[Array], Any]]:
    """Match xarray arguments to a batch by dimension. Return them, and what labels a result."""
    import xarray as xr

    named = {at: array for at, array in enumerate(arguments) if package_of(array) == "xarray"}
    indexes = {dim: labels.coordinates[dim][1] for dim in labels.dims if dim in labels.coordinates}
    arrays = [_by_coordinates(array, indexes, name) for array in named.values()]
    arrays = list(xr.broadcast(*xr.align(*arrays, join="exact")))
    like = arrays[0]
    shared = labels.dims
    dims = (*(dim for dim in like.dims if dim not in shared), *shared)
    missing = [dim for dim in shared if dim not in like.dims]
    placed = {
        at: a.expand_dims(missing).transpose(*dims).data
        for at, a in zip(named, arrays, strict=True)
    }

    def labelled(values: Array) -> Any:
        extra = ("parameter",) * (values.ndim - len(dims))
        if len(extra) > 1 or (extra and not shared and values.shape[: len(dims)] != like.shape):
            return values
        array = xr.DataArray(values, labels.for_xarray() | dict(like.coords), (*dims, *extra))
        return array.transpose(*like.dims, ...)

    return [placed.get(at, array) for at, array in enumerate(arguments)], labelled


def _is_indexed(x: Data) -> bool:
    """Whether it is a Series or a DataFrame, of pandas or of Dask."""
    return type(x).__name__ in ("Series", "DataFrame") and package_of(x) in ("pandas", "dask")


def _beside_dask(x: Any, other: Any, name: str) -> Any:
    """Match by index where one of the two is a Dask collection: within each pair of partitions."""
    if package_of(x) == "pandas":
        return aligned(x, other.compute(), name)
    if package_of(other) == "pandas" or other.npartitions != x.npartitions:
        raise ValueError(
            f"{name} is matched to x by its index, which needs the same partitions; make it a "
            "column of the same Dask frame"
        )
    if x.index.optimize()._name == other.index.optimize()._name:  # They are of one frame.
        return other
    # With known divisions, Dask would first cut the two anew, by an alignment of its own.
    return other.clear_divisions().map_partitions(
        _in_order_of, x.clear_divisions(), name, meta=other._meta, align_dataframes=False
    )


def _in_order_of(partition: Any, of_x: Any, name: str) -> Any:
    return _by_index(partition, of_x.index, 0, name)


def _by_index(other: Any, labels: Any, axis: int, name: str) -> Any:
    """An index that only numbers the rows, and has nothing in common with the labels, is none."""
    import pandas as pd

    ours = pd.Index(labels) if isinstance(labels, list) else labels
    theirs = other.axes[axis]
    if ours.equals(theirs):
        return other
    is_found = ours.isin(theirs) if ours.nlevels == theirs.nlevels else np.zeros(1, bool)
    if is_found.all() and theirs.is_unique:
        return other.reindex(ours, axis=axis)
    is_numbered = any(index.equals(pd.RangeIndex(len(index))) for index in (ours, theirs))
    if is_numbered and not is_found.any() and ours.dtype != theirs.dtype:
        return other
    why = (
        "repeats labels, in another order"
        if is_found.all()
        else f"lacks {ours[np.argmin(is_found)]!r}"
    )
    raise ValueError(
        f"{name} is matched by its index, which {why}; mend the index, or pass its to_numpy() to "
        "match by position"
    )


def _by_coordinates(other: Any, indexes: dict[Any, Any], name: str) -> Any:
    """Put an xarray argument in the order of some coordinates, or refuse it."""
    for dim in (dim for dim in indexes if dim in other.indexes and dim in other.dims):
        if np.array_equal(other.indexes[dim], indexes[dim]):
            continue
        try:
            other = other.sel({dim: np.asarray(indexes[dim])})
        except (KeyError, ValueError, LookupError) as error:
            raise ValueError(
                f"{name} is matched by its coordinate {dim!r}, which lacks or repeats some labels; "
                "mend it, or pass its values to match by position"
            ) from error
    return other


def labelled_like(like: Data, values: Array) -> Any:
    """Return values with the labels of an xarray or pandas object of the same shape."""
    if package_of(like) == "xarray":
        return like.copy(data=values)
    return type(like)(values, *like.axes) if hasattr(like, "iloc") else values
