"""The content of a saved fit. docs/api.md describes the format."""

import dataclasses
from fractions import Fraction
from typing import Any

import numpy as np

from qls_backends import SharedSize

from .._common.status import CAUSES
from .._export.document import decoded, decoded_labels, encoded, encoded_labels
from .._sample.frame import Frame, Recording
from .._sample.levels import Levels, as_levels
from ..families._family import Law
from ..families._saved import described, from_description
from .model import Model

OPTIONAL_PAIRS = ("outliers", "mass")


def content_of(fit: Any) -> dict[str, Any]:
    model = fit._model
    pairs = {name: getattr(fit, f"_{name}") for name in OPTIONAL_PAIRS}
    return {
        "family": described(model.family),
        "method": model.method,
        "levels": [str(level) for level in model.levels.fractions],
        "free": model.parameters,
        "fixed_shapes": dict(model.shapes),
        "recording": dataclasses.asdict(model.recording),
        "n": int(fit.n) if isinstance(fit.n, int) else encoded(fit.n),
        "loc": encoded(fit.loc),
        "scale": encoded(fit.scale),
        "shapes": [*map(encoded, fit._shapes)],
        "quantiles": encoded(fit.quantiles),
        "status": encoded(fit._status),
        "frame": fit._frame
        and {name: encoded(part) for name, part in fit._frame._asdict().items()},
        "shares": encoded(fit._shares),
        **{name: pair and [*map(encoded, pair)] for name, pair in pairs.items()},
        "labels": encoded_labels(fit._labels),
    }


def fields_of(content: dict[str, Any], custom: Law | None) -> dict[str, Any]:
    levels = Levels(Fraction(*map(int, text.split("/"))) for text in content["levels"])
    as_levels(list(levels))
    model = Model(
        from_description(content["family"], custom),
        levels,
        {"gqls": "gqls", "oqls": "oqls"}[content["method"]],
        "loc" in content["free"],
        "scale" in content["free"],
        tuple(content["fixed_shapes"].items()),
        Recording(**content["recording"]),
    )
    loc, scale, status, quantiles = (
        _array(content[name]) for name in ("loc", "scale", "status", "quantiles")
    )
    shapes, frame, n = tuple(map(_array, content["shapes"])), content["frame"], content["n"]
    fits_together = (
        list(model.parameters) == content["free"]
        and len(shapes) == len(model.family.free_shapes)
        and {part.shape for part in (scale, status, *shapes)} == {loc.shape}
        and quantiles.shape == (*loc.shape, len(levels))
        and np.isin(status, [0, *CAUSES]).all()
    )
    if not fits_together:
        raise ValueError("its parts do not belong together")
    return {
        "loc": loc,
        "scale": scale,
        "n": _array(n) if type(n) is not int else SharedSize(n) if loc.shape else n,
        "quantiles": quantiles,
        "_shapes": shapes,
        "_status": status,
        "_model": model,
        "_frame": frame and Frame(**{name: decoded(part) for name, part in frame.items()}),
        "_shares": decoded(content["shares"]),
        **{
            f"_{name}": content[name] and tuple(map(_array, content[name]))
            for name in OPTIONAL_PAIRS
        },
        "_labels": decoded_labels(content["labels"]),
    }


def _array(content: Any) -> Any:
    return np.asarray(decoded(dict(content)))[()]
