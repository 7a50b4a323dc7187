"""The commands ``fit`` and ``compare``."""

import argparse
import json
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import qls_xp as qls

from .load import load
from .request import Group, Request
from .text import quoted, shortened

MAX_SHEETS = 50


def analyse(options: argparse.Namespace) -> int:
    levels = _levels(options)
    if options.command == "fit":
        families = [options.family]
    else:
        families = [name.strip() for names in options.family or () for name in names.split(",")]
    for family in families:  # An empty batch checks the arguments, before a long read.
        qls.fit(np.empty((1, 0)), family, levels=levels)
    request = Request(*(getattr(options, name) for name in Request._fields))
    title, groups = load(options.file, request, in_memory=options.backend != "numpy")
    if options.plot and len(groups) > MAX_SHEETS:
        raise ValueError(
            f"--plot makes a sheet for each group, up to {MAX_SHEETS}, and there are {len(groups)}"
        )

    records = []
    for number, group in enumerate(groups, 1):
        name = (
            title
            if group.label is None
            else f"{title}, {shortened(options.by)} = {shortened(group.label)}"
        )
        with warnings.catch_warnings(record=True) as caught:
            result, fit, test = _analyse_group(group, options, families, levels)
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            prefix = "" if group.label is None else f"group {quoted(group.label)}: "
            warnings.warn(prefix + message, qls.QLSWarning, stacklevel=1)
        dropped = group.rows - int(fit.n)
        records.append(_record(result, fit, group, title, dropped))
        if not options.json:
            print(
                "\n" * (number > 1)
                + f"{name}: {int(fit.n):,} values, {dropped:,} missing dropped\n{result}"
            )
        if test and (fit.converged or not options.by):
            from .sheet import save_sheet

            path = Path(options.plot)
            save_sheet(test, name, path.with_stem(f"{path.stem}-{number}") if options.by else path)
    if options.json:
        print(json.dumps(records if options.by else records[0], indent=2, allow_nan=False))
    return 0


def _analyse_group(
    group: Group, options: argparse.Namespace, families: list[str], levels: Any
) -> tuple[Any, qls.Fit, qls.GoodnessOfFit | None]:
    """Return what to print, the best fit, and its test if there is to be a plot."""
    x, common = _on_backend(group.values, options.backend), {"levels": levels, "nan_policy": "omit"}
    if options.command == "compare":
        table = qls.compare(x, families or None, rng=options.seed, **common)
        return table, table[0].fit, table[0].out_of_sample if options.plot else None
    if options.plot:
        test = qls.goodness_of_fit(x, families[0], rng=options.seed, **common)
        return test.fit, test.fit, test
    fit = qls.fit(x, families[0], **common)
    return fit, fit, None


def _levels(options: argparse.Namespace) -> Any:
    even = {name: value for name in "abk" if (value := getattr(options, name)) is not None}
    if options.levels is None:
        return qls.levels(**even)
    if even:
        raise ValueError("give either --levels or -a, -b and -k")
    try:
        return [float(level) for level in options.levels.split(",")]
    except ValueError:
        raise ValueError(
            f"--levels takes numbers with commas between, got {quoted(options.levels)}"
        ) from None


def _on_backend(values: Any, backend: str) -> Any:
    if backend == "jax":
        import jax

        jax.config.update("jax_enable_x64", True)  # Or the file's digits would be lost.
        return jax.numpy.asarray(values)
    if backend == "cupy":
        import cupy

        return cupy.asarray(values)
    return values


def _record(result: Any, fit: qls.Fit, group: Group, title: str, dropped: int) -> dict[str, Any]:
    record: dict[str, Any] = {} if group.label is None else {"group": group.label}
    record |= {"column": title, "n": int(fit.n), "dropped": dropped, **_estimates(fit)}
    if isinstance(result, qls.Comparison):
        record["ranking"] = [
            {
                **_estimates(row.fit),
                "in_sample": _verdict(row.in_sample),
                "out_of_sample": _verdict(row.out_of_sample),
            }
            for row in result
        ]
    return record


def _estimates(fit: qls.Fit) -> dict[str, Any]:
    return {
        "family": fit.family,
        "loc": _number(fit.loc),
        "scale": _number(fit.scale),
        "shapes": {name: _number(value) for name, value in fit.shapes.items()},
        "standard_error": dict(zip(fit.parameters, map(_number, fit.standard_error), strict=True)),
        "converged": bool(fit.converged),
    }


def _verdict(test: qls.GoodnessOfFit) -> dict[str, float | None]:
    return {name: _number(getattr(test, name)) for name in ("statistic", "pvalue", "misfit")}


def _number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None
