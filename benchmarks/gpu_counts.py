"""What a GPU would have to do: ``python -m benchmarks.gpu_counts [--json]``.

The counts come from the tests' stand-in for the CUDA driver, on a warm call. No GPU is used.
"""

import argparse
import functools
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib import import_module, util
from pathlib import Path
from typing import Any

import numpy as np

import qls_xp as qls
from qls_backends.kernels.keys import key_format

SIZE = 1 << 24
CALLS: dict[str, Callable[[Any], Any]] = {
    "fit": qls.fit,
    "gev": lambda x: qls.fit(x, "gev"),
    "goodness_of_fit": lambda x: qls.goodness_of_fit(x, rng=0),
    "batch": lambda x: qls.fit(x.reshape(256, -1), axis=1),
    "batch_1024": lambda x: qls.fit(x.reshape(1024, -1), axis=1),
    "bootstrap": lambda x: qls.bootstrap(x, rng=0),
}
CEILINGS: dict[str, dict[str, float]] = {
    "fit": {"passes": 1.15, "launches": 15, "syncs": 3},
    "gev": {"passes": 1.15, "launches": 20, "syncs": 4},
    "goodness_of_fit": {"passes": 1.15, "launches": 100, "syncs": 6},
    "batch": {"passes": 3.1, "launches": 40, "syncs": 3},
    "batch_1024": {"passes": 3.1, "launches": 40, "syncs": 3},
    "bootstrap": {"to_host": 1e6},
}


def stand_in() -> Any:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    return import_module("support.stand_in")


@functools.cache
def _sample() -> tuple[Any, Any]:
    x = np.random.default_rng(0).standard_normal(SIZE, np.float32)
    return x, stand_in().install().asarray(x)


def count(key: str) -> dict[str, float]:
    host, x = _sample()
    qls.fit(x[:1000])  # The kernels check themselves at first use.
    with stand_in().counting(x) as counts:
        result = CALLS[key](x)
    expected = CALLS[key](host)
    found, expected = (getattr(each, "fit", each) for each in (result, expected))
    np.testing.assert_array_equal(found.quantiles.get(), expected.quantiles)
    return counts


def host_milliseconds(n: int) -> float:
    """Time a whole fit with the kernels skipped, and made-up keys in place of their answers."""
    from qls_backends.kernels.cuda.launch import CudaKernel

    cupy, machine = stand_in().install(), stand_in().counts()
    x = cupy.broadcast_to(_sample()[1][:1], (n,))
    qls.fit(_sample()[1][:1000])
    original, keys = CudaKernel._one_pass, 2**30 + 1000 * np.arange(31, dtype=np.int32)

    def one_pass(*arguments: Any) -> Any:
        original(*arguments)
        return keys, 0

    machine.skips_kernels, CudaKernel._one_pass, times = 1, one_pass, []  # type: ignore[method-assign,assignment]
    try:
        for _ in range(200):
            start = time.perf_counter()
            qls.fit(x)
            times.append(time.perf_counter() - start)
    finally:
        machine.skips_kernels, CudaKernel._one_pass = 0, original  # type: ignore[method-assign]
    return 1e3 * float(np.median(times))


def machine_code(architecture: str) -> dict[str, str]:
    """Return the float32 kernels as a GPU would run them."""
    from cupy.cuda import nvrtc

    from qls_backends.kernels.cuda.launch import kernel_source

    program = nvrtc.createProgram(
        kernel_source(key_format(np.dtype(np.float32))), "select.cu", [], []
    )
    nvrtc.compileProgram(program, [f"-arch={architecture}", "-ftz=true", "--std=c++17"])
    folders = util.find_spec("nvidia").submodule_search_locations  # type: ignore[union-attr]
    tool = next(path for folder in folders or () for path in Path(folder).glob("*/bin/nvdisasm"))
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(nvrtc.getCUBIN(program) + b"\0")  # CuPy drops the last byte, as if it were text.
        file.flush()
        listing = subprocess.run(
            [tool, "-c", file.name], capture_output=True, text=True, check=True
        ).stdout
    parts = re.split(r"^\.text\.(\w+):$", listing, flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def instructions_per_value(code: str) -> float:
    """Count the whole loop around the 16-byte load, with the branch that keeps a value."""
    load = code.index("LDG.E.128")
    label = re.findall(r"^(\.L_x_\d+):", code[:load], re.M)[-1]
    loop = code[code.index(f"{label}:") : code.rindex(f"({label})")]
    return (loop.count(";") + 1) / 4


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_counts", description=__doc__)
    parser.add_argument("--json", action="store_true")
    as_json, shown = (
        parser.parse_args().json,
        ("passes", "launches", "syncs", "to_host", "to_device"),
    )
    found: dict[str, Any] = {}
    for key in CALLS:
        counts = count(key)
        found[key] = {name: round(counts[name], 3) for name in shown}
    found["host_ms"] = {f"{n:.0e}": round(host_milliseconds(n), 3) for n in (10**7, 10**9)}
    found["instructions_per_value"] = {
        name: instructions_per_value(machine_code(name)["sweep_64"]) for name in ("sm_80", "sm_90")
    }
    lines = (
        f"{key}: {', '.join(f'{k} {v:,}' for k, v in own.items())}" for key, own in found.items()
    )
    print(json.dumps(found, indent=1) if as_json else "\n".join(lines))


if __name__ == "__main__":
    main()
