"""The result of `splice`."""

from dataclasses import field
from functools import partial
from typing import NamedTuple

from qls_backends import (
    NUMPY,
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
from .._distribution.distribution import Distribution, Pooling, Stage, credibility_in
from .._distribution.lattice import Lattice
from .._distribution.law import Law
from .._distribution.measures import valid_level
from .._distribution.wrappers import Capped, Holed, Truncated, Wrapper, prepared, wrapped
from .._present.batch import shape_of
from .._present.document import Document, Table, line
from .._present.text import show
from .knots import Knots
from .ladder import Ladder
from .law import Parts, drawn_law, law_of, quantile_ends
from .tails import Tails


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
    _knots: Knots
    _omitted: Array  # Whether the low suspects are left out, and the high ones, on a last axis.
    _bins: tuple[Array, Array, Array] | None = None  # As in `Parts`, if the values were binned.
    _pooling: Pooling | None = None
    _may_be_whole: bool = field(default=False, metadata=STATIC)

    @property
    def diagnostics(self) -> Diagnostics:
        return causes(library_of(self._status), self._status) + self._diagnostics

    @property
    def credibility(self) -> Array:
        """With ``pool=True``, the weight of each group's own data in its upper tail's shape."""
        return credibility_in(self, self._pooling)

    def ppf_interval(self, p: Data, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return an interval for `ppf`: from order statistics, and further out from the tail."""
        deviations = self._covariance.deviations(tail_of(confidence_level))
        return self._ends(
            _interval, p, deviations, law_of=lambda lib: (parts_of(self, lib), self._wrappers(lib))
        )

    def _document(self) -> Document:
        """Return the two tails' parameters, and remarks on how to read them."""
        if not hasattr(self._anchor, "dtype") or library_of(self._anchor).is_traced(self._anchor):
            return [[line(f"splice, n = {show(self.n)}")]]
        if shape_of(self):
            return super()._document()
        rows: list[tuple[str, ...]] = [("tail", "threshold", "scale", "shape")]
        remarks = []
        is_closed = to_device(self._knots.is_closed, NUMPY)[:, 0]
        for side, (name, tail) in enumerate((("lower", self.lower), ("upper", self.upper))):
            rows.append((name, *(show(part, 4) for part in tail)))
            if is_closed[side]:
                remarks.append(
                    f"the {name} side ends at {show(self.ppf(side))}, as the sample does"
                )
            elif not side and self._tails.is_log[0, 0]:
                remarks.append("the lower tail's scale and shape are those of log x")
        for side, name in enumerate(("low", "high")):
            if suspects := int(self.n_suspect[side]):
                fate = "left out" if self._omitted[side] else "kept"
                remarks.append(f"{name} values beyond a gap: {suspects:,}, {fate}")
        return [[line(f"{self._title()}, n = {show(self.n)}"), Table(rows), *map(line, remarks)]]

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
        } | ({"credibility": self.credibility} if self._pooling else {})

    def _wrappers(
        self, lib: ArrayLibrary, stage: Stage = Stage.MODELLED, normals: Array = None
    ) -> list[Wrapper]:
        """The sample is that of the truncated law, so the limits have only to hold its tails in."""
        wrappers: list[Wrapper] = []
        if self._may_be_whole:
            wrappers.append(Lattice(to_device(self._knots.is_whole, lib)[..., 0, :]))
        for part in stage.among(self._recording):
            if not isinstance(part, Holed):
                wrappers.append(
                    Capped(part.low, part.high) if isinstance(part, Truncated) else part
                )
        return prepared(lib, wrappers, normals)

    def _law(self, lib: ArrayLibrary, stage: Stage = Stage.MODELLED, normals: Array = None) -> Law:
        wrappers = self._wrappers(lib, stage, normals)
        if normals is None:
            return wrapped(lib.call(bind(law_of, lib), parts_of(self, lib)), wrappers)
        normals = normals * (self._covariance.deviations(0.025) / INDEPENDENT.deviations(0.025))
        return wrapped(lib.call(bind(drawn_law, lib), parts_of(self, lib), normals), wrappers)


def parts_of(splice: Splice, lib: ArrayLibrary) -> Parts:
    """Return all that formulas need of a splice, in a library's working precision."""
    stored = Parts(splice._ladder, splice._tails, splice._knots, splice._bins)
    ladder, tails, knots, bins, _ = map_arrays(partial(to_device, target=lib), stored)
    rung = lib.xp.astype(tails.rung, lib.index_dtype)
    tails = tails._replace(rung=rung, is_log=tails.is_log > 0, has_gap=tails.has_gap > 0)
    knots = knots._replace(is_closed=knots.is_closed > 0, is_whole=knots.is_whole > 0)
    return Parts(
        ladder, tails, knots, bins, splice._pooling and to_device(splice._pooling.errors, lib)
    )


def _interval(
    lib: ArrayLibrary, operands: tuple[Parts, list[Wrapper]], p: Array, deviations: Array
) -> Array:
    parts, wrappers = operands
    law = wrapped(law_of(lib, parts), wrappers)
    of_base = partial(quantile_ends, lib, parts, deviations)
    return lib.xp.stack(law.interval(lib, valid_level(lib, p), of_base, deviations))


def sides_omitted(splice: Splice) -> Array:
    """Return whether the suspects were left out, with a last axis for the two sides."""
    return splice._omitted


def stored_parts(splice: Splice) -> Parts:
    """Return the parts as a splice holds them, in its own library, and without pooled errors."""
    return Parts(splice._ladder, splice._tails, splice._knots, splice._bins)
