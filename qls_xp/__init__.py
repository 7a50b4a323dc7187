"""Robust fitting and validation of distributions by quantile least squares."""

import importlib as _importlib
import typing as _typing

from qls_backends.runtime.errors import QLSWarning
from qls_backends.runtime.progress import progress
from qls_backends.runtime.threads import get_num_threads, set_num_threads
from qls_backends.sources.scan import scan

from . import _released, families  # noqa: F401
from ._estimate.fit import fit, fit_quantiles
from ._estimate.result import Fit
from ._sample.levels import levels
from ._sample.quantiles import quantiles
from ._sample.screen import screen_outliers
from ._theory.efficiency import choose_levels, efficiency
from ._theory.influence import influence
from ._validate.bootstrap import bootstrap
from ._validate.bootstrap_result import Bootstrap
from ._validate.compare import Comparison, compare
from ._validate.goodness_of_fit import GoodnessOfFit, goodness_of_fit
from ._validate.null import null_distribution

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
