"""From what a user passes as ``family`` to a `Family`."""

import difflib
from typing import Any, TypeAlias

from ._counts import Geometric, NBinom, Poisson
from ._family import ArrayFamily, Family
from ._foreign import Foreign, from_scipy, from_subclass, scipy_named
from ._location_scale import Cauchy, Exponential, Gumbel, GumbelMin, Laplace, Levy, Logistic, Normal
from ._shaped import GEV, GH, Gamma, GenPareto, T
from ._standards import GLO, Pearson3, Weibull3
from ._variants import Folded, Log

FamilyLike: TypeAlias = Any  # A name, a `Family`, or a continuous SciPy distribution.

NAMED: dict[str, ArrayFamily] = {
    family.name: family
    for family in (
        *(Normal(), Logistic(), Laplace(), Cauchy(), Gumbel(), Exponential(), Levy()),
        Log(Normal(), "lognormal"),
        Log(Logistic(), "loglogistic"),
        Log(Laplace(), "loglaplace"),
        Log(Cauchy(), "logcauchy"),
        Log(Exponential(), "pareto"),
        Log(GumbelMin(), "weibull"),
        Log(Gumbel(), "frechet"),
        Folded(Normal(), "halfnormal"),
        Folded(Cauchy(), "halfcauchy"),
        *(T(), Gamma(), GEV(), GenPareto(), GH()),
        *(Pearson3(), Log(Pearson3(), "logpearson3"), GLO(), Weibull3()),
        *(Poisson(), NBinom(), Geometric()),
    )
}
COUNTS = ("poisson", "nbinom", "geometric")
# The standards' families are so like the others that they would only blur a ranking.
AUTO = tuple(
    name for name in NAMED if name not in (*COUNTS, "pearson3", "logpearson3", "glo", "weibull3")
)
# Names from elsewhere that are too far from ours for a spelling check to find.
OTHER_NAMES = {"gaussian": "normal", "student_t": "t", "gpd": "genpareto", "geom": "geometric"}


def as_family(family: FamilyLike) -> ArrayFamily:
    """Return the family that a name, a class, an object or a SciPy distribution means."""
    if isinstance(family, Foreign) and family.state:
        return family.frozen()
    if isinstance(family, ArrayFamily):
        return family
    if isinstance(family, type) and issubclass(family, Family):
        return as_family(family())
    if isinstance(family, Family):
        return from_subclass(family)
    if isinstance(family, str):
        if named := NAMED.get(family.lower()) or scipy_named(family.lower()):
            return named
        near = difflib.get_close_matches(family.lower(), [*NAMED, *OTHER_NAMES], n=1, cutoff=0.5)
        hint = f"did you mean {OTHER_NAMES.get(near[0], near[0])!r}? " if near else ""
        raise ValueError(
            f"unknown family {family!r}: {hint}The names are {', '.join(NAMED)}, and SciPy's"
        )
    if named := from_scipy(family):
        return named
    cure = "; for a quantile function use qls.families.custom" if callable(family) else ""
    raise TypeError(
        "family must be a name, an object from qls.families or a continuous SciPy "
        f"distribution, got {family!r}{cure}"
    )
