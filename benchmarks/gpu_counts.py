"""What a GPU would have to do: ``python -m benchmarks.gpu_counts [--json] [--all] [KEY ...]``.

The counts come from the tests' stand-in for the CUDA driver. No GPU is used, so every time here
is an estimate. docs/gpu-estimates.md has the method.
"""

import argparse
import functools
import json
import re
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib import util
from pathlib import Path
from typing import Any

import numpy as np

import qls_xp as qls
from qls_backends.kernels.keys import key_format

from .gpu_cases import cases, estimate, known_speeds
from .gpu_model import CARDS, stand_in

# A sample of the first size is read twice.
SIZE = 1 << 24
SIZES = {"fit": 1 << 28, "bootstrap_batch": 1 << 22}
CALLS: dict[str, Callable[[Any], Any]] = {
    "fit": qls.fit,
    "gev": lambda x: qls.fit(x, "gev"),
    "goodness_of_fit": lambda x: qls.goodness_of_fit(x, rng=0),
    "batch": lambda x: qls.fit(x.reshape(256, -1), axis=1),
    "batch_1024": lambda x: qls.fit(x.reshape(1024, -1), axis=1),
    "gev_batch": lambda x: qls.fit(x.reshape(256, -1), "gev", axis=1),
    "bootstrap": lambda x: qls.bootstrap(x, rng=0),
    "bootstrap_batch": lambda x: qls.bootstrap(x.reshape(4, -1), rng=0, axis=1),
    "compare": lambda x: qls.compare(x, rng=0).best,
}
SHOWN = "passes", "launches", "syncs", "to_host", "to_device"
CEILINGS: dict[str, dict[str, float]] = {
    "fit": {"passes": 1.15, "launches": 15, "syncs": 3},
    "gev": {"passes": 2.1, "launches": 20, "syncs": 4},
    "goodness_of_fit": {"passes": 2.1, "launches": 100, "syncs": 6},
    "batch": {"passes": 2.1, "launches": 40, "syncs": 3},
    "batch_1024": {"passes": 2.1, "launches": 40, "syncs": 3},
    "gev_batch": {"launches": 10, "syncs": 3},
    "bootstrap": {"launches": 20, "to_host": 1e6, "to_device": 1e6},
    "bootstrap_batch": {"passes": 4.1, "launches": 30},
}


def _sample(size: int) -> tuple[Any, Any]:
    x = np.random.default_rng(0).standard_normal(size, np.float32)
    return x, stand_in().install().asarray(x)


def count(key: str) -> dict[str, float]:
    host, x = _sample(SIZES.get(key, SIZE))
    qls.fit(x[:1000])  # The kernels check themselves at first use.
    with stand_in().counting(x) as counts:
        result = CALLS[key](x)
    expected = CALLS[key](host)
    found, expected = (getattr(each, "fit", each) for each in (result, expected))
    np.testing.assert_array_equal(found.quantiles.get(), expected.quantiles)
    return counts


def _every_count() -> dict[str, dict[str, float]]:
    return {key: count(key) for key in CALLS}


def machine_code(architecture: str, dtype: str = "float32") -> dict[str, str]:
    """Return the kernels as a GPU would run them."""
    from cupy.cuda import nvrtc

    from qls_backends.kernels.cuda.module import kernel_source

    program = nvrtc.createProgram(kernel_source(key_format(np.dtype(dtype))), "kernels.cu", [], [])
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


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_counts", description=__doc__)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--full", action="store_true", help="run all 10^9 values; needs 20 GB")
    parser.add_argument("--all", action="store_true", help="every kind of data, and every batch")
    parser.add_argument("keys", nargs="*", help="only the cases with these keys or names")
    options = parser.parse_args()
    chosen = [case for case in cases() if options.all or case.is_default]
    if options.keys:
        chosen = [case for case in cases() if {case.key, case.name} & set(options.keys)]
    found: dict[str, Any] = {}
    # A process for each case, since CuPy's pool keeps the gigabytes that one has used.
    with ProcessPoolExecutor(1 if options.full else 2, max_tasks_per_child=1) as pool:
        names = [case.name for case in chosen]
        counting = None if options.keys else pool.submit(_every_count)
        each = list(pool.map(functools.partial(estimate, is_full=options.full), names))
        if counting:
            for key, counts in counting.result().items():
                found[key] = {name: round(counts[name], 3) for name in SHOWN}
            found["known_kernels"] = known_speeds()
    reads: dict[str, dict[str, float]] = {card: {} for card in CARDS}
    for case, own in zip(chosen, each, strict=True):
        for card, worst in reads.items():
            worst[case.key] = max(worst.get(case.key, 0), own[card])
    found["cases"] = {case.name: own for case, own in zip(chosen, each, strict=True)}
    found["estimated_reads"] = reads
    print(json.dumps(found, indent=1) if options.json else "\n".join(_lines(found)))


def _lines(tree: dict[str, Any], indent: str = "") -> list[str]:
    lines = []
    for key, own in tree.items():
        if all(isinstance(part, dict) for part in own.values()):
            lines += [f"{indent}{key}:", *_lines(own, indent + "  ")]
        else:
            lines.append(f"{indent}{key}: {', '.join(f'{k} {v}' for k, v in own.items())}")
    return lines


if __name__ == "__main__":
    main()
