"""Diagnostic plots. Each takes an optional Matplotlib ``Axes`` and returns the one it drew on.

They draw from the quantiles that a result already holds, so the sample's size is no matter.
"""

from ._data import density, overlay, pp, qq, residuals
from ._groups import contrast, pooling
from ._shapes import shapes
from ._sheet import diagnostics
from ._tails import return_levels, tail, tail_shape
from ._theory import efficiency, influence, null_distribution

__all__ = [
    "contrast",
    "density",
    "diagnostics",
    "efficiency",
    "influence",
    "null_distribution",
    "overlay",
    "pooling",
    "pp",
    "qq",
    "residuals",
    "return_levels",
    "shapes",
    "tail",
    "tail_shape",
]
