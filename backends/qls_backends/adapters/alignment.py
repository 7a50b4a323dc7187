"""The arguments that go with ``x``: found by name, and matched to its rows."""

from typing import Any

from .groups import key_columns, key_names
from .labels import column_names
from .values import package_of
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
    columns, used = column_names(x), []
    named = columns if columns is not None else list(getattr(x, "coords", ()))

    def resolved(column: Any, argument: str) -> Any:
        if not isinstance(column, str):
            _check_same_order(x, column, argument)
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


def _check_same_order(x: Any, column: Any, argument: str) -> None:
    """pandas would match rows by their index, and we match them by position."""
    if not package_of(x) == package_of(column) == "pandas":
        return
    ours, theirs = getattr(x, "index", None), getattr(column, "index", None)
    if ours is None or theirs is None or len(ours) != len(theirs) or ours.equals(theirs):
        return
    if ours.isin(theirs).all():
        raise ValueError(
            f"{argument} has the index of x in another order; align it with reindex, "
            "or pass its to_numpy() to match by position"
        )
