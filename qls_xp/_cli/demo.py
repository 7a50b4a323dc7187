"""The command ``demo``."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import qls_xp as qls

from .._present.document import Table, as_text

LOC = 10.0
SCALE = 2.0
OUTLIER_EVERY = 100


def demo(n: int, seed: int | None) -> int:
    """Time a fit beside its rivals, on normal values with gross outliers."""
    if n < 1000:
        raise ValueError(f"the demo needs -n of at least 1000, got {n}")
    print(f"Drawing {n:,} normal values, and replacing 1% by gross outliers...\n", flush=True)
    rng = np.random.default_rng(seed)
    x = rng.normal(LOC, SCALE, n)
    x[::OUTLIER_EVERY] = rng.normal(1000, 3000, len(x[::OUTLIER_EVERY]))
    qls.fit(x[:1000])  # So that loading SciPy is not timed.

    def robust() -> tuple[Any, Any]:
        fit = qls.fit(x, "normal")
        return fit.loc, fit.scale

    rows = [("", "location", "scale", "time"), ("truth", f"{LOC:.3f}", f"{SCALE:.3f}", "")]
    rows += [
        _timed("qls.fit", robust),
        _timed("mean, standard deviation", lambda: (x.mean(), x.std())),
    ]
    print(as_text([[Table(rows)]]))
    return 0


def _timed(name: str, estimate: Callable[[], tuple[Any, Any]]) -> tuple[str, str, str, str]:
    start = time.perf_counter()
    loc, scale = estimate()
    milliseconds = 1000 * (time.perf_counter() - start)
    return (
        name,
        f"{loc:.3f}",
        f"{scale:.3f}",
        f"{milliseconds:.{0 if milliseconds > 100 else 2}f} ms",
    )
