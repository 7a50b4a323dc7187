"""The warnings that both packages give, and the errors that many sources share."""

import sys
import warnings
from types import FrameType


class QLSWarning(UserWarning):
    """A sample could not be fitted, a result needs care, or a slow path is in use."""

    __module__ = "qls_xp"


class ReadingWarning(QLSWarning):
    """Something in a file or a column was left out, rescaled or guessed."""

    __module__ = "qls_xp.warnings"


class SlowPathWarning(QLSWarning):
    """The tuned kernel cannot be used. The result is the same."""

    __module__ = "qls_xp.warnings"


def warn(message: str, category: type[QLSWarning] = ReadingWarning) -> None:
    """Warn at the first caller outside this library."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("qls_xp", "qls_backends")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def data_changed() -> ValueError:
    return ValueError(
        "the data changed between passes: x is read more than once and must hold the same "
        "values each time. Seed what generates it, start a fresh iterator for each pass, and "
        "do not write to it meanwhile"
    )


def empty_sample() -> ValueError:
    return ValueError("x is empty: a sample needs at least one value")


def not_real(dtype: object) -> TypeError:
    return TypeError(f"x must hold real numbers, got {dtype} values; convert them to floats first")
