"""The commands ``report``, ``fit`` and ``compare``."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import qls_xp as qls
from qls_backends import quoted, shortened

from .._common.checks import probability
from . import output
from .data import Data, load
from .messages import with_flags
from .notice import WANDERING, with_notices
from .report import paragraph, quantile_text, report_text

MAX_SHEETS = 50
REPORT_RESAMPLES = 299  # The verdict asks only whether p is under 0.01.
REPORTED = (0.5, 0.95, 0.99, 0.995)


def analyse(options: argparse.Namespace) -> int:
    is_report = options.command == "report"
    families, fixed, levels = _families(options), _fixed(options), _levels(options)
    wanted = [probability("--quantiles", p) for p in _numbers("quantiles", options.quantiles)]
    wanted = wanted or (list(REPORTED) if is_report else [])
    _check(options, families, fixed, levels)
    data, notices = load(options), list[str]()
    if options.plot and data.rows.size * len(data.titles) > MAX_SHEETS:
        raise ValueError(
            f"--plot makes a sheet for each group, up to {MAX_SHEETS}, and there are "
            f"{data.rows.size * len(data.titles)}"
        )
    if is_report and not data.is_batch:
        recording, notices = with_notices(data.values, data.recording)
        data = data._replace(recording=recording)
    x = data.sample(options.backend)
    common = {
        "levels": levels,
        "by": data.codes,
        "nan_policy": "omit",
        "outlier_policy": options.outliers,
    }
    result: Any
    drawn: Any
    if options.command != "fit" or families == "auto":
        seed, count = (options.seed or 0, REPORT_RESAMPLES) if is_report else (options.seed, None)
        drawn = result = qls.compare(x, families, n_resamples=count, rng=seed, **common)
    elif options.plot:
        drawn = qls.goodness_of_fit(x, families[0], rng=options.seed, **fixed, **common)
        result = drawn.fit
    else:
        drawn = result = qls.fit(x, families[0], **fixed, **common)
    _show(options, data, result, wanted, notices)
    if options.plot:
        _save_sheets(drawn, data, options, WANDERING in notices)
    return 0


def _show(
    options: argparse.Namespace, data: Data, result: Any, wanted: list[float], notices: list[str]
) -> None:
    if options.csv:
        output.write_csv(output.columns_of(data, result, wanted), options.csv)
    if options.json:
        more = {}
        if isinstance(result, qls.Comparison) and not data.is_batch:
            more = {"verdict": with_flags(result.verdict), "notices": notices}
        print(output.as_json(data, result, wanted, options.command != "compare", more))
    elif options.csv != "-" and data.is_batch:
        heading = data.titles[0] if len(data.titles) == 1 else f"{len(data.titles):,} columns"
        print(heading if options.by is None else f"{heading} by {shortened(options.by)}")
        print(result._title())
        print(output.as_text(output.columns_of(data, result, wanted)))
    elif options.csv != "-":
        _show_one(options.command, data, result, wanted, notices)


def _show_one(
    command: str, data: Data, result: Any, wanted: list[float], notices: list[str]
) -> None:
    fit = result.best if isinstance(result, qls.Comparison) else result
    (dropped,) = output.dropped(data, fit.n)
    print(f"{data.titles[0]}: {int(fit.n):,} values, {dropped:,} missing dropped")
    if command == "report":
        print(report_text(notices, result, wanted, _own_quantiles(data, wanted)))
        return
    if fit is not result:
        print(paragraph(with_flags(result.verdict)), end="\n\n")
    print(repr(result).split("\n\n", 1)[1] if command == "compare" else fit)
    if wanted and fit.converged:
        print(f"\n{quantile_text(fit, wanted)}")


def _own_quantiles(data: Data, levels: list[float]) -> Any:
    """Return the sample's own quantiles, where they estimate the same thing as the fit's."""
    if {"censored", "truncated"} & set(data.recording):
        return None
    ordered, places = np.unique(levels, return_inverse=True)
    with warnings.catch_warnings(action="ignore"):
        return qls.quantiles(data.sample("numpy"), ordered, nan_policy="omit")[places]


def _save_sheets(result: Any, data: Data, options: argparse.Namespace, wanders: bool) -> None:
    from qls_xp.plot import diagnostics  # It says what to install, so it comes first.

    from matplotlib.figure import Figure  # isort: skip

    names, path = output.names_of(data), Path(options.plot)
    for number, index in enumerate(np.ndindex(result._shape())):
        one, title = result[index] if index else result, names["column"][number]
        if "group" in names:
            title += f", {shortened(options.by)} = {shortened(names['group'][number])}"
        if wanders:
            title += " (the values wander, so do not rely on this)"
        fit = one.best if isinstance(one, qls.Comparison) else one.fit
        if data.is_batch and not fit.converged:
            continue
        figure = diagnostics(one, title=title, figure=Figure((12, 7.5), 110, layout="constrained"))
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "Glyph .* missing|Matplotlib currently does not support"
            )
            figure.savefig(path.with_stem(f"{path.stem}-{number + 1}") if data.is_batch else path)


def _check(options: argparse.Namespace, families: Any, fixed: dict[str, Any], levels: Any) -> None:
    """Find what is wrong with the arguments before a long read."""
    for family in () if families in (None, "auto") else families:
        qls.fit(np.empty((1, 0)), family, levels=levels, **fixed)
    if families == "auto" and fixed:
        raise ValueError("a parameter can be fixed only for one family; name it with --family")
    if options.json and options.csv == "-":
        raise ValueError("--json and --csv cannot both be printed; give --csv a file")
    for path in (Path(name) for name in (options.csv, options.plot) if name and name != "-"):
        if path.resolve() == Path(options.file).resolve():
            raise ValueError(f"{path} is the input, and would be overwritten; name another file")


def _families(options: argparse.Namespace) -> Any:
    given = [options.family] if options.command == "fit" else options.family or ()
    names = [name.strip() for names in given for name in names.split(",")]
    if options.command == "fit" and len(names) > 1:
        raise ValueError("fit takes one family; for several, use compare")
    if names == ["auto"] or (not names and options.command == "report"):
        return "auto"
    return names or None


def _fixed(options: argparse.Namespace) -> dict[str, Any]:
    if options.command != "fit":
        return {}
    shapes = {}
    for pair in ",".join(options.shape).split(",") if options.shape else ():
        name, sign, value = pair.partition("=")
        if not sign:
            raise ValueError("--shape takes NAME=VALUE, as in df=4")
        shapes[name.strip()] = value
    fixed = {"loc": options.loc, "scale": options.scale, "shapes": shapes or None}
    return {name: value for name, value in fixed.items() if value is not None}


def _levels(options: argparse.Namespace) -> Any:
    even = {name: value for name in "abk" if (value := getattr(options, name)) is not None}
    if even and options.levels is not None:
        raise ValueError("give either --levels or -a, -b and -k")
    return qls.levels(**even) if even else _numbers("levels", options.levels) or None


def _numbers(flag: str, text: str | None) -> list[float]:
    try:
        return [] if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(
            f"--{flag} takes numbers with commas between, got {quoted(text or '')}"
        ) from None
