"""Robust fitting and validation of distributions by quantile least squares."""

from qls_backends.errors import QLSWarning
from qls_backends.threads import get_num_threads, set_num_threads

from . import families
from ._fit import fit, fit_quantiles
from ._fit_result import Fit
from ._levels import levels
from ._quantiles import quantiles
