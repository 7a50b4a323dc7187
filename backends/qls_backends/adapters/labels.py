"""What the samples of a batch are called."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime.errors import warn
from ..runtime.text import folded, quoted
from ..runtime.types import package_of

Coordinate = tuple[tuple[str, ...], NDArray]  # Its dimensions, and its values.


@dataclass(frozen=True, eq=False)
class Labels:
    """Named dimensions with coordinates, as in xarray. ``keys`` names those that ``by`` made."""

    dims: tuple[str, ...] = ()
    coordinates: dict[str, Coordinate] = field(default_factory=dict)
    keys: tuple[str, ...] = ()
    unit: str | None = None
    attributes: dict[str, dict[str, str]] = field(default_factory=dict)  # Of the coordinates.

    @classmethod
    def numbered(cls, ndim: int, unit: str | None = None) -> "Labels":
        dims = ("sample",) if ndim == 1 else tuple(f"dim_{axis}" for axis in range(ndim))
        return cls(dims, unit=unit)

    def grouped(self, keys: dict[str, NDArray]) -> "Labels":
        """Return the labels with a first dimension for the groups."""
        for values in keys.values():
            warn_of_lookalikes(values.tolist() if values.dtype.kind in "OU" else ())
        dim = next(iter(keys)) if len(keys) == 1 else "group"
        coordinates = {name: ((dim,), values) for name, values in keys.items()}
        return Labels(
            (dim, *self.dims),
            coordinates | self.coordinates,
            tuple(keys),
            self.unit,
            self.attributes,
        )

    def take(self, index: tuple[Any, ...]) -> "Labels":
        """Index the first dimensions, each by an integer, a slice or an array."""
        chosen = dict(zip(self.dims, index, strict=False))
        kept = tuple(dim for dim in self.dims if not isinstance(chosen.get(dim), int))
        coordinates = {
            name: (
                tuple(dim for dim in dims if dim in kept),
                np.asarray(values[tuple(chosen.get(dim, slice(None)) for dim in dims)]),
            )
            for name, (dims, values) in self.coordinates.items()
        }
        return dataclasses.replace(self, dims=kept, coordinates=coordinates)

    def names_along(self, axis: int) -> list[str]:
        """Return the coordinates that identify the samples along an axis."""
        dim = self.dims[axis]
        keys = [name for name in self.keys if self.coordinates[name][0] == (dim,)]
        return keys or [dim] * (dim in self.coordinates)

    def keys_along(self, axis: int) -> list[tuple[Any, ...]]:
        return list(
            zip(*(self.coordinates[name][1] for name in self.names_along(axis)), strict=True)
        )

    def for_xarray(self) -> dict[str, tuple[Any, ...]]:
        """Return the coordinates with their attributes."""
        attributes = getattr(self, "attributes", {})  # The oldest pickles have none.
        return {name: (*pair, attributes.get(name)) for name, pair in self.coordinates.items()}


def warn_of_lookalikes(names: Iterable[object]) -> None:
    """Such as north and NORTH, which are probably one group."""
    forms: dict[str, set[str]] = {}
    for name in names:
        if isinstance(name, str):
            forms.setdefault(folded(name).rstrip(". "), set()).add(name)
    if alike := [
        " and ".join(map(quoted, sorted(alike_forms)))
        for alike_forms in forms.values()
        if len(alike_forms) > 1
    ]:
        warn(f"the groups {', '.join(alike[:5])} are kept apart; if they are one, spell them alike")


def column_names(x: Any) -> list[Any] | None:
    """Return those of a table, and None for anything else."""
    package = package_of(x)
    if package == "pyarrow":
        return getattr(x, "column_names", None)
    is_table = package in ("pandas", "polars", "dask") and type(x).__name__ == "DataFrame"
    return list(x.columns) if is_table else None


def labels_of(x: Any, axes: tuple[int, ...], ndim: int, unit: str | None) -> Labels | None:
    """Return the labels of the axes that are not the sample's."""
    if package_of(x) == "xarray":
        dims = tuple(str(dim) for axis, dim in enumerate(x.dims) if axis not in axes)
        coordinates = {
            str(name): (tuple(map(str, coordinate.dims)), coordinate.to_numpy())
            for name, coordinate in getattr(x, "coords", {}).items()
            if set(map(str, coordinate.dims)) <= set(dims)
        }
        attributes = {
            name: {key: text for key, text in x.coords[name].attrs.items() if isinstance(text, str)}
            for name in coordinates
            if name in x.coords
        }
        return Labels(dims, coordinates, (), unit or x.attrs.get("units"), attributes)
    names = column_names(x)
    if names is not None and axes == (0,):
        values = np.fromiter(names, object)
        return Labels(("column",), {"column": (("column",), values)}, unit=unit)
    if package_of(x) == "pandas" and ndim == 2 and axes == (1,):
        dim = str(x.index.name or "row")
        return Labels((dim,), {dim: ((dim,), x.index.to_numpy())}, unit=unit)
    return Labels.numbered(ndim - len(axes), unit) if unit else None


def matched(
    ours: Labels | None,
    shape: tuple[int, ...],
    theirs: Labels | None,
    other_shape: tuple[int, ...],
    name: str,
    may_differ: bool = False,
) -> tuple[Labels | None, NDArray | None, NDArray | None]:
    """Match two batches by label. Return the labels, and each sample's flat position in each.

    Positions are None if they need no change. With ``may_differ``, a label that one batch lacks has
    the position -1 there; otherwise it is refused.
    """
    if len(shape) != len(other_shape) or (not (ours and theirs) and shape != other_shape):
        raise ValueError(f"{name} have batches of the shapes {shape} and {other_shape}")
    if not (ours and theirs):
        return ours or theirs, None, None
    coordinates = dict(ours.coordinates)
    order = (
        [theirs.dims.index(dim) for dim in ours.dims]
        if set(ours.dims) == set(theirs.dims)
        else range(len(shape))
    )
    places = np.arange(math.prod(shape)).reshape(shape)
    other_places = np.arange(math.prod(other_shape)).reshape(other_shape).transpose(order)
    for axis, other_axis in enumerate(order):
        names = ours.names_along(axis)
        keys = ours.keys_along(axis)
        other_keys = theirs.keys_along(other_axis)
        if not (keys and other_keys) or keys == other_keys:
            if shape[axis] != other_shape[other_axis]:
                raise ValueError(f"{name} have batches of the shapes {shape} and {other_shape}")
            continue
        lookups = [{key: at for at, key in enumerate(some)} for some in (keys, other_keys)]
        if len(lookups[0]) < len(keys) or len(lookups[1]) < len(other_keys):
            raise ValueError(f"{name} are matched by label, but a label repeats")
        if (lacking := lookups[0].keys() ^ lookups[1].keys()) and not may_differ:
            raise ValueError(
                f"{name} are matched by label, but only one has "
                f"{', '.join(map(repr, lacking.pop()))}"
            )
        try:
            every = sorted({*keys, *other_keys}) if lacking else keys
        except TypeError:
            raise TypeError(
                f"{name} have labels of different kinds: {keys[0]} and {other_keys[0]}"
            ) from None
        index, other_index = (
            np.array([lookup.get(key, -1) for key in every]) for lookup in lookups
        )
        places, other_places = (
            np.take(
                np.pad(some, [(0, int(at == axis)) for at in range(some.ndim)], constant_values=-1),
                chosen,
                axis,
            )
            for some, chosen in ((places, index), (other_places, other_index))
        )
        dim = ours.dims[axis]
        if lacking:
            coordinates = {key: pair for key, pair in coordinates.items() if dim not in pair[0]}
            for key, other_key in zip(names, theirs.names_along(other_axis), strict=True):
                both = np.concatenate([ours.coordinates[key][1], theirs.coordinates[other_key][1]])
                coordinates[key] = (dim,), both[np.where(index < 0, len(keys) + other_index, index)]
    coordinates = {key: coordinates[key] for key in ours.coordinates if key in coordinates}
    return dataclasses.replace(ours, coordinates=coordinates), places, other_places
