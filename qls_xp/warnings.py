"""A subclass of `QLSWarning` for each kind of diagnostic, to filter them by.

A diagnostic's ``code`` is the name of its class: ``"shared_ranks"`` for `SharedRanksWarning`.
"""

from qls_backends import QLSWarning
from qls_backends import ReadingWarning as ReadingWarning
from qls_backends import SlowPathWarning as SlowPathWarning


class FailedWarning(QLSWarning):
    """A sample could not be fitted, so its result is NaN."""


class MissingWarning(FailedWarning):
    """The data hold NaN or null."""


class EmptyWarning(FailedWarning):
    """No value is left to fit."""


class InfiniteWarning(FailedWarning):
    """A selected quantile is not finite."""


class NotPositiveWarning(FailedWarning):
    """A log family met a quantile that is not positive."""


class ConstantWarning(FailedWarning):
    """Too few of the selected quantiles differ."""


class BadScaleWarning(FailedWarning):
    """The scale came out as no positive finite number."""


class DivergedWarning(FailedWarning):
    """A search did not converge."""


class FewBinsWarning(FailedWarning):
    """Too few bins are occupied."""


class CensoredWarning(FailedWarning):
    """A level lies among the censored values."""


class BoundaryWarning(QLSWarning):
    """A shape is on the boundary of its range."""


class SharedRanksWarning(QLSWarning):
    """The sample is too small for so many levels."""


class LogLocationWarning(QLSWarning):
    """``loc=0`` fixed the location of log x, against the data."""


class ManyOutliersWarning(QLSWarning):
    """The levels lie within the outliers."""


class RoundedWarning(QLSWarning):
    """The values are rounded, or tied, enough to mislead."""


class PileWarning(QLSWarning):
    """Many values are tied at one."""


class DependenceWarning(QLSWarning):
    """Neighbouring values are alike."""


class WanderingWarning(QLSWarning):
    """The values drift, and may have no one distribution."""


class AbruptStartWarning(QLSWarning):
    """The values may be truncated."""


class FewWeightsWarning(QLSWarning):
    """A few weights carry the sample."""


class ShortBlocksWarning(QLSWarning):
    """The blocks are too short to allow for any dependence."""


class SupportWarning(QLSWarning):
    """The data reach beyond the fitted distribution's range."""


class ImpossibleWarning(QLSWarning):
    """A tested quantile is impossible for the family."""


class UntestableWarning(QLSWarning):
    """Nothing is left to test the fit with."""


class FailedReplicatesWarning(QLSWarning):
    """Some replicates could not be fitted."""


class PrecisionWarning(QLSWarning):
    """A result is less precise than it looks."""


class NoMeanWarning(QLSWarning):
    """A mean does not exist, and is given as infinite."""


class GapWarning(QLSWarning):
    """Some values lie beyond a gap, and may be errors."""


class UnseenTailWarning(QLSWarning):
    """A tail is extrapolated from inside a cap."""


class FlagsWarning(QLSWarning):
    """Limits look like flags of censoring."""


class LeverageWarning(QLSWarning):
    """One row of the covariates decides a coefficient."""


class WeakShapeWarning(QLSWarning):
    """The data barely determine a shape, on which the far quantiles depend."""


class CoarseSketchWarning(QLSWarning):
    """One cell of a sketch holds too many of the values."""


class FewGroupsWarning(QLSWarning):
    """There are too few groups to pool."""


class UnlikeGroupWarning(QLSWarning):
    """A group is unlike the rest, and is not pooled with them."""
