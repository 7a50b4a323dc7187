"""All that is known of a sample once it has been read."""

from typing import NamedTuple, TypeVar

from qls_backends import (
    Array,
    ArrayLibrary,
    Axis,
    Deferred,
    Dims,
    Keys,
    Labels,
    Sizes,
    library_of,
    map_arrays,
)

from .._common.checks import NanPolicy, Strategy
from .._diagnostics.diagnostic import Diagnostics
from .._diagnostics.ties import Probes
from .._distribution.wrappers import WithMass, Wrapper
from .._qls.levels import Levels
from .sampling_design import SamplingDesign, columns

Result = TypeVar("Result")

NAN_POLICIES = ("propagate", "omit", "raise")


class Layout(NamedTuple):
    """Where the samples lie in ``x``, and what to do about missing values."""

    axis: Axis = 0
    dim: Dims = None
    by: Keys = None
    nan_policy: NanPolicy = "propagate"
    strategy: Strategy = "auto"


class QuantileRequest(NamedTuple):
    levels: Levels
    given: Levels | None = None  # Those that the user chose, which may not be moved.
    probes: str | None = None  # For ties that would mislead a "fit", or a "test".
    thorough: bool = False  # Whether to find the extremes, and look for dependence and piles.
    windows: bool = False  # Of the ranks that a resample could choose.
    extremes: bool = False  # Without the rest of what is thorough.
    counts_next: bool = False  # Whether outliers will then be counted.
    probed: Levels | None = None  # If only some of the levels are to be examined for ties.


class Summary(NamedTuple):
    """Quantiles of each sample, on the last axis, which are NaN where ``status`` is not OK."""

    lib: ArrayLibrary
    home: ArrayLibrary
    levels: Levels
    y: Array
    n: Sizes
    status: Array
    sampling: SamplingDesign
    labels: Labels | None = None
    diagnostics: Diagnostics = ()
    total: Sizes = None  # The sum of the sampling weights.
    mass: WithMass | None = None
    recorded: tuple[Wrapper, ...] = ()  # What makes a law into that of the recorded values.
    extremes: Array = None
    probes: Probes | None = None
    windows: Array = None

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.status.shape)

    @property
    def simulator(self) -> ArrayLibrary:
        """Where replicates are drawn, unless a generator decides."""
        return self.lib if self.home.defers_to_numpy else self.home

    def at(self, levels: Levels) -> tuple[Array, SamplingDesign]:
        if levels is self.levels:
            return self.y, self.sampling
        y = columns(self.lib, self.y, self.levels, levels)
        return y, self.sampling.at(self.lib, self.levels, levels)

    def to_input_device(self, result: Result) -> Result:
        """Move a result to where the data are, if it was worked out elsewhere.

        What is deferred is left so, and must go there by itself.
        """
        if self.home is self.lib:
            return result
        leaves: list[Array] = []
        map_arrays(leaves.append, result, Deferred)
        ready = [leaf for leaf in leaves if not isinstance(leaf, Deferred)]
        moved = iter(self.home.from_host([library_of(leaf).to_host(leaf) for leaf in ready]))
        return map_arrays(
            lambda leaf: leaf if isinstance(leaf, Deferred) else next(moved), result, Deferred
        )
