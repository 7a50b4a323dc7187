"""Robust fitting and validation of distributions by quantile least squares."""

import importlib as _importlib
import typing as _typing

from qls_backends import QLSWarning, get_num_threads, progress, set_num_threads

from . import families, warnings
from ._common.levels import levels
from ._comparison.ranking import compare
from ._comparison.report import report
from ._comparison.report_result import Report
from ._comparison.result import Comparison
from ._diagnostics.diagnostic import Diagnostic
from ._distribution.distribution import Distribution
from ._estimation.describe import describe
from ._estimation.fit import fit, fit_quantiles
from ._estimation.result import Fit
from ._estimation.splice import splice
from ._estimation.splice_result import Splice
from ._export.codec import _unpickled  # noqa: F401
from ._inference.bootstrap import bootstrap
from ._inference.bootstrap_result import Bootstrap
from ._inference.efficiency import choose_levels, efficiency
from ._inference.goodness_of_fit import goodness_of_fit
from ._inference.goodness_result import GoodnessOfFit
from ._inference.influence import influence
from ._inference.null import null_distribution
from ._loading import load
from ._observation.quantiles import quantiles
from ._observation.sample import Sample
from ._observation.scan import scan
from ._observation.screen import screen_outliers
from ._regression.regress import regress
from ._regression.result import Regression

__version__ = "0.3.0"

__all__ = [
    "Bootstrap",
    "Comparison",
    "Diagnostic",
    "Distribution",
    "Fit",
    "GoodnessOfFit",
    "QLSWarning",
    "Regression",
    "Report",
    "Sample",
    "Splice",
    "bootstrap",
    "choose_levels",
    "compare",
    "describe",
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
    "regress",
    "report",
    "scan",
    "screen_outliers",
    "set_num_threads",
    "splice",
    "warnings",
]


def __getattr__(name: str) -> _typing.Any:
    if name == "plot":  # It needs Matplotlib, so it loads on first use.
        return _importlib.import_module("qls_xp.plot")
    raise AttributeError(f"module 'qls_xp' has no attribute {name!r}")
