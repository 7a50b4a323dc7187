"""Diagnostic plots. Each takes an optional Matplotlib ``Axes`` and returns the one it drew on.

They draw from the quantiles that a result already holds, so the sample's size is no matter.
"""

from ._data import density, pp, qq, residuals
from ._theory import efficiency, influence, null_distribution

__all__ = ["density", "efficiency", "influence", "null_distribution", "pp", "qq", "residuals"]
