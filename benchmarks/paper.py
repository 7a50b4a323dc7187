"""Reproduce the paper beside its printed values: ``python -m benchmarks.paper``."""

import argparse
from pathlib import Path

import numpy as np
from tqdm import tqdm

from . import tables
from .study import run_study

Line = tuple[str, float, float, float]  # What, printed, ours, tolerance.


def report(title: str, lines: list[Line]) -> bool:
    errors = np.array([abs(ours - printed) for _, printed, ours, _ in lines])
    within = errors <= [tolerance for *_, tolerance in lines]
    print(f"\n## {title}\n\n| Case | Printed | Ours | |\n|---|---|---|---|")
    for (case, printed, ours, _), close in zip(lines, within, strict=True):
        print(f"| {case} | {printed:g} | {ours:.4f} | {'' if close else 'DIFFERS'} |")
    print(
        f"\n{title}: {within.sum()} of {len(lines)} within tolerance; "
        f"largest error {errors.max():.4f}, mean {errors.mean():.4f}"
    )
    return bool(within.all())


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "--prices", type=Path, help="Alphabet's daily prices for 2020 to 2023, for Table 5.1"
    )
    parser.add_argument("--runs", type=int, default=10_000, help="samples for each rejection rate")
    parser.add_argument("--study-runs", type=int, default=1000, help="samples for each boxplot")
    parser.add_argument("--figure", type=Path, default=Path("benchmark-results/study.png"))
    options = parser.parse_args()

    def case(row: tables.Record, keys: int) -> str:
        return ", ".join(f"{key} {value}" for key, value in list(row.items())[:keys])

    lines = [
        (case(row, 5), float(row["are"]), tables.efficiency(row), tables.EFFICIENCY_TOLERANCE)
        for row in tables.published("efficiency")
    ]
    agreed = [report("Table 3.2", lines)]
    for number, test in zip(("4.2", "4.3", "4.4"), tables.TESTS, strict=True):
        rows = tqdm(
            [row for row in tables.published("rejection_rates") if row["test"] == test],
            test,
            leave=False,
        )
        lines = [
            (
                case(row, 6),
                float(row["rate"]),
                tables.rejection_rate(row, options.runs),
                tables.rate_tolerance(row),
            )
            for row in rows
        ]
        agreed.append(report(f"Table {number}", lines))
    if options.prices:
        lines = [
            (f"{case(row, 3)}, {name}", float(row[name]), ours, tables.GOOG_TOLERANCES[name])
            for row in tables.published("goog_fits")
            for name, ours in tables.goog_fit(row, options.prices).items()
        ]
        agreed.append(report("Table 5.1", lines))
    print(
        f"\n## Figures 4.1 to 4.3\n\nMedian location and scale. "
        f"The boxplots are in {options.figure}.\n"
    )
    print(run_study(options.study_runs, options.figure))
    return not all(agreed)


if __name__ == "__main__":
    raise SystemExit(main())
