"""Families beyond those that have a name."""

from ._family import Family
from ._makers import custom, folded, log, student_t

__all__ = ["Family", "custom", "folded", "log", "student_t"]
