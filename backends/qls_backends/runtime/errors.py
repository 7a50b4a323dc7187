"""The warning that both packages give, and the error for data that will not hold still."""

import sys
import warnings
from types import FrameType


class QLSWarning(UserWarning):
    """A sample could not be fitted, a result needs care, or a slow path is in use."""

    __module__ = "qls_xp"


def warn(message: str) -> None:
    """Warn at the first caller outside this library."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("qls_xp", "qls_backends")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, QLSWarning, stacklevel=level)


def data_changed() -> ValueError:
    return ValueError(
        "the data changed between passes: x is read more than once and must hold the same "
        "values each time. Seed what generates it, start a fresh iterator for each pass, and "
        "do not write to it meanwhile"
    )
