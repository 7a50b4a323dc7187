"""Run the benchmarks: ``python -m benchmarks [SUITE ...]``."""

import argparse
import dataclasses
import importlib
import json
import multiprocessing
import platform
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from tqdm import tqdm

import qls_xp as qls
from qls_backends.kernels.cpu.compiled import instruction_set

from .harness import Row, markdown

SUITES = (
    "fit",
    "small",
    "seeds",
    "kinds",
    "families",
    "layouts",
    "devices",
    "validation",
    "shapes",
    "recorded",
    "groups",
    "sketches",
    "streams",
    "command",
)
PACKAGES = ("numpy", "scipy", "jax", "dask", "polars", "duckdb", "pyarrow", "statsmodels")


def run_suite(name: str, largest: int) -> list[Row]:
    rows = []
    with tqdm(
        importlib.import_module(f"benchmarks.{name}").run(largest),
        name,
        unit=" rows",
        leave=False,
        disable=None,
    ) as bar:
        for row in bar:
            bar.set_postfix_str(row.case)
            rows.append(row)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="Time qls-xp against its peers."
    )
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}")
    parser.add_argument(
        "--largest", type=float, default=1e9, help="the largest n in memory; 1e9 needs 18 GB"
    )
    parser.add_argument("--json", type=Path, default=Path("benchmark-results/results.json"))
    parser.add_argument(
        "--device", choices=("cpu", "cuda"), default="cpu", help="cuda times the GPU path"
    )
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"unknown suite {unknown.pop()}")
    machine = {
        "machine": platform.machine(),
        "isa": instruction_set(),
        "threads": qls.get_num_threads(),
    }
    machine |= {"python": platform.python_version()} | {
        name: version(name) for name in PACKAGES if find_spec(name)
    }
    print(", ".join(f"{key} {value}" for key, value in machine.items()))
    results = {}
    for name in ["cuda"] if options.device == "cuda" else options.suites or SUITES:
        # A process for each, so that no suite inherits another's memory or threads.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows = pool.submit(run_suite, name, int(options.largest)).result()
        print(f"\n## {name}\n\n{markdown(rows)}", flush=True)
        results[name] = [
            dataclasses.asdict(row) | {"ratio": row.ratio, "met": row.met} for row in rows
        ]
        options.json.parent.mkdir(parents=True, exist_ok=True)
        options.json.write_text(json.dumps({"setup": machine, "suites": results}, indent=1))


if __name__ == "__main__":
    from benchmarks.__main__ import main as importable_main  # So that workers can find run_suite.

    importable_main()
