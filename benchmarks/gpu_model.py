"""Estimates a GPU's time from what the stand-in for its driver counted. Nothing is measured."""

import functools
import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

LAUNCH = 5e-6
SYNC = 10e-6
# On a processor, at 64 registers a thread.
RESIDENT_THREADS = 1024
RESIDENT_BLOCKS = 32
SHAPE = "threads", "shared_bytes"  # Of a block.
TRANSFERS = "to_host", "to_device", "syncs"

Counts = dict[str, float]


class Card(NamedTuple):
    """NVIDIA's published figures, for the SXM cards. The A100 is that of 40 GB."""

    processors: int
    clock: float
    bandwidth: float
    link: float  # To the host, at about four fifths of PCIe's rate.
    shared_bytes: int
    doubles: int  # Instructions that a processor issues in a clock.


CARDS = {
    "A100": Card(108, 1.41e9, 1555e9, 25e9, 164 << 10, 1),
    "H100": Card(132, 1.98e9, 3350e9, 50e9, 228 << 10, 2),
}


class Run(NamedTuple):
    size: float
    launches: dict[tuple[str, int], Counts]  # By name, and how many had that name before.
    transfers: Counts


@functools.cache
def stand_in() -> Any:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    return import_module("support.stand_in")


def metered(call: Callable[[], Any], size: float, processors: int) -> tuple[Run, Any]:
    driver = stand_in()
    with (
        driver.counting() as counts,
        driver.metering(processors) as launches,
        driver.taping(driver.RECORDS),
    ):
        result = call()
    seen: Counter[str] = Counter()
    found = {}
    for launch in launches:
        own = {name: getattr(launch, name) for name in (*SHAPE, *launch.COUNTS)}
        # As a total, it scales as the others do.
        own["longest"] *= own["blocks"]
        found[name := launch.name.decode(), seen[name]] = own
        seen[name] += 1
    return Run(size, found, {name: counts[name] for name in TRANSFERS}), result


def host_seconds(call: Callable[[], Any]) -> float:
    """Time this machine's share of the call that was last metered, with no kernel running."""
    times = []
    for _ in range(21):
        with stand_in().taping(stand_in().PLAYS):
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
    return float(np.median(times))


def limits(launch: Counts, card: Card) -> Counts:
    """Return the seconds that each of a launch's needs would take alone, and then together."""
    fitting = min(
        RESIDENT_BLOCKS,
        RESIDENT_THREADS // max(1, launch["threads"]),
        card.shared_bytes // (launch["shared_bytes"] + 1024),
    )
    clocks = {
        "shared memory": launch["wavefronts"] / card.processors,
        "instructions": launch["issued"] / 4 / card.processors,
        "integers": launch["integer"] / 2 / card.processors,
        "doubles": launch["doubles"] / card.doubles / card.processors,
        "atomics": launch["hottest"],
        "longest block": launch["longest"] / max(1, launch["blocks"]),
        "latency": launch["clocks"] / fitting / card.processors,
    }
    needs = {name: count / card.clock for name, count in clocks.items()}
    needs["memory"] = 32 * launch["sectors"] / card.bandwidth
    issuing = max(needs[unit] for unit in ("instructions", "integers", "doubles"))
    needs["queueing"] = queued(
        [needs["memory"], needs["shared memory"], issuing],
        launch["chain"] / fitting / card.processors / card.clock,
        int(fitting * max(1, launch["threads"] // 32)),
    )
    return needs


def queued(demands: Sequence[float], latency: float, warps: int) -> float:
    """Return the time of work that some warps share, when they queue at each unit in turn.

    ``demands`` are the units' busy times, and ``latency`` is what a warp takes if it never waits.
    This is mean value analysis (Reiser and Lavenberg, 1980).
    """
    shares = np.array(demands) / warps
    lengths = np.zeros_like(shares)
    total = 0.0
    for present in range(1, warps + 1):
        waits = shares * (1 + lengths)
        total = latency + waits.sum()
        lengths = present * waits / max(total, 1e-300)
    return total


def seconds(run: Run, card: Card) -> float:
    moved = (run.transfers["to_host"] + run.transfers["to_device"]) / card.link
    launches = sum(LAUNCH + max(limits(own, card).values()) for own in run.launches.values())
    return launches + moved + SYNC * run.transfers["syncs"]


def scaled(runs: Sequence[Run], size: float) -> Run:
    """Extend each count along a line, which is at least level and at most proportional."""
    if len(runs) == 1:
        return runs[0]

    def extended(counts: list[tuple[float, Counts]]) -> Counts:
        sizes = np.array([size for size, _ in counts])
        found = {}
        for name in counts[0][1]:
            values = np.array([own[name] for _, own in counts], float)
            slope = np.polyfit(sizes, values, 1)[0] if len(counts) > 1 else np.inf
            slope = np.clip(slope, 0, values.mean() / sizes.mean())
            found[name] = float(values.mean() + slope * (size - sizes.mean()))
        return found

    launches = {
        key: extended([(run.size, run.launches[key]) for run in runs if key in run.launches])
        | {name: last[name] for name in SHAPE}
        for key, last in runs[-1].launches.items()
    }
    return Run(size, launches, extended([(run.size, run.transfers) for run in runs]))


def profile(run: Run, card: Card) -> dict[str, float]:
    """Return the seconds of each kernel, named with what limits it."""
    found: Counter[str] = Counter()
    for (name, _), launch in run.launches.items():
        limit, taken = max(limits(launch, card).items(), key=lambda item: item[1])
        found[f"{name} ({limit})"] += taken + LAUNCH  # type: ignore[assignment]
    return dict(found.most_common())
