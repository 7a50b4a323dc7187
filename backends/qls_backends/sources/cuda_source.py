"""A CuPy array as a source for the driver."""

import functools
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import cupy
import numpy as np

from ..selection.plan import Plan, Tally
from ..selection.portable import PortableSource

MAX_CELLS = 4096  # As in sweep.cu.
THREADS = 512
BLOCKS_PER_PROCESSOR = 3  # As many as its shared memory holds.

STORED_TYPES = {
    "bool": "bool",
    "float16": "Half",
    "float32": "float",
    "float64": "double",
    **{
        f"int{bits}": f"signed {name}"
        for bits, name in ((8, "char"), (16, "short"), (32, "int"), (64, "long long"))
    },
}
STORED_TYPES |= {
    f"u{name}": f"un{stored}" for name, stored in STORED_TYPES.items() if "int" in name
}


def kernel_source(dtype: str) -> str:
    real, bits = ("float", "unsigned") if dtype in ("float16", "float32") else ("double", "u64")
    header = f"#define STORED {STORED_TYPES[dtype]}\n#define REAL {real}\n#define BITS {bits}\n"
    return header + files(__package__).joinpath("sweep.cu").read_text()


@functools.cache
def _kernel(dtype: str) -> Any:
    return cupy.RawKernel(kernel_source(dtype), "sweep", options=("--std=c++17",))


class CudaSource(PortableSource):
    """Launches on the array's device and the current stream."""

    def sweep(self, plans: Mapping[int, Plan], units: range) -> dict[int, Tally]:
        plan, x = plans[0], self.x
        cells, capacity = plan.grid.cells, min(plan.capacity, self.length)
        with x.device:
            pieces, is_open, edges, keep = map(
                cupy.asarray, (plan.grid.pieces, plan.open, plan.edges, plan.keep)
            )
            totals = cupy.zeros(cells + keep.size + 1, np.uint64)
            kept = cupy.empty(capacity, self.dtype)
            resident = BLOCKS_PER_PROCESSOR * x.device.attributes["MultiProcessorCount"]
            blocks = max(min(resident, -(-self.length // THREADS)), (self.length >> 31) + 1)
            arguments = (
                *(
                    x,
                    np.int64(self.length),
                    np.int64(x.strides[0] // x.itemsize),
                    np.int32(self.absolute),
                ),
                *(pieces, np.int32(len(pieces)), is_open, np.int32(cells)),
                *(edges, np.int32(edges.size), keep, totals, kept, np.int64(capacity)),
            )
            _kernel(x.dtype.name)((blocks,), (THREADS,), arguments)
            counts = totals.get().astype(np.int64)
            wanted = int(counts[-1])
            values = (kept[:wanted].get(),) if wanted <= capacity else None
        return {0: Tally(counts[:cells], counts[cells:-1], values)}
