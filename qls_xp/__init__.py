"""Robust fitting and validation of distributions by quantile least squares."""

import importlib as _importlib
import typing as _typing

from qls_backends import QLSWarning, get_num_threads, progress, set_num_threads

from . import families, warnings
from ._comparison.ranking import compare
from ._comparison.report import report
from ._comparison.report_result import Report
from ._comparison.result import Comparison
from ._data.quantiles import quantiles
from ._data.sample import Sample
from ._data.scan import scan
from ._data.screen import screen_outliers
from ._data.sketch.building import sketch
from ._data.sketch.result import Sketch
from ._diagnostics.diagnostic import Diagnostic
from ._distribution.distribution import Distribution
from ._fit.describe import describe
from ._fit.fit import fit, fit_quantiles
from ._fit.result import Fit
from ._inference.bootstrap import bootstrap
from ._inference.bootstrap_result import Bootstrap
from ._inference.contrast import contrast
from ._inference.contrast_result import Contrast
from ._inference.efficiency import choose_levels, efficiency
from ._inference.goodness_of_fit import goodness_of_fit
from ._inference.goodness_result import GoodnessOfFit
from ._inference.influence import influence
from ._inference.null import null_distribution
from ._loading import load
from ._present.codec import _unpickled  # noqa: F401
from ._qls.levels import levels
from ._regression.regress import regress
from ._regression.result import Regression
from ._splice.result import Splice
from ._splice.splice import splice

__version__ = "0.4.0"

__all__ = [
    "Bootstrap",
    "Comparison",
    "Contrast",
    "Diagnostic",
    "Distribution",
    "Fit",
    "GoodnessOfFit",
    "QLSWarning",
    "Regression",
    "Report",
    "Sample",
    "Sketch",
    "Splice",
    "bootstrap",
    "choose_levels",
    "compare",
    "contrast",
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
    "sketch",
    "splice",
    "warnings",
]


def __getattr__(name: str) -> _typing.Any:
    if name == "plot":  # It needs Matplotlib, so it loads on first use.
        return _importlib.import_module("qls_xp.plot")
    raise AttributeError(f"module 'qls_xp' has no attribute {name!r}")
