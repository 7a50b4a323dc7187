"""A fitted family as a frozen SciPy distribution. Importing this module loads scipy.stats."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from qls_backends import NUMPY

from ._family import Law
from ._variants import to_data_scale, to_model_scale


def as_scipy(family: Law, loc: NDArray, scale: NDArray, shapes: list[NDArray]) -> Any:
    own = family.scipy_frozen(stats, loc, scale, *shapes)
    if own is not None:
        return own
    names = ["center", "spread", *(shape.name for shape in family.free_shapes)]
    start = -np.inf if family.fitted_to == "x" else 0.0
    return _Wrapper(family, a=start, name=family.name, shapes=", ".join(names))(loc, scale, *shapes)


class _Wrapper(stats.rv_continuous):  # type: ignore[misc]
    """Our loc and scale are SciPy shapes, since a log family's are not SciPy's loc and scale."""

    def __init__(self, family: Law, **options: Any) -> None:
        self.family = family
        super().__init__(**options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {"family": self.family, **super()._updated_ctor_param()}

    def _argcheck(self, center: NDArray, spread: NDArray, *shapes: NDArray) -> NDArray:
        return spread > 0

    def _ppf(self, u: NDArray, center: NDArray, spread: NDArray, *shapes: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            z = self.family.quantile(NUMPY, u, *shapes)
            return to_data_scale(NUMPY, self.family, center + spread * z)

    def _cdf(self, x: NDArray, center: NDArray, spread: NDArray, *shapes: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            z = (to_model_scale(NUMPY, self.family, x) - center) / spread
            return self.family.probability(NUMPY, z, *shapes)

    def _pdf(self, x: NDArray, center: NDArray, spread: NDArray, *shapes: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            z = (to_model_scale(NUMPY, self.family, x) - center) / spread
            density = self.family.density_at(NUMPY, z, *shapes) / spread
            return (
                np.where(density > 0, density / x, 0.0)
                if self.family.fitted_to == "log"
                else density
            )
