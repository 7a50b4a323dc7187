"""Opens the pickles of version 0.1.0, which name private modules that have moved since.

Fields that were added since have defaults, so only a renamed one needs migrating.
"""

import sys
from typing import Any

from ._common import interval
from ._estimate import model, result
from ._sample import levels, screen
from ._validate import bootstrap_result, comparison, goodness_result
from ._validate.null import Null

MOVED = {
    "_bootstrap_result": bootstrap_result,
    "_compare": comparison,
    "_fit_result": result,
    "_goodness_of_fit": goodness_result,
    "_interval": interval,
    "_levels": levels,
    "_model": model,
    "_screen": screen,
}

sys.modules.update({f"qls_xp.{old}": module for old, module in MOVED.items()})


def _restore_test(test: Any, state: dict[str, Any]) -> None:
    if "null_distribution" in state:
        replicates = state.pop("null_distribution")
        state["_null"] = None if replicates is None else Null(replicates)
    vars(test).update(state)


goodness_result.GoodnessOfFit.__setstate__ = _restore_test  # type: ignore[method-assign,assignment]
