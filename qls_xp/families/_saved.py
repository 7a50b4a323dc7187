"""A family as plain data, from which it can be made again without running any stored code."""

from collections.abc import Callable, Sequence
from typing import Any

from ._family import ArrayFamily, Fixed
from ._foreign import Foreign, scipy_named
from ._lookup import NAMED
from ._shape import Shape
from ._variants import Folded, Log

VARIANTS = {"log": Log, "folded": Folded}
BY_NAME = NAMED | {law.base.name: law.base for law in NAMED.values() if isinstance(law, Log)}


def described(family: ArrayFamily, attach: Callable[[Any], int] | None = None) -> dict[str, Any]:
    """``attach`` takes what only a pickle can hold, which is a custom family's functions."""
    name = family.name
    if BY_NAME.get(name) == family:
        return {"kind": "named", "name": name}
    if isinstance(family, Fixed | Log | Folded):
        fixed_values = {"values": family.values} if isinstance(family, Fixed) else {}
        kind = type(family).__name__.lower()
        return {"kind": kind, "name": name, "base": described(family.base, attach), **fixed_values}
    assert isinstance(family, Foreign)
    if family.freeze and scipy_named(name) == family:
        return {"kind": "scipy", "name": name}
    if not attach:
        return {"kind": "custom", "name": name}
    parts = vars(family) | {"shapes": {shape.name: shape.domain for shape in family.shapes}}
    return {"kind": "attached", "name": name, "place": attach(parts)}


def from_description(
    content: dict[str, Any], custom: ArrayFamily | None, attached: Sequence[Any] = ()
) -> ArrayFamily:
    """``custom`` is the user's own family, or the whole one that was made from it."""
    kind = content["kind"]
    name = str(content["name"])
    if kind == "named":
        return BY_NAME[name]
    if kind == "scipy":
        if known := scipy_named(name):
            return known
        raise MissingFamily(f"its family is SciPy's {name!r}, which this version of SciPy lacks")
    if kind == "attached":
        parts = attached[content["place"]]
        shapes = tuple(Shape.on(shape, *domain) for shape, domain in parts["shapes"].items())
        return Foreign(**parts | {"shapes": shapes})
    if kind == "custom":
        while isinstance(custom, Fixed | Log | Folded):
            custom = custom.base
        if custom is None or custom.name != name:
            raise MissingFamily(f"its family {name!r} is a custom one; pass that as family=")
        return custom
    base = from_description(content["base"], custom, attached)
    if kind == "fixed":
        pairs = zip(base.free_shapes, content["values"], strict=True)
        return Fixed(base, tuple(v if v is None else shape.checked(v) for shape, v in pairs), name)
    return VARIANTS[kind](base, name)


class MissingFamily(ValueError):
    pass
