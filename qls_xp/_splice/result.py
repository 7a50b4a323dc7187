"""The result of `splice`."""

from dataclasses import field
from functools import partial
from typing import NamedTuple

from qls_backends import (
    STATIC,
    Array,
    ArrayLibrary,
    Data,
    Sizes,
    bind,
    library_of,
    map_arrays,
    plain,
    to_device,
)

from .._common.interval import ConfidenceInterval, tail_of
from .._common.saved import saved_as
from .._data.covariance.ecdf import INDEPENDENT, EcdfCovariance
from .._diagnostics.diagnostic import Diagnostics
from .._diagnostics.status import causes
from .._distribution.distribution import Distribution, Stage
from .._distribution.law import Law
from .._distribution.measures import valid_level
from .._distribution.wrappers import Capped, Holed, Truncated, Wrapper, prepared, wrapped
from .._present.text import show, table
from .joining import quantile_ends, spliced
from .ladder import Ladder
from .tails import Tails

Parts = tuple[Ladder, Tails, list[Wrapper]]


@saved_as("tail")
class Tail(NamedTuple):
    """Beyond ``threshold``, the distance from it is generalised Pareto. A positive shape is heavy.

    If every value is positive, the lower tail's scale and shape are those of log x.
    """

    threshold: Array
    scale: Array
    shape: Array


@saved_as("splice", covariance="noise")
class Splice(Distribution):
    """A sample's own quantiles, with a fitted tail at each end; or a batch of such.

    ``n_suspect`` counts the low and the high values that lie beyond a gap.

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> print(f"{qls.splice(x).upper.threshold:.0f}")
    3
    """

    lower: Tail
    upper: Tail
    n: Sizes
    n_suspect: tuple[Array, Array]
    _ladder: Ladder
    _tails: Tails
    _status: Array
    _covariance: EcdfCovariance
    _recording: tuple[Wrapper, ...]
    _omits: bool = field(metadata=STATIC)

    @property
    def diagnostics(self) -> Diagnostics:
        return causes(library_of(self._status), self._status) + self._diagnostics

    def ppf_interval(self, p: Data, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return an interval for `ppf`: from order statistics, and further out from the tail."""
        deviations = self._covariance.deviations(tail_of(confidence_level))
        return self._ends(_interval, p, deviations, law_of=self._parts)

    def __repr__(self) -> str:
        if not hasattr(self._anchor, "dtype") or library_of(self._anchor).is_traced(self._anchor):
            return f"splice, n = {show(self.n)}"
        if self._shape():
            return self._as_table()
        rows: list[tuple[str, ...]] = [("tail", "threshold", "scale", "shape")]
        rows += [
            (name, *(show(part, 4) for part in getattr(self, name))) for name in ("lower", "upper")
        ]
        lines = [f"{self._title()}, n = {show(self.n)}", table(rows)]
        if self._tails.is_log[0, 0]:
            lines.append("the lower tail's scale and shape are those of log x")
        if any(map(int, self.n_suspect)):
            counts = "{:,} low and {:,} high values".format(*map(int, self.n_suspect))
            lines.append(
                f"{counts} lie beyond a gap, and are {'set aside' if self._omits else 'kept'}"
            )
        return "\n".join(lines)

    @property
    def _anchor(self) -> Array:
        return self.upper.threshold

    def _title(self) -> str:
        unit = self._labels and self._labels.unit
        return "splice of the sample's quantiles and two Pareto tails" + (
            f", in {plain(str(unit))}" if unit else ""
        )

    def _columns(self) -> dict[str, Array]:
        sides = (("lower", self.lower), ("upper", self.upper))
        tails = {f"{side}_{name}": v for side, tail in sides for name, v in tail._asdict().items()}
        return {
            "n": self.n,
            **tails,
            "low_suspect": self.n_suspect[0],
            "high_suspect": self.n_suspect[1],
        }

    def _parts(
        self, lib: ArrayLibrary, stage: Stage = Stage.MODELLED, normals: Array = None
    ) -> Parts:
        """The sample is that of the truncated law, so the limits have only to hold its tails in."""
        wrappers = [
            Capped(part.low, part.high) if isinstance(part, Truncated) else part
            for part in stage.among(self._recording)
            if not isinstance(part, Holed)
        ]
        ladder, tails = map_arrays(partial(to_device, target=lib), (self._ladder, self._tails))
        rung = lib.xp.astype(tails.rung, lib.index_dtype)
        tails = tails._replace(rung=rung, is_log=tails.is_log > 0, has_gap=tails.has_gap > 0)
        return ladder, tails, prepared(lib, wrappers, normals)

    def _law(self, lib: ArrayLibrary, stage: Stage = Stage.MODELLED, normals: Array = None) -> Law:
        ladder, tails, wrappers = self._parts(lib, stage, normals)
        if normals is not None:
            normals = normals * (self._covariance.deviations(0.025) / INDEPENDENT.deviations(0.025))
        return wrapped(lib.call(bind(spliced, lib), ladder, tails, normals), wrappers)


def _interval(lib: ArrayLibrary, parts: Parts, p: Array, deviations: Array) -> Array:
    ladder, tails, wrappers = parts
    law = wrapped(spliced(lib, ladder, tails), wrappers)
    of_base = partial(quantile_ends, lib, ladder, tails, deviations)
    return lib.xp.stack(law.interval(lib, valid_level(lib, p), of_base, deviations))
