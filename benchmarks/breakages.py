"""Break each formula on purpose, and see that a test notices: ``python -m benchmarks.breakages``.

It works on a copy of the package, and takes a few minutes.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
TESTS = "tests/theory/test_references.py"
# The file, the right text and the wrong one.
BREAKAGES = [
    ("_splice/tails.py", "PRIOR_SHAPE = 0.1", "PRIOR_SHAPE = 0.0"),
    ("_splice/tails.py", "PRIOR_SPREAD = 0.4", "PRIOR_SPREAD = 0.6"),
    ("_splice/tails.py", "DRIFT = 0.1", "DRIFT = 0.0"),
    ("_splice/tails.py", "xp.exp(-shape * excess)", "xp.exp(shape * excess)"),
    ("_splice/tails.py", "3 * xp.sqrt(n[", "2 * xp.sqrt(n["),
    ("_splice/tails.py", "* xp.sqrt(effect)", "* xp.sqrt(1.5 * effect)"),
    ("_splice/ladder.py", "return m + 0.5 +", "return m + 1.0 +"),
    ("_splice/knots.py", "HALF_TRUSTED = 5.0", "HALF_TRUSTED = 2.0"),
    ("_splice/knots.py", "variance = -xp.expm1(-depth)", "variance = -1.5 * xp.expm1(-depth)"),
    ("_splice/gaps.py", "LEAST_STEP = math.log(3)", "LEAST_STEP = math.log(2)"),
    ("_splice/gaps.py", "(step > longest) & ", ""),
    ("_splice/errors.py", "FEW_SHARE = 0.05", "FEW_SHARE = 0.5"),
    ("_splice/errors.py", "is_moved & is_alike", "is_alike"),
    ("_splice/errors.py", "(is_code | is_leap", "(is_leap"),
    ("_comparison/score.py", "xp.log(sampling.n / effect) / 2", "xp.log(sampling.n / effect)"),
    ("_comparison/score.py", "sampling.lead) - 1, 0.0)", "sampling.lead), 0.0)"),
    ("_comparison/judging.py", "CONTRADICTED = 4.0", "CONTRADICTED = 0.0"),
    ("_comparison/averaging.py", "scores + parameters", "scores - parameters"),
    ("_comparison/averaging.py", "TEMPER = 1.4", "TEMPER = 1.0"),
    ("_comparison/averaging.py", "weight * cells", "cells"),
    ("_comparison/averaging.py", "lighter >= 0.25", "lighter >= 0.05"),
    ("_data/covariance/meters.py", "blocks / (blocks - 1)", "1.0"),
    ("_data/covariance/meters.py", ">= ordered[..., None]", "> ordered[..., None]"),
    ("_data/covariance/product_limit.py", "units.at_risk * lib.", "2 * units.at_risk * lib."),
    ("_regression/scores.py", "cell_shares(np, p) / 2", "cell_shares(np, p) / 3"),
    ("_regression/scores.py", "values = values - centre", "values = values + centre"),
    ("_fit/credibility.py", "excess, 0, weights**2", "excess + noise, 0, weights**2"),
    ("_fit/credibility.py", "between / (between + noise)", "noise / (between + noise)"),
    ("_inference/contrast.py", "b - b_low, a_high - a", "b - b_low, a - a_low"),
    ("_inference/contrast.py", "shrinkage(b_in, a_out)", "shrinkage(b_out, a_in)"),
    ("_inference/contrast.py", "walk[:, :-1] - p * walk[:, -1:]", "walk[:, :-1]"),
    ("_data/covariance/ecdf.py", "shape[-2] - 1, tail", "shape[-2] + 10**6, tail"),
    ("_fit/uncertainty.py", "y > corners[", "y >= corners["),
]


def passes(folder: Path) -> bool:
    """Run the references on the package in a folder. Python's ``-S`` keeps installed hooks out."""
    paths = os.pathsep.join([str(folder), str(ROOT / "backends"), *sys.path[1:]])
    command = [sys.executable, "-BS", "-m", "pytest", "-qx", "-p", "no:cacheprovider", TESTS]
    environment = os.environ | {"PYTHONPATH": paths}
    return not subprocess.run(command, cwd=folder, env=environment, capture_output=True).returncode


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for part in ("qls_xp", "tests"):
            shutil.copytree(ROOT / part, folder / part)
        shutil.copy(ROOT / "pyproject.toml", folder)
        if not passes(folder):
            raise SystemExit("the references fail on the package as it is")
        caught = 0
        for file, right, wrong in BREAKAGES:
            path = folder / "qls_xp" / file
            source = path.read_text()
            if right not in source:
                raise SystemExit(f"{file} no longer has {right!r}")
            path.write_text(source.replace(right, wrong, 1))
            if passes(folder):
                print(f"missed: {wrong!r} for {right!r} in {file}", flush=True)
            else:
                caught += 1
            path.write_text(source)
    print(f"{caught} of {len(BREAKAGES)} breakages were caught")


if __name__ == "__main__":
    main()
