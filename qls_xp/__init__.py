"""Robust fitting and validation of distributions by quantile least squares."""

import importlib as _importlib
import typing as _typing

from qls_backends import QLSWarning, get_num_threads, progress, set_num_threads

from . import _released, families  # noqa: F401
from ._estimate.fit import fit, fit_quantiles
from ._estimate.result import Fit, load
from ._sample.levels import levels
from ._sample.quantiles import quantiles
from ._sample.sample import Sample
from ._sample.scan import scan
from ._sample.screen import screen_outliers
from ._theory.efficiency import choose_levels, efficiency
from ._theory.influence import influence
from ._validate.bootstrap import bootstrap
from ._validate.bootstrap_result import Bootstrap
from ._validate.compare import compare
from ._validate.comparison import Comparison
from ._validate.goodness_of_fit import goodness_of_fit
from ._validate.goodness_result import GoodnessOfFit
from ._validate.null import null_distribution

__version__ = "0.2.0"

__all__ = [
    "Bootstrap",
    "Comparison",
    "Fit",
    "GoodnessOfFit",
    "QLSWarning",
    "Sample",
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
    "load",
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
