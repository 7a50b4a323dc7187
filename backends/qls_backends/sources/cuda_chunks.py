"""A pass's work on a chunk that lies on a GPU. Each returns None if the kernels fail."""

from contextlib import suppress

from ..kernels.cuda.chunks import tally_chunk
from ..kernels.cuda.cuts import count_between
from ..kernels.cuda.readiness import NoKernels, attempted
from ..kernels.grid import Plan, Tally
from ..kernels.keys import Keys
from ..kernels.rows import Integers, Rows, rows_of
from ..runtime.types import Array


def tally(values: Array, absolute: bool, plan: Plan) -> Tally | None:
    row = rows_of(values)
    with suppress(NoKernels):
        return attempted(values.dtype, absolute, lambda module: tally_chunk(module, row, plan))
    return None


def count(rows: Rows, absolute: bool, cuts: Keys) -> Integers | None:
    dtype = rows.owner.dtype
    with suppress(NoKernels):
        return attempted(dtype, absolute, lambda module: count_between(module, rows, cuts))
    return None
