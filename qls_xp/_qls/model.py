"""What is being fitted: the family, the levels, the method and which parameters are free."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from qls_backends import Array, ArrayLibrary, Data

from .._common.checks import one_of
from .._common.saved import saved_as
from ..families._family import ArrayFamily, Fixed, shape_values
from ..families._lookup import FamilyLike, as_family
from .levels import DEFAULT_LEVELS, Levels, LevelsLike, as_levels

Method = Literal["gqls", "oqls"]
Prior = tuple[tuple[str, float, float], ...]  # For some shapes: a name, a mean and a deviation.


@saved_as("model")
@dataclass(frozen=True)
class Model:
    family: ArrayFamily  # Its shapes are the free ones.
    levels: Levels
    method: Method
    free_loc: bool
    free_scale: bool
    shapes: tuple[tuple[str, float | None], ...]  # All that a result reports; None if free.
    prior: Prior = ()

    def __hash__(self) -> int:
        """A model is the key of caches that every call looks in."""
        return hash((self.family, self.levels, self.free_loc, self.free_scale))

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order of every result."""
        linear = [
            name for name, free in (("loc", self.free_loc), ("scale", self.free_scale)) if free
        ]
        return (*linear, *(shape.name for shape in self.family.free_shapes))


def make_model(
    family: FamilyLike,
    levels: LevelsLike,
    method: Method = "gqls",
    loc: Data = None,
    scale: Data = None,
    shapes: Mapping[str, float] | None = None,
) -> Model:
    """``loc`` and ``scale`` matter here only for whether they are given."""
    if type(family) is str and type(method) is str and levels is loc is scale is shapes is None:
        return _named_model(family, method)
    return _made_model(family, levels, method, loc, scale, shapes)


@functools.lru_cache(maxsize=64)
def _named_model(family: str, method: Method) -> Model:
    return _made_model(family, None, method, None, None, None)


def _made_model(
    family: FamilyLike,
    levels: LevelsLike,
    method: Method,
    loc: Array,
    scale: Array,
    shapes: Mapping[str, float] | None,
) -> Model:
    """Check the arguments, and return the model that they describe."""
    one_of("method", method, ("gqls", "oqls"))
    family = as_family(family)
    values = shape_values(family, shapes)
    reported = tuple(zip((shape.name for shape in family.free_shapes), values, strict=True))
    if shapes:
        family = Fixed(family, values, family.name)
    for name, value, neutral in (("loc", loc, 0), ("scale", scale, 1)):
        is_neutral = value is None or (isinstance(value, int | float) and value == neutral)
        if name not in family.linear and not is_neutral:
            fitted = "|x|" if family.transform.absolute else "x"
            raise ValueError(
                f"{family.name} is fitted to {fitted} with {name} {neutral}, got {name}={value!r}; "
                + ("subtract it from x" if name == "loc" else "divide x by it")
            )
    levels = DEFAULT_LEVELS if levels is None else as_levels(levels)
    free_loc = loc is None and "loc" in family.linear
    free_scale = scale is None and "scale" in family.linear
    model = Model(family, levels, method, free_loc, free_scale, reported)
    if len(levels) < len(model.parameters):
        raise ValueError(
            f"levels must number at least the free parameters ({', '.join(model.parameters)}), "
            f"got {len(levels)}; add levels or fix a parameter"
        )
    return model


def model_at(
    family: FamilyLike,
    levels: LevelsLike,
    method: Method,
    known: Any,
    shapes: Mapping[str, float] | None,
) -> tuple[Model, tuple[float, ...]]:
    """For the functions without data: return a model and the true values of its free shapes.

    ``known`` names the parameters that the fit would not estimate.
    """
    family = as_family(family)
    names = [shape.name for shape in family.free_shapes]
    known = known if isinstance(known, list | tuple) else () if known is None else (known,)
    for name in known:
        one_of("known", name, ("loc", "scale", *names))
    values = dict(zip(names, shape_values(family, shapes), strict=True))
    true = {name: value for name, value in values.items() if value is not None}
    if len(true) < len(names):
        example = ", ".join(f'"{name}": ...' for name in names)
        raise ValueError(
            f"the result depends on the shapes of {family.name}: pass shapes={{{example}}}"
        )
    loc = 0 if "loc" in known else None
    scale = 1 if "scale" in known else None
    model = make_model(
        family, levels, method, loc, scale, {s: true[s] for s in names if s in known}
    )
    return model, tuple(true[name] for name in names if name not in known)


def with_method(model: Model, method: Method) -> Model:
    return dataclasses.replace(model, method=method)


# Each free shape in the coordinate in which it is searched, such as its log, with shape (..., 1).
Coordinates = Sequence[Array]


class Estimate(NamedTuple):
    """The parameters beta, each of shape (..., 1). ``status`` says why a sample failed, if so."""

    loc: Array
    scale: Array
    coordinates: Coordinates
    status: Array = None


def standard(coordinates: Coordinates = ()) -> Estimate:
    """Return the parameters of the standard law: location 0 and scale 1."""
    return Estimate(0.0, 1.0, coordinates)


def shapes_at(lib: ArrayLibrary, family: ArrayFamily, coordinates: Coordinates) -> list[Array]:
    """Return the values of the free shapes, from their search coordinates."""
    pairs = zip(family.free_shapes, coordinates, strict=True)
    return [shape.value(lib.xp, coordinate) for shape, coordinate in pairs]


def coordinates_at(lib: ArrayLibrary, family: ArrayFamily, shapes: Sequence[Array]) -> list[Array]:
    """Invert `shapes_at`, for shapes that have no last axis yet."""
    pairs = zip(family.free_shapes, shapes, strict=True)
    return [shape.coordinate(lib.xp, lib.work(value))[..., None] for shape, value in pairs]
