"""A fitted family as a frozen SciPy distribution. Importing this module loads scipy.stats."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from qls_backends import NUMPY

from ..families._family import ArrayFamily
from .law import LOWER, Member


def as_scipy(family: ArrayFamily, loc: NDArray, scale: NDArray, shapes: list[NDArray]) -> Any:
    frozen = family.scipy_frozen(stats, loc, scale, *shapes)
    if frozen is not None:
        return frozen
    names = ", ".join(["center", "spread", *(shape.name for shape in family.free_shapes)])
    start = family.transform.floor
    return _Wrapper(family, a=start, name=family.name, shapes=names)(loc, scale, *shapes)


class _Wrapper(stats.rv_continuous):  # type: ignore[misc]
    """Our loc and scale are SciPy shapes, since a log family's are not SciPy's loc and scale."""

    def __init__(self, family: ArrayFamily, **options: Any) -> None:
        self.family = family
        super().__init__(**options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {"family": self.family, **super()._updated_ctor_param()}

    def _argcheck(self, center: NDArray, spread: NDArray, *shapes: NDArray) -> NDArray:
        return spread > 0

    def _get_support(self, *parameters: NDArray) -> tuple[NDArray, NDArray]:
        ends = np.zeros_like(parameters[0]), np.ones_like(parameters[0])
        return self._ppf(ends[0], *parameters), self._ppf(ends[1], *parameters)

    def _law(self, center: NDArray, spread: NDArray, *shapes: NDArray) -> Member:
        return Member(center, spread, shapes, self.family, self.family.transform)

    @np.errstate(all="ignore")
    def _ppf(self, u: NDArray, *parameters: NDArray) -> NDArray:
        return self._law(*parameters).tail_quantile(NUMPY, u, LOWER)

    @np.errstate(all="ignore")
    def _cdf(self, x: NDArray, *parameters: NDArray) -> NDArray:
        return self._law(*parameters).tail_probability(NUMPY, x, LOWER)

    @np.errstate(all="ignore")
    def _pdf(self, x: NDArray, *parameters: NDArray) -> NDArray:
        return self._law(*parameters).density(NUMPY, x)
