"""Everything that differs by array library or by where the data are. This is the one door."""

from .adapters.groups import find_groups
from .adapters.labels import Labels, numbered
from .adapters.values import as_array
from .adapters.weights import Weights
from .arrays.dispatch import (
    Described,
    dtype_like,
    library_of,
    moved,
    on_its_device,
    simulator_for,
)
from .arrays.library import ArrayLibrary, State
from .arrays.numpy_library import NUMPY
from .arrays.replicates import Replicates, seed_from
from .io.detect import open_table
from .io.files import naming
from .io.table import ReadOptions, Table
from .kernels.cpu.compiled import instruction_set, instruction_sets
from .runtime.errors import QLSWarning, warn
from .runtime.partial import bind
from .runtime.progress import Meter, progress
from .runtime.records import STATIC, Record, SharedSize, map_arrays
from .runtime.text import plain, quoted, shortened
from .runtime.threads import get_num_threads, set_num_threads
from .runtime.types import Array, Axis
from .sources.opening import open_source, rows_by_group
from .sources.scan import Scan, scan_of
from .sources.source import Query, Selection, Source

__all__ = [
    "NUMPY",
    "STATIC",
    "Array",
    "ArrayLibrary",
    "Axis",
    "Described",
    "Labels",
    "Meter",
    "QLSWarning",
    "Query",
    "ReadOptions",
    "Record",
    "Replicates",
    "Scan",
    "Selection",
    "SharedSize",
    "Source",
    "State",
    "Table",
    "Weights",
    "as_array",
    "bind",
    "dtype_like",
    "find_groups",
    "get_num_threads",
    "instruction_set",
    "instruction_sets",
    "library_of",
    "map_arrays",
    "moved",
    "naming",
    "numbered",
    "on_its_device",
    "open_source",
    "open_table",
    "plain",
    "progress",
    "quoted",
    "rows_by_group",
    "scan_of",
    "seed_from",
    "set_num_threads",
    "shortened",
    "simulator_for",
    "warn",
]
