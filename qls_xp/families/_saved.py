"""A family as plain data, from which it can be made again without running any stored code."""

from typing import Any

from ._family import Fixed, Law
from ._foreign import Foreign, scipy_named
from ._lookup import NAMED
from ._variants import Folded, Log

VARIANTS = {"log": Log, "folded": Folded}
BY_NAME = NAMED | {law.base.name: law.base for law in NAMED.values() if isinstance(law, Log)}


def described(family: Law) -> dict[str, Any]:
    if BY_NAME.get(family.name) == family:
        return {"kind": "named", "name": family.name}
    if isinstance(family, Fixed):
        return {
            "kind": "fixed",
            "name": family.name,
            "base": described(family.base),
            "values": family.values,
        }
    if isinstance(family, Log | Folded):
        return {
            "kind": type(family).__name__.lower(),
            "name": family.name,
            "base": described(family.base),
        }
    is_scipys = isinstance(family, Foreign) and family.freeze and scipy_named(family.name)
    is_same = is_scipys and type(family.freeze.__self__) is type(is_scipys.freeze.__self__)  # type: ignore[attr-defined]
    return {"kind": "scipy" if is_same else "custom", "name": family.name}


def from_description(content: dict[str, Any], custom: Law | None) -> Law:
    """``custom`` is the user's own family, or the whole one that was made from it."""
    kind, name = content["kind"], str(content["name"])
    if kind == "named":
        return BY_NAME[name]
    if kind == "scipy":
        if found := scipy_named(name):
            return found
        raise MissingFamily(f"its family is SciPy's {name!r}, which this version of SciPy lacks")
    if kind == "custom":
        while isinstance(custom, Fixed | Log | Folded):
            custom = custom.base
        if custom is None or custom.name != name:
            raise MissingFamily(f"its family {name!r} is a custom one; pass that as family=")
        return custom
    base = from_description(content["base"], custom)
    if kind == "fixed":
        pairs = zip(base.free_shapes, content["values"], strict=True)
        return Fixed(base, tuple(v if v is None else shape.checked(v) for shape, v in pairs), name)
    return VARIANTS[kind](base, name)


class MissingFamily(ValueError):
    pass
