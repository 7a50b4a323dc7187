"""Opens what earlier versions stored: JSON format 1, and pickles that name classes since moved."""

import sys
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qls_backends import NUMPY, Array, Labels, SharedSize, Sizes, bind, library_of, to_device

from ._common.interval import ConfidenceInterval
from ._common.saved import UPGRADES
from ._comparison.report_result import Report
from ._comparison.result import Comparison
from ._comparison.row import ComparisonRow
from ._data.covariance.ecdf import INDEPENDENT, Blocked, Measured
from ._data.sample import Limits, Sample
from ._data.sampling_design import Edges, QuantileKind, SamplingDesign
from ._data.screen import OutlierScreen
from ._distribution.wrappers import Holed, Restricted, Truncated, WithMass
from ._fit.result import Fit
from ._inference.bootstrap_result import Bootstrap
from ._inference.goodness_result import GoodnessOfFit
from ._present.codec import levels_from
from ._present.json_files import decoded
from ._qls.levels import Levels
from ._qls.model import Model
from ._qls.statistics import Null
from ._splice.knots import knots_of
from ._splice.result import Splice
from ._splice.tails import Tails
from .families._family import ArrayFamily
from .families._saved import from_description

MODULES = (
    "_bootstrap_result _compare _fit_result _goodness_of_fit _interval _levels _model _screen "
    "_estimate _estimate.model _estimate.result _sample _sample.frame _sample.levels "
    "_sample.sample _sample.screen _validate _validate.bootstrap_result _validate.comparison "
    "_validate.goodness_result _validate.null"
)


class Recording:
    binned = has_spread = hole = False
    blocks = 0


class OldFrame(NamedTuple):
    """The limits are on the model's scale."""

    n: Sizes
    p: Array
    lead: Array
    spread: Array
    low: Array
    high: Array
    under_hole: Array


def _migrated(state: dict[str, Any], recording: Recording) -> dict[str, Any]:
    """Return a fit's fields as they are now."""
    old = state.pop("_frame", None)
    mass = state.get("_mass")
    transform = state["_model"].family.transform
    if old is None:
        return state
    lib = library_of(old.n)
    truncation: tuple[Restricted, ...] = ()
    if old.low is not None:
        truncation = (
            Holed(old.low, old.high, old.under_hole)
            if recording.hole
            else Truncated(old.low, old.high),
        )
    covariance = (
        INDEPENDENT
        if old.spread is None
        else (Blocked if recording.blocks else Measured)(old.spread)
    )
    frame = SamplingDesign(
        old.n,
        old.p,
        old.lead,
        covariance,
        truncation,
        Edges() if recording.binned else QuantileKind(),
    )
    if mass:
        value, share = (lib.work(part)[..., None] for part in mass)
        mass = WithMass(value, share, (1 - share) * lib.xp.sqrt(share / old.n[..., None]))
    limits = [
        part.mapped(lambda end: transform.inverse(lib, end)) for part in truncation if not mass
    ]
    return state | {
        "_sampling": frame,
        "_mass": mass,
        "_recording": (mass,) if mass else tuple(limits),
    }


def _restore_fit(fit: Fit, state: dict[str, Any]) -> None:
    vars(fit).update(_migrated(state, getattr(state["_model"], "recording", Recording())))


def _restore_test(test: GoodnessOfFit, state: dict[str, Any]) -> None:
    if "null_distribution" in state:
        replicates = state.pop("null_distribution")
        state["_null"] = None if replicates is None else Null(replicates)
    vars(test).update(state)


def fit_of_format_1(content: dict[str, Any], custom: ArrayFamily | None) -> Fit:
    """Return the fit that a file of format 1 holds."""

    def array(part: Any) -> Array:
        return np.asarray(decoded(dict(part)))[()]

    family = from_description(content["family"], custom)
    free = content["free"]
    levels = levels_from(tuple(content["levels"]))
    shapes = tuple(content["fixed_shapes"].items())
    model = Model(family, levels, content["method"], "loc" in free, "scale" in free, shapes)
    n = content["n"]
    frame = content["frame"]
    labels = content["labels"]
    recording = Recording()
    vars(recording).update(content["recording"])
    if labels:
        coordinates: Any = {
            name: (tuple(dims), decoded(v)) for name, (dims, v) in labels["coordinates"].items()
        }
        labels = Labels(tuple(labels["dims"]), coordinates, tuple(labels["keys"]), labels["unit"])
    state = {name: array(content[name]) for name in ("loc", "scale", "quantiles")}
    state |= {
        f"_{name}": content[name] and tuple(map(array, content[name]))
        for name in ("outliers", "mass")
    }
    state |= {
        "n": array(n) if type(n) is not int else SharedSize(n) if state["loc"].shape else n,
        "_shapes": tuple(map(array, content["shapes"])),
        "_status": array(content["status"]),
        "_model": model,
        "_frame": frame and OldFrame(**{name: decoded(part) for name, part in frame.items()}),
        "_shares": decoded(content["shares"]),
        "_labels": labels,
    }
    return Fit(**_migrated(state, recording))


_moved = types.ModuleType("qls_xp._moved")
_KINDS = (
    *(Bootstrap, Comparison, ComparisonRow, ConfidenceInterval, Fit, GoodnessOfFit, Labels),
    *(Levels, Limits, Model, Null, OutlierScreen, Recording, Sample),
)
vars(_moved).update({kind.__name__: kind for kind in _KINDS}, Frame=OldFrame, __path__=[])
sys.modules.update({f"qls_xp.{name}": _moved for name in MODULES.split()})
sys.modules["qls_backends.sources.labels"] = _moved
Fit.__setstate__ = _restore_fit  # type: ignore[attr-defined]
GoodnessOfFit.__setstate__ = _restore_test  # type: ignore[attr-defined]


def _upgraded_tails(fields: dict[str, Any], stored: Callable[[str], Any]) -> dict[str, Any]:
    """Format 2 had no taper. The splice fills in the threshold's depth."""
    zeros = np.zeros_like(to_device(fields["shape"], NUMPY))
    return {"start": zeros, "reach": zeros, "taper": zeros} | fields


def _upgraded_splice(fields: dict[str, Any], stored: Callable[[str], Any]) -> dict[str, Any]:
    """In format 2 the rungs of the ladder were the only knots, and none was counted."""
    if "_knots" in fields:
        return fields
    lib = library_of(fields["_ladder"].y)
    ladder = fields["_ladder"]
    tails = fields["_tails"]
    with lib.scope():
        zeros = lib.xp.zeros_like(tails.shape)
        tails = tails._replace(start=ladder.at(lib, tails.rung).depth, reach=zeros, taper=zeros)
        knots = lib.call(
            bind(knots_of, lib), ladder, tails, ladder, None, None, zeros[..., 0, 0], zeros > 0
        )
        omitted = (zeros[..., 0] == 0) & bool(stored("omits"))
    return fields | {"_tails": tails, "_knots": knots, "_omitted": omitted}


def _upgraded_report(fields: dict[str, Any], stored: Callable[[str], Any]) -> dict[str, Any]:
    """In format 2 a report left all suspects out, and was wholly a splice or the families."""
    if "_families_from" in fields:
        return fields
    is_spliced = to_device(stored("is_spliced"), NUMPY)
    return fields | {
        "_omitted": fields["_spliced"],
        "_families_from": np.where(is_spliced, np.inf, -np.inf)[()],
    }


UPGRADES.update({Tails: _upgraded_tails, Splice: _upgraded_splice, Report: _upgraded_report})
