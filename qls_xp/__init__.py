"""Robust fitting and validation of distributions by quantile least squares."""

import importlib as _importlib
import typing as _typing

from qls_backends.errors import QLSWarning
from qls_backends.progress import progress
from qls_backends.readers.scan import scan
from qls_backends.threads import get_num_threads, set_num_threads

from . import families
from ._bootstrap import bootstrap
from ._bootstrap_result import Bootstrap
from ._compare import Comparison, compare
from ._efficiency import choose_levels, efficiency
from ._fit import fit, fit_quantiles
from ._fit_result import Fit
from ._goodness_of_fit import GoodnessOfFit, goodness_of_fit
from ._influence import influence
from ._levels import levels
from ._null import null_distribution
from ._quantiles import quantiles
from ._screen import screen_outliers

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "Comparison",
    "Fit",
    "GoodnessOfFit",
    "QLSWarning",
    "bootstrap",
    "choose_levels",
    "compare",
    "efficiency",
    "families",
    "fit",
    "fit_quantiles",
    "get_num_threads",
    "goodness_of_fit",
    "influence",
    "levels",
    "null_distribution",
    "progress",
    "quantiles",
    "scan",
    "screen_outliers",
    "set_num_threads",
]


def __getattr__(name: str) -> _typing.Any:
    if name == "plot":  # It needs Matplotlib, so it loads on first use.
        return _importlib.import_module("qls_xp.plot")
    raise AttributeError(f"module 'qls_xp' has no attribute {name!r}")
