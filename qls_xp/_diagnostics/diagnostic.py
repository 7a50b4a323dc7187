"""A finding about some samples, as data. Warnings and the command's notes are worded from these."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qls_backends import QLSWarning, Record, warn

from .. import warnings
from .._common.saved import saved_as

CATEGORIES: dict[str, type[QLSWarning]] = {
    re.sub("(?<=.)(?=[A-Z])", "_", name.removesuffix("Warning")).lower(): kind
    for name, kind in vars(warnings).items()
    if name.endswith("Warning")
}
CODES = {kind: code for code, kind in CATEGORIES.items()}


@saved_as("diagnostic")
class Diagnostic(Record):
    """What is wrong with some samples, and the cure.

    ``code`` names the kind. ``cure`` has the arguments for `Sample` that allow for it, if any do.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore"):
    ...     (noticed,) = qls.fit(range(10)).diagnostics
    >>> noticed.code, noticed.category.__name__
    ('shared_ranks', 'SharedRanksWarning')
    """

    code: str
    cure: dict[str, Any]
    _text: str
    _holds: NDArray[np.bool_]  # For each sample.

    def _mapped(self, function: Any, leaf: Any) -> "Diagnostic":
        return self  # It stays on the host.

    @property
    def message(self) -> str:
        count = np.count_nonzero(self._holds)
        size = np.size(self._holds)
        return f"in {count} of {size} samples, {self._text}" if np.ndim(self._holds) else self._text

    @property
    def finding(self) -> str:
        """The message without its cure."""
        return self.message.partition("; ")[0]

    @property
    def samples(self) -> NDArray[np.intp]:
        """The positions of the samples concerned, in a flattened batch."""
        return np.flatnonzero(self._holds)

    @property
    def category(self) -> type[QLSWarning]:
        return CATEGORIES[self.code]

    def __repr__(self) -> str:
        return f"<{self.code}: {self.message}>"


Diagnostics = tuple[Diagnostic, ...]


def diagnose(kind: type[QLSWarning], holds: Any, text: str, **cure: Any) -> Diagnostics:
    """Return a diagnostic if it holds for some sample, and else none."""
    return (Diagnostic(CODES[kind], cure, text, np.asarray(holds)),) if np.any(holds) else ()


def of_samples(diagnostics: Diagnostics, index: tuple[Any, ...]) -> Diagnostics:
    """Return those that concern part of a batch."""
    parts = (d._replace(_holds=d._holds[index]) if d._holds.ndim else d for d in diagnostics)
    return tuple(part for part in parts if np.any(part._holds))


def distinct(diagnostics: Iterable[Diagnostic]) -> Diagnostics:
    return tuple({diagnostic.message: diagnostic for diagnostic in diagnostics}.values())


def emit_warnings(diagnostics: Iterable[Diagnostic]) -> None:
    """Give one warning for each kind."""
    messages: dict[type[QLSWarning], list[str]] = {}
    for diagnostic in distinct(diagnostics):
        messages.setdefault(diagnostic.category, []).append(diagnostic.message)
    for category, texts in messages.items():
        warn(". Also, ".join(texts), category)


def prefixed(diagnostic: Diagnostic, words: str) -> Diagnostic:
    return diagnostic._replace(_text=words + diagnostic._text)
