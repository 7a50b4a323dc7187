"""The one driver: it serves threads, files, Dask and GPUs, which supply only sweeps."""

import functools
from collections import defaultdict
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.errors import data_changed
from .first_pass import first_pass
from .narrowing import next_plan, read_answers
from .plan import Plan, RanksFor, Request, Source, Tally


class Selected(NamedTuple):
    """One lane's order statistics. With no valid value they are zeros."""

    values: NDArray
    valid: int
    nans: int


def select(source: Source, ranks_for: RanksFor) -> list[Selected]:
    """Search all the lanes in step, so that they share their passes over the data."""
    samples, length = source.sample()
    searches = [_search(source, sample, max(1, length), ranks_for) for sample in samples]
    requests = {lane: next(search) for lane, search in enumerate(searches)}
    results = {}
    while requests:
        plans_by_units: dict[range, dict[int, Plan]] = defaultdict(dict)
        for lane, (plan, units) in requests.items():
            plans_by_units[units][lane] = plan
        for units, plans in plans_by_units.items():
            tallies = source.sweep(plans, units)
            for lane in plans:
                try:
                    requests[lane] = searches[lane].send(tallies.pop(lane))
                except StopIteration as stop:
                    results[lane] = stop.value
                    del requests[lane]
    return [results[lane] for lane in range(len(searches))]


def _search(
    source: Source, sample: NDArray, length: int, ranks_for: RanksFor
) -> Generator[Request, Tally, Selected]:
    sample = np.sort(sample[sample == sample])

    @functools.cache
    def in_order(count: int) -> tuple[NDArray[np.int64], NDArray[np.intp]]:
        """Return the sorted ranks, and where each one's answer goes."""
        ranks = ranks_for(max(1, count))
        places = ranks.argsort(kind="stable")
        return ranks[places], places

    plan, tally = yield from first_pass(source, sample, length, lambda count: in_order(count)[0])
    valid, nans = int(tally.cells[:-1].sum()), int(tally.cells[-1])
    ranks, pending = in_order(valid)
    answers = np.zeros(ranks.size, sample.dtype)
    if not valid:
        return Selected(answers, valid, nans)
    budget = max(source.budget(valid), 4 * ranks.size)
    while True:
        settled, values, places = read_answers(plan, tally, ranks, sample.dtype)
        answers[pending] = values
        ranks, pending = ranks[~settled], pending[~settled]
        if not pending.size:
            return Selected(answers, valid, nans)
        before = tally.cells
        plan = next_plan(plan, tally, places, sample, budget, exact=not source.repeatable)
        del tally  # Its values are not to be held through the next pass.
        tally = yield plan, range(source.units)
        _check_unchanged(before, tally.cells, plan)


def _check_unchanged(before: NDArray[np.int64], after: NDArray[np.int64], plan: Plan) -> None:
    moved = after - before
    comparable = plan.open | plan.exact
    if moved[-1] or moved.sum() or moved[comparable].any() or np.cumsum(moved)[comparable].any():
        raise data_changed()
