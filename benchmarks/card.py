"""A first run on a real card: ``python -m benchmarks.card``.

It runs the doctor, the parity tests and the benchmark of a billion values, and writes all that they
say to one file, which can go into a bug report as it is.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from .gpu_model import stand_in

ROOT = Path(__file__).parents[1]


def steps(folder: Path, largest: str, tests: str) -> dict[str, list[str]]:
    figures = str(folder / "card.json")
    return {
        "Doctor": ["qls_xp", "doctor"],
        "Parity tests": ["pytest", "-q", "-n0", "tests/arrays", "-k", tests],
        "Benchmark": ["benchmarks", "--device", "cuda", "--largest", largest, "--json", figures],
    }


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.card", description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("benchmark-results"))
    parser.add_argument("--largest", default="1e9", help="it is less if the card is too small")
    parser.add_argument("--tests", default="", help="only the tests that match, as in pytest -k")
    parser.add_argument("--stand-in", action="store_true", help="try the command without a GPU")
    options = parser.parse_args()
    if not options.stand_in and not stand_in().has_gpu():
        parser.error("no GPU was found; nvidia-smi should list one")
    folder = options.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    # Else JAX takes three quarters of the card, and leaves CuPy too little for the benchmark.
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
    has_failed = False
    with (folder / "card.md").open("w", encoding="utf-8") as file:
        for title, command in steps(folder, options.largest, options.tests).items():
            print(f"{title} ...", flush=True)
            done = subprocess.run(
                [sys.executable, "-m", *command],
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                cwd=ROOT,
                env=environment,
            )
            has_failed |= done.returncode != 0
            outcome = "FAILED" if done.returncode else "passed"
            section = f"## {title}: {outcome}\n\n```\n{done.stdout}```\n"
            print(section)
            print(section, file=file, flush=True)
    print(f"All of this is in {folder / 'card.md'}.")
    return has_failed


if __name__ == "__main__":
    sys.exit(main())
