"""Everything that differs by array library or by where the data are. This is the one door."""

from .adapters.alignment import aligned, aligned_keys, for_batch, labelled_like, split_columns
from .adapters.groups import find_groups
from .adapters.labels import Labels, column_names, matched, warn_of_lookalikes
from .adapters.units import in_unit, unit_of
from .adapters.values import as_array, unwrapped
from .adapters.weights import Weights
from .arrays.dispatch import (
    all_to_device,
    first_device_library,
    library_of,
    on_host_if_free,
    on_its_device,
    simulator_for,
    to_device,
)
from .arrays.library import ArrayLibrary
from .arrays.numpy_library import NUMPY
from .arrays.replicates import Replicates, ResampleRanks
from .io.detect import open_table
from .io.files import naming
from .io.table import ReadOptions, Table
from .kernels.cpu.compiled import kernel_in_use
from .kernels.cpu.prefixes import merge_on_host
from .kernels.prefixes import (
    PrefixCounts,
    cell_ends,
    keys_of,
    merge_by_sorting,
    no_counts,
    values_of,
)
from .runtime.cures import Cure, sample_with, speaking_as_command, worded
from .runtime.errors import QLSWarning, ReadingWarning, SlowPathWarning, warn
from .runtime.partial import bind
from .runtime.progress import Meter, progress
from .runtime.records import (
    HOST_ONLY,
    STATIC,
    Deferred,
    Record,
    SharedSize,
    arrays_in,
    as_tree_node,
    map_arrays,
)
from .runtime.text import plain, quoted, shortened
from .runtime.threads import get_num_threads, set_num_threads
from .runtime.types import Array, Axis, Data, Dims, DType, Keys, Namespace, Seed, Sizes
from .sources.gpus import cuda_routes
from .sources.host import HOST_BATCH
from .sources.memory import order_statistics
from .sources.opening import count_prefixes, open_source, sample_positions
from .sources.scan import PartScan, is_streamed, scan_of, side_by_side
from .sources.source import Query, Source
