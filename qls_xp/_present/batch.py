"""What every result has as a batch: indexing, a table, and frames."""

import math
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from qls_backends import (
    HOST_ONLY,
    STATIC,
    Array,
    ArrayLibrary,
    Data,
    Labels,
    Record,
    SharedSize,
    Sizes,
    for_batch,
    library_of,
    map_arrays,
    shortened,
    to_device,
)

from .._diagnostics.diagnostic import Diagnostics, of_samples
from . import codec, json_files
from .document import Document, Paragraph, Table, as_html, as_text, line

SHOWN_ROWS = 10
IN_UNIT = re.compile(r"(loc|location|scale|median|upper_scale|\w+_threshold|q[\d.e-]+)(_\w+)?")

Index = tuple[Any, ...]  # An integer, a slice or an array for each of the first axes.
Result = TypeVar("Result", bound="Batch")


class Batch(Record):
    """Every array in a result has the batch's axes first, or no axes at all."""

    _labels: Labels | None = field(default=None, kw_only=True, metadata=STATIC)
    _diagnostics: Diagnostics = field(default=(), kw_only=True, metadata=HOST_ONLY)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            for part in value if type(value) is tuple else (value,):
                if type(part) is np.ndarray:
                    part.setflags(write=False)

    @property
    def diagnostics(self) -> Diagnostics:
        """What was found wrong.

        Each has a ``code``, a ``message`` and the ``samples`` concerned.
        """
        return self._diagnostics

    def save(self, path: json_files.Place) -> None:
        """Write the result as JSON, for `load`. An existing file is replaced atomically."""
        json_files.write(path, codec.content_of(self))

    @property
    def _core(self) -> "Batch":
        """The part that has the labels and the `_anchor`."""
        return self

    @property
    def _anchor(self) -> Array:
        """An array of the batch's shape, in the result's library and dtype."""
        return self._core._anchor

    def _check(self) -> None:
        """Raise if the parts that were loaded do not belong together."""
        repr(self)

    def _columns(self) -> dict[str, Array]:
        """Return what `to_pandas` gives, with the batch's shape or as one value for all."""
        raise NotImplementedError

    def _has_unit(self, column: str) -> bool:
        """Whether a column is in the unit of the data."""
        if self._core is not self and column.startswith(("loc", "scale")):
            return self._core._has_unit(column)
        return bool(IN_UNIT.fullmatch(column))

    def _take(self, index: Index) -> Self:
        part = self._mapped(lambda leaf: taken(leaf, index), Batch)
        labels = self._labels and self._known_labels().take(index)
        if vars(part).get("n") is not None:
            part = part._replace(
                n=size_of(library_of(self._anchor), vars(part)["n"], shape_of(part))
            )
        return part._replace(_labels=labels, _diagnostics=of_samples(self._diagnostics, index))

    def _title(self) -> str:
        raise NotImplementedError

    def _heading(self) -> Paragraph:
        return line(self._title())

    @property
    def groups(self) -> NDArray | None:
        """The key of each sample, if ``by`` was given. With several keys, each is a tuple."""
        labels = self._known_labels()
        keys = [labels.coordinates[name][1] for name in labels.keys]
        if len(keys) < 2:
            return keys[0] if keys else None
        tuples = zip(
            *(key.ravel() if key.dtype.kind in "Mm" else key.ravel().tolist() for key in keys),
            strict=True,
        )
        return np.fromiter(tuples, object).reshape(keys[0].shape)

    def __getitem__(self, index: Any) -> Self:
        """Return some samples' result: by position, as in an array, or by a label that is text."""
        shape = shape_of(self)
        parts = index if isinstance(index, tuple) else (index,)
        if len(parts) > len(shape):
            problem = f"a batch of shape {shape}" if shape else "of one sample, not a batch"
            raise (IndexError if shape else TypeError)(f"this result is {problem}")
        places = tuple(self._place(part, axis) for axis, part in enumerate(parts))
        if sum(isinstance(place, np.ndarray) for place in places) and len(places) > 1:
            raise IndexError("an array can index only the first axis, and alone")
        return self._take(places)

    def to_pandas(self) -> Any:
        """Return a DataFrame with one row for each sample, indexed by its label."""
        import pandas as pd

        keys = self._row_labels()
        if len(keys) > 1:
            index = pd.MultiIndex.from_arrays(list(keys.values()), names=list(keys))
        else:
            name, values = next(iter(keys.items()), (None, np.zeros(1, int)))
            index = pd.Index(
                values.tolist() if values.dtype == object else values
            )  # Tuples give levels.
            index = index if index.nlevels > 1 else index.rename(name)
        return pd.DataFrame(
            {name: values.ravel() for name, values in host_columns(self).items()}, index
        )

    def to_xarray(self) -> Any:
        """Return a Dataset with the batch's dimensions and coordinates."""
        import xarray as xr

        labels = self._known_labels()
        unit = {"units": str(labels.unit)} if labels.unit else None
        variables = {
            name: (labels.dims, values, unit if self._has_unit(name) else None)
            for name, values in host_columns(self).items()
        }
        # A key or a coordinate may be called what one of our columns is.
        taken = {name for name in variables if name in labels.coordinates or name in labels.dims}
        variables = {f"{name}_fit" if name in taken else name: v for name, v in variables.items()}
        return xr.Dataset(variables, labels.for_xarray(), {"description": self._title()})

    def __repr__(self) -> str:
        return as_text(self._document())

    def _repr_html_(self) -> str:
        return as_html(self._document())

    def _document(self) -> Document:
        """Return what the result says of itself. A batch is a table with a row for each sample."""
        table = Table(self._text_rows(SHOWN_ROWS), len(self._row_labels()))
        return [[self._heading(), table]]

    def _text_rows(self, most: int | None) -> list[list[str]]:
        """Return the table as text, without its middle rows if there are more than ``most``."""
        size = math.prod(shape_of(self))
        keys = self._row_labels()
        cut = most is not None and size > most
        shown = np.r_[: most // 2, size - most // 2 : size] if most and cut else np.arange(size)
        columns = [
            *keys.items(),
            *((name, values.ravel()) for name, values in host_columns(self).items()),
        ]
        texts = [[cell_text(value, name) for value in values[shown]] for name, values in columns]
        rows = [list(row) for row in zip(*texts, strict=True)]
        if cut:
            rows.insert(len(rows) // 2, ["..."] + [""] * (len(columns) - 1))
        return [[shortened(name) for name, _ in columns], *rows]

    def _known_labels(self) -> Labels:
        """A pytree transformation may have changed the batch under its labels."""
        labels = self._core._labels
        shape = shape_of(self)
        if labels and len(labels.dims) == len(shape):
            sizes = dict(zip(labels.dims, shape, strict=True))
            if all(
                v.shape == tuple(map(sizes.get, dims)) for dims, v in labels.coordinates.values()
            ):
                return labels
        return Labels.numbered(len(shape), labels.unit if labels else None)

    def _placed(self, arguments: Sequence[Data]) -> tuple[list[Data], Callable[[Array], Any]]:
        """Match labelled arguments to the batch. The function labels a result alike."""
        if not any(
            hasattr(argument, "iloc") or hasattr(argument, "dims") for argument in arguments
        ):
            return list(arguments), lambda values: values
        if shape_of(self) and not self._core._labels:  # Only positions can be matched.
            return list(arguments), lambda values: values
        return for_batch(self._known_labels(), arguments, "the argument")

    def _row_labels(self) -> dict[str, NDArray]:
        """Return the labels of the samples in C order: one array for each dimension or key."""
        labels = self._known_labels()
        shape = shape_of(self)
        row_labels = {}
        for axis, dim in enumerate(labels.dims):
            names = [name for name in labels.keys if labels.coordinates[name][0] == (dim,)] or [dim]
            for name in names:
                values = (
                    labels.coordinates[name][1]
                    if name in labels.coordinates
                    else np.arange(shape[axis])
                )
                spread = [-1 if other == axis else 1 for other in range(len(shape))]
                row_labels[name] = np.broadcast_to(values.reshape(spread), shape).ravel()
        return row_labels

    def _place(self, part: Any, axis: int) -> Any:
        """Return the positions on one axis that a label, a slice, an array or a number selects."""
        size = shape_of(self)[axis]
        if isinstance(part, str):
            labels = self._known_labels()
            names = labels.coordinates.get(labels.dims[axis], ((), np.empty(0)))[1].tolist()
            if part not in names:
                raise KeyError(part)
            return names.index(part)
        if isinstance(part, slice):
            return slice(*part.indices(size)) if (part.step or 1) > 0 else np.arange(size)[part]
        if np.ndim(part):
            return np.arange(size)[library_of(part).to_host(part)]
        return range(size)[operator.index(part)]


def shape_of(result: Batch) -> tuple[int, ...]:
    """Return the shape of a result's batch."""
    return tuple(result._anchor.shape)


def host_columns(result: Batch, *options: Any) -> dict[str, NDArray]:
    """Return a result's columns on the host, each with the batch's shape."""
    named = result._columns(*options).items()
    return {
        name: np.broadcast_to(library_of(v).to_host(v), shape_of(result)).copy()
        for name, v in named
    }


def sample_names(result: Batch) -> NDArray:
    """Return a name for each sample, in C order."""
    keys = zip(*result._row_labels().values(), strict=True)
    return np.array([", ".join(map(str, key)) for key in keys], object)


def taken(tree: Any, index: Index) -> Any:
    """Index the first axes of every array in records, tuples and lists."""

    def take(array: Array) -> Array:
        if isinstance(array, Batch):
            return array._take(index)
        if not array.ndim:
            return array
        lib = library_of(array)
        with lib.scope():
            if isinstance(index[0], np.ndarray):
                return lib.xp.take(array, lib.asarray(index[0]), axis=0)
            return lib.output(array[(*index, ...)], array.dtype)

    return map_arrays(take, tree, Batch)


def size_of(lib: ArrayLibrary, n: Sizes, batch: tuple[int, ...]) -> Sizes:
    """Return sizes as a result holds them. That of a lone sample is a plain int."""
    if isinstance(n, int) or not (batch or library_of(n).is_traced(n)):
        return SharedSize(n) if batch else int(n)
    return to_device(n, lib, lib.index_dtype)


def cell_text(value: object, name: str) -> str:
    if isinstance(value, np.floating):
        return f"{value:.{3 if name.endswith(('_se', 'pvalue', 'misfit', 'weight')) else 6}g}"
    return f"{value:,}" if name == "n" and isinstance(value, np.integer) else shortened(str(value))


# What other modules may ask of a result. These are functions, since methods would be public.


def labels_in(result: Batch) -> Labels | None:
    return result._core._labels


def unit_in(result: Batch) -> str | None:
    labels = labels_in(result)
    return labels.unit if labels else None


def core_of(result: Batch) -> Any:
    return result._core


def anchor_of(result: Batch) -> Array:
    return result._anchor


def document_of(result: Batch, *options: Any) -> Document:
    return result._document(*options)


def heading_of(result: Batch) -> Paragraph:
    return result._heading()


def title_of(result: Batch) -> str:
    return result._title()


def columns_of(result: Batch) -> dict[str, Array]:
    return result._columns()


def check_loaded(result: Batch) -> None:
    result._check()


def with_diagnostics(result: Result, more: Diagnostics) -> Result:
    """Return a result that has more diagnostics, after its own."""
    return result._replace(_diagnostics=result._diagnostics + more)
