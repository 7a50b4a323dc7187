"""Opens the pickles of version 0.1.0, which name private modules that have moved since."""

import sys

from ._common import interval
from ._estimate import model, result
from ._sample import levels, screen
from ._validate import bootstrap_result, compare, goodness_of_fit

MOVED = {
    "_bootstrap_result": bootstrap_result,
    "_compare": compare,
    "_fit_result": result,
    "_goodness_of_fit": goodness_of_fit,
    "_interval": interval,
    "_levels": levels,
    "_model": model,
    "_screen": screen,
}

sys.modules.update({f"qls_xp.{old}": module for old, module in MOVED.items()})
