"""A confidence interval."""

from typing import NamedTuple

from qls_backends import Array


class ConfidenceInterval(NamedTuple):
    low: Array
    high: Array
