"""Builds the CUDA kernel's own source for the CPU."""

import atexit
import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

NATIVE = Path(__file__).parents[1] / "native"


def build(source, ending, *flags):
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    (folder / "kernel.cpp").write_text(
        f'#include "cuda_on_cpu.hpp"\n{source}\n#include "{ending}"\n'
    )
    command = [
        "c++",
        "-std=c++20",
        "-O1",
        "-pthread",
        f"-I{NATIVE}",
        *flags,
        "kernel.cpp",
        "-o",
        "kernel",
    ]
    subprocess.run(command, cwd=folder, check=True)
    return folder / "kernel"


@functools.cache
def launcher(source):
    flags = "-shared", "-fPIC"
    return ctypes.CDLL(build(source, "cuda_launcher.hpp", *flags)).launch_sweep
