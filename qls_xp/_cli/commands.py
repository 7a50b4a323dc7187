"""The commands ``report``, ``fit`` and ``compare``."""

import argparse
import sys
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

import qls_xp as qls
from qls_backends import Labels, quoted, shortened

from .._common.checks import probability
from .._comparison.report_result import REPORTED, columns_left_out, notes_of
from .._distribution.distribution import pooling_of
from .._present.batch import core_of, document_of, heading_of, shape_of
from .._present.document import Document, as_text, line
from .._qls.levels import LevelsLike
from . import measures, output
from .data import Data, load

MAX_SHEETS = 50
BOTH_TAILS = (0.005, 0.01, 0.05, *REPORTED)
EXTRAPOLATED = (
    "A point beyond the fitted levels holds only if the family does; report assumes none."
)


def analyse(options: argparse.Namespace) -> int:
    """Run ``report``, ``fit`` or ``compare``, and return the exit status."""
    is_report = options.command == "report"
    families = _families(options)
    fixed = _fixed(options)
    levels = _levels(options)
    wanted = [probability("--quantiles", p) for p in numbers_in("quantiles", options.quantiles)]
    wanted = wanted or list((BOTH_TAILS if options.returns else REPORTED) if is_report else ())
    periods = numbers_in("return-period", options.return_period)
    _check(options, families, fixed, levels)
    if options.example and is_report and not options.plot and find_spec("matplotlib"):
        options.plot = next(
            name for at in count() if not Path(name := f"qls-example{at or ''}.png").exists()
        )
    data = load(options)
    if options.plot and not options.pool and data.rows.size * len(data.titles) > MAX_SHEETS:
        raise ValueError(
            f"--plot makes a sheet for each group, up to {MAX_SHEETS}, and there are "
            f"{data.rows.size * len(data.titles)}"
        )
    x = data.sample(options.backend)
    common = {
        "levels": levels,
        "by": data.codes,
        "nan_policy": "omit",
        "outlier_policy": options.outliers or ("auto" if is_report else "keep"),
    }
    if options.pool:
        common["pool"] = True
    result: Any
    drawn: Any
    if options.command != "fit" or families == "auto":
        drawn = result = (qls.report if is_report else qls.compare)(
            x, families, rng=options.seed, **common
        )
    elif options.plot and not options.pool:
        drawn = qls.goodness_of_fit(x, families[0], rng=options.seed, **fixed, **common)
        result = drawn.fit
    else:
        drawn = result = qls.fit(x, families[0], **fixed, **common)
    figures = [measures.quantiles(result, wanted)] if wanted else []
    _show(options, data, result, figures + measures.others(result, data, options, periods))
    if options.plot:
        _save_sheets(drawn, data, options)
        if options.example:
            print(f"The picture is in {options.plot}", file=sys.stderr)
    return 0


def _show(
    options: argparse.Namespace, data: Data, result: Any, figures: list[measures.Measure]
) -> None:
    """Print the result as text or JSON, and write any CSV."""
    if options.csv:
        output.write_csv(output.columns_of(data, result, figures), options.csv)
    if options.json:
        more = {}
        if not isinstance(result, qls.Fit) and not data.is_batch:
            notes = notes_of(result) if isinstance(result, qls.Report) else []
            more = {"verdict": result.verdict, "notices": notes}
        print(output.as_json(data, result, figures, options.command != "compare", more))
    elif options.csv != "-":
        print(as_text((_of_batch if data.is_batch else _of_one)(options, data, result, figures)))


def _of_batch(
    options: argparse.Namespace, data: Data, result: Any, figures: list[measures.Measure]
) -> Document:
    """Return a table with a row for each sample."""
    heading = data.titles[0] if len(data.titles) == 1 else f"{len(data.titles):,} columns"
    if options.by is not None:
        heading += f" by {shortened(options.by)}"
    columns = output.columns_of(data, result, figures)
    if isinstance(result, qls.Report):  # The best family's parameters are for --csv and --json.
        columns = {name: v for name, v in columns.items() if name not in columns_left_out(result)}
    return [[line(heading), heading_of(result), output.as_table(columns)]]


def _of_one(
    options: argparse.Namespace, data: Data, result: Any, figures: list[measures.Measure]
) -> Document:
    """Return what one sample's result says, with the figures that were asked for."""
    (dropped,) = output.dropped(data, n := core_of(result).n)
    heading = line(f"{data.titles[0]}: {int(n):,} values, {dropped:,} missing dropped")
    is_clustered = options.blocks or any(one.code == "dependence" for one in result.diagnostics)
    tables = [measures.as_section(measure, data, options, is_clustered) for measure in figures]
    if isinstance(result, qls.Report):
        return [[heading], *tables[1:], *document_of(result, figures[0].at)]
    fit = result.best if isinstance(result, qls.Comparison) else result
    first, *rest = document_of(result)
    if fit is not result and options.command != "compare":
        rest = document_of(fit)
    if tables and fit.converged:
        rest += [*tables[:-1], [*tables[-1], line(EXTRAPOLATED)]]
    return [[heading, *first], *rest]


def _save_sheets(result: Any, data: Data, options: argparse.Namespace) -> None:
    """Save a sheet of diagnostics for each sample; or of pooled groups, one plot of them all."""
    if options.pool and pooling_of(core_of(result)):
        labels = Labels().grouped(
            {"group": output.names_of(data)["group" if data.labels else "column"]}
        )
        pooled = core_of(result)._replace(_labels=labels)
        return output.save_plot(
            lambda figure: qls.plot.pooling(pooled, ax=figure.subplots()),
            Path(options.plot),
            (7, 7),
        )
    names = output.names_of(data)
    path = Path(options.plot)
    path = path if path.suffix else path.with_suffix(".png")
    for number, index in enumerate(np.ndindex(shape_of(result))):
        one = result[index] if index else result
        title = names["column"][number]
        if "group" in names:
            title += f", {shortened(options.by)} = {shortened(names['group'][number])}"
        if any(diagnostic.code == "wandering" for diagnostic in one.diagnostics):
            title += " (the values wander, so do not rely on this)"
        ranking = getattr(one, "comparison", one)
        fit = ranking.best if isinstance(ranking, qls.Comparison) else one.fit
        if data.is_batch and not fit.converged:
            continue
        output.save_plot(
            lambda figure, one=one, title=title: qls.plot.diagnostics(
                one, title=title, figure=figure
            ),  # type: ignore[misc]
            path.with_stem(f"{path.stem}-{number + 1}") if data.is_batch else path,
            (12, 7.5),
        )
    return None


def _check(
    options: argparse.Namespace, families: Any, fixed: dict[str, Any], levels: LevelsLike
) -> None:
    """Find what is wrong with the arguments before a long read."""
    for family in () if families in (None, "auto") else families:
        qls.fit(np.empty((1, 0)), family, levels=levels, **fixed)
    if families == "auto" and options.pool and options.command == "fit":
        raise ValueError("--pool takes one family; name it with --family, or use report")
    if families == "auto" and fixed:
        raise ValueError("a parameter can be fixed only for one family; name it with --family")
    if options.json and options.csv == "-":
        raise ValueError("--json and --csv cannot both be printed; give --csv a file")
    for path in (Path(name) for name in (options.csv, options.plot) if name and name != "-"):
        if any(path.resolve() == Path(name).resolve() for name in options.file):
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
    """Return the parameters that the flags fix, as arguments of `fit`."""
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
    return qls.levels(**even) if even else numbers_in("levels", options.levels) or None


def numbers_in(flag: str, text: str | None) -> list[float]:
    try:
        return [] if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(
            f"--{flag} takes numbers with commas between, got {quoted(text or '')}"
        ) from None
