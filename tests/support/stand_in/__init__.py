"""Runs real CuPy without a GPU.

CuPy compiles its kernels and ours with NVRTC, which needs no device. This stand-in takes the
place of the driver: it translates their PTX to C, runs that, and counts what a GPU would do.
Thrust's sorts and the random generator come compiled for the device, so NumPy does those.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

import numpy as np

from .ptx import definitions_of, translate

HERE = Path(__file__).parent
CACHE = Path(
    os.environ.get("QLS_TEST_CACHE") or Path(tempfile.gettempdir()) / f"qls-xp-tests-{os.getuid()}"
)
DOES_NOTHING = """StreamDestroy StreamWaitEvent StreamQuery EventRecord EventDestroy EventQuery
GetLastError DeviceEnablePeerAccess""".split()  # noqa: SIM905
MAKES_A_HANDLE = """StreamCreate StreamCreateWithFlags StreamCreateWithPriority EventCreate
EventCreateWithFlags""".split()  # noqa: SIM905
C_OPTIONS = """-shared -fPIC -w -fwrapv -fno-strict-aliasing -ffp-contract=off -U_FORTIFY_SOURCE
-fcf-protection=none""".split()  # noqa: SIM905
COUNTERS = ("launches", "syncs", "to_host", "to_device", "races", "wrong_device", "modules")
RECORDS = 1
PLAYS = 2
SORT_READS = 17  # Of its keys, by a radix sort of 32 bits.


class Counts(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_uint64) for name in COUNTERS)


class Launch(ctypes.Structure):
    """meter.h describes the counts."""

    COUNTS = (
        *("blocks", "sectors", "wavefronts", "issued", "integer", "doubles"),
        *("hottest", "longest", "clocks", "chain"),
    )
    _fields_ = (
        ("name", ctypes.c_char * 48),
        *((name, ctypes.c_uint64) for name in ("threads", "shared_bytes", *COUNTS)),
    )


class Machine(ctypes.Structure):
    _fields_ = [
        ("places", ctypes.c_uint32 * 13),
        *((name, ctypes.c_uint64) for name in ("watched", "watched_size", "watched_reads")),
        *((name, ctypes.c_int) for name in ("checks_races", "is_metered", "processors")),
    ]


def can_run():
    return (
        sys.platform == "linux"
        and platform.machine() == "x86_64"
        and all(map(shutil.which, ("cc", "nm")))
    )


def has_gpu():
    probe = "import ctypes; raise SystemExit(ctypes.CDLL('libcuda.so.1').cuInit(0))"
    return subprocess.run([sys.executable, "-c", probe], capture_output=True).returncode == 0


@functools.cache
def install():
    """Return CuPy, on the stand-in."""
    os.environ.update(
        CUPY_COMPILE_WITH_PTX="1", CUPY_ACCELERATORS="", CUPY_CACHE_DIR=str(CACHE / "cupy")
    )
    library = driver()
    ctypes.c_void_p.in_dll(library, "load_kernel").value = ctypes.cast(
        _load_kernel, ctypes.c_void_p
    ).value
    import cupy
    from cupy_backends.cuda.api import runtime

    _redirect(runtime, library)
    cupy.cuda.compiler._use_ptx = True  # A pytest plugin may have imported CuPy already.
    cupy._core.set_routine_accelerators([])
    cupy._core.set_reduction_accelerators([])
    cupy.cuda.thrust.sort = _sort
    cupy.cuda.thrust.argsort = _argsort
    return cupy


@functools.cache
def driver():
    source = HERE / "driver.c"
    path = _compiled("driver", source.read_text, "-O2", "-Wl,-soname,libcuda.so.1")
    return ctypes.CDLL(path, ctypes.RTLD_GLOBAL)


def counts():
    return Counts.in_dll(driver(), "counts")


@contextlib.contextmanager
def counting(array=None, races=False):
    """Yield a dict that is filled in at the end. ``passes`` are over the array."""
    machine = Machine.in_dll(driver(), "machine")
    before = Counts.from_buffer_copy(counts())
    found = {}
    machine.watched, machine.watched_size = (
        (array.data.ptr, array.nbytes) if array is not None else (0, 0)
    )
    machine.watched_reads = 0
    machine.checks_races = races
    try:
        yield found
    finally:
        found["passes"] = machine.watched_reads / max(1, machine.watched_size)
        found |= {name: getattr(counts(), name) - getattr(before, name) for name in COUNTERS}
        machine.watched_size = machine.checks_races = 0


@contextlib.contextmanager
def metering(processors):
    """Yield a list that is filled with the launches at the end, on a card of that size."""
    machine = Machine.in_dll(driver(), "machine")
    count = ctypes.c_uint64.in_dll(driver(), "launch_count")
    usual = machine.processors
    found = []
    machine.is_metered = 1
    machine.processors = processors
    count.value = 0
    try:
        yield found
    finally:
        machine.is_metered = 0
        machine.processors = usual
        found += map(Launch.from_buffer_copy, (Launch * count.value).in_dll(driver(), "launches"))


def tape():
    """Its mode, and its place."""
    return (ctypes.c_uint64 * 2).in_dll(driver(), "tape")


@contextlib.contextmanager
def taping(mode):
    """While it plays no kernel runs, and the host gets what it got when it was recorded."""
    tape()[:] = mode, 0
    try:
        yield
    finally:
        tape()[0] = 0


@functools.cache
def _own_digest():
    sources = sorted(path for path in HERE.iterdir() if path.is_file())
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _compiled(key, make_source, *flags):
    """Return the path of a library. The key and this folder's files must decide its source."""
    digest = hashlib.sha256(str((_own_digest(), key, flags)).encode()).hexdigest()
    path = CACHE / f"{digest[:32]}.so"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True, mode=0o700)
        draft = path.with_suffix(f".{os.getpid()}")
        command = ["cc", *C_OPTIONS, *flags, f"-I{HERE}", "-xc", "-", "-lm", "-o", draft]
        subprocess.run(command, input=make_source(), text=True, check=True)
        draft.replace(path)
    return str(path)


def _optimisation(ptx):
    """Our kernels are long to compile, and only those for float32 and float64 get much to do."""
    if "entry sweep" not in ptx:
        return "-Og"
    # Such a module is known by its constant INFINITE_BITS, which the PTX gives in decimal.
    infinities = np.float32("inf").view("i4"), np.float64("inf").view("i8")
    return "-O1" if any(str(bits) in ptx for bits in infinities) else "-O0"


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p, ctypes.c_char_p)
def _load_kernel(ptx, name):
    """A kernel is compiled when it is first asked for, and alone: most edits leave it as it was."""
    try:
        text = ptx.decode()
        definitions = definitions_of(text, name.decode())
        path = _compiled(definitions, lambda: translate(definitions), _optimisation(text))
        return ctypes.CDLL(path)._handle
    except Exception:  # It cannot pass through C.
        traceback.print_exc()
        return None


def _redirect(runtime, library):
    """Overwrite the start of each function of the CUDA runtime with a jump to ours."""
    listing = subprocess.run(
        ["nm", runtime.__file__], capture_output=True, text=True, check=True
    ).stdout
    offsets = {
        line.split()[2]: int(line[:16], 16) for line in listing.splitlines() if line[17] in "tT"
    }
    base = (
        ctypes.cast(ctypes.CDLL(runtime.__file__).PyInit_runtime, ctypes.c_void_p).value
        - offsets["PyInit_runtime"]
    )
    others = dict.fromkeys(DOES_NOTHING, "nothing") | dict.fromkeys(MAKES_A_HANDLE, "made")
    for name, offset in offsets.items():
        ours = name.startswith("cuda") and getattr(library, others.get(name[4:], name), None)
        if ours:
            start = base + offset
            ctypes.CDLL(None).mprotect(ctypes.c_void_p(start & ~4095), 8192, 7)
            target = ctypes.cast(ours, ctypes.c_void_p).value.to_bytes(8, "little")
            ctypes.memmove(start, b"\x49\xbb" + target + b"\x41\xff\xe3", 13)


def _view(address, dtype, shape):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape)


def _is_to_sort(dtype, shape, payload):
    """Count a sort. Rows have their numbers as a second key."""
    size = np.dtype(dtype).itemsize + 8 * (len(shape) > 1)
    moved = SORT_READS * size // 4 * (size + payload) * int(np.prod(shape))
    for _ in range(size + 2):  # One for each byte of a key, and two to prepare.
        driver().stand_in_launch(b"sort", ctypes.c_uint64(moved // (size + 2)))
    counts().launches += 1
    return tape()[0] != PLAYS


def _sort(dtype, data, keys, shape):
    if _is_to_sort(dtype, shape, 0):
        _view(data, dtype, shape).sort()


def _argsort(dtype, indices, data, keys, shape):
    if _is_to_sort(dtype, shape, 8):
        _view(indices, np.int64, shape)[...] = _view(data, dtype, shape).argsort(kind="stable")
