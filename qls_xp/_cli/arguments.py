"""The command's arguments."""

import argparse
import re
from collections.abc import Sequence
from typing import NoReturn

import qls_xp as qls
from qls_backends import plain

from .._data.sample import OPTIONS


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"qls-xp: error: {plain(message)} (see {self.prog} --help)\n")


def joined(words: Sequence[str]) -> list[str]:
    """Attach such values as -1e30 or -1,5 to their flags, or they would be taken for flags."""
    rejoined: list[str] = []
    for word in words:
        follows_flag = bool(rejoined) and re.fullmatch(r"--[a-z-]+", rejoined[-1])
        if follows_flag and re.match(r"-([\d.]|inf|--+$)", word):
            rejoined[-1] += f"={word}"
        else:
            rejoined.append(word)
    return rejoined


# What `load` looks for, and a command may lack.
NO_FLAGS = dict.fromkeys(
    (
        *OPTIONS,
        "event",
        "example",
        "all_columns",
        "minus",
        "returns",
        "return_period",
        "per_period",
        "storms",
    )
) | {"backend": "numpy"}


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of every subcommand."""
    epilog = "Start with: qls-xp report FILE"
    parser = Parser(prog="qls-xp", description=qls.__doc__, epilog=epilog, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"qls-xp {qls.__version__}")
    commands = parser.add_subparsers(dest="command")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    report = command("report", "Give a column's quantiles, and the family that it follows, if any.")
    fit = command("fit", "Fit one family to a column of a file.")
    compare = command("compare", "Fit, test and rank several families.")
    for analysis in (report, fit, compare):
        _add_data(analysis)
        _add_method(analysis)
        _add_recording(analysis)
        _add_reading(analysis)
    for pooled in (report, fit):
        pooled.add_argument(
            "--pool", action="store_true", help="let the groups borrow from each other"
        )
    compare.set_defaults(pool=False)
    fit.add_argument("--family", default="normal", metavar="NAME", help="or auto; default: normal")
    fit.add_argument("--loc", type=float, help="fix the location; of log x, for a log family")
    fit.add_argument("--scale", type=float, help="fix the scale")
    fit.add_argument("--shape", action="append", metavar="NAME=VALUE", help="fix a shape")
    for ranking, default in ((report, "auto"), (compare, "cauchy,gumbel,laplace,logistic,normal")):
        text = f"auto, or names with commas between; default: {default}"
        ranking.add_argument("--family", "--families", action="append", metavar="NAMES", help=text)
    _add_regression(command("regress", "Fit a distribution that depends on other columns."))
    _add_contrast(command("contrast", "Say whether the quantiles of B differ from those of A."))
    _add_sketch(
        command("sketch", "Count a column in a few kilobytes, which later commands can merge.")
    )
    demo = command("demo", "Fit a large contaminated sample, beside its mean and deviation.")
    demo.add_argument("-n", "--n", type=_whole, default=50_000_000, help="default: 5e7")
    demo.add_argument("--seed", type=_whole)
    command("doctor", "List the back ends and devices, and check each.")
    return parser


def _add_data(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose a file and its columns."""
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        nargs="*",
        help="a table, an array, a folder or a pattern; - for standard input; or some sketches",
    )
    add(
        "--column",
        action="append",
        metavar="NAME",
        help="a name or a number from 1; repeat it for several",
    )
    add("--example", action="store_true", help="use made-up claims in place of a file")
    add("--all-columns", action="store_true", help="every numeric column")
    add("--minus", metavar="NAME", help="subtract this column")
    add("--returns", action="store_true", help="take the log returns of a column of prices")
    add("--by", metavar="NAME", help="give one result for each value of this column")
    add("--quantiles", metavar="P,P,...", help="print these fitted quantiles, with intervals")
    add("--return-period", metavar="T,T,...", help="print the levels exceeded once in T years")
    add("--per-period", type=float, metavar="N", help="values in a year; default: from the dates")
    add("--storms", type=_whole, metavar="ROWS", help="keep only peaks that are so many rows apart")
    add("--plot", metavar="OUT", help="save a sheet of diagnostics, as .png, .svg or .pdf")
    add("--json", action="store_true", help="print JSON, with null for NaN")
    add("--csv", nargs="?", const="-", metavar="OUT", help="write the table for a spreadsheet")


def _add_regression(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``regress``."""
    add = parser.add_argument
    add("file", metavar="FILE", help="a table")
    add("formula", metavar="FORMULA", help='as in "paid ~ age + region"')
    add(
        "--family",
        default="normal",
        metavar="NAME",
        help="lognormal suits amounts; default: normal",
    )
    add("--scale", metavar="TERMS", help="what the scale depends on")
    add("--weights", metavar="NAME", help="the column of sampling weights")
    add("--outliers", choices=("keep", "omit"), default="keep", help="omit sets gross ones aside")
    add("--quantiles", metavar="P,P,...", help="print these for a typical row")
    add("--seed", type=_whole, help="for the test of the residuals; default: 0")
    add("--json", action="store_true", help="print JSON, with null for NaN")
    _add_reading(parser)


def _add_contrast(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``contrast``."""
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        nargs=2,
        help="A and then B: tables, sketches, or patterns in quotes",
    )
    add("--column", action="append", metavar="NAME", help="a name, or a number from 1")
    add("--by", metavar="NAME", help="compare each group with its namesake")
    add("--quantiles", metavar="P,P,...", default="0.99", help="default: 0.99")
    add(
        "--fail-above",
        type=float,
        metavar="RATIO",
        help="exit with status 3 if B over A is surely more",
    )
    add("--outliers", choices=("auto", "keep", "omit"), default="keep", help="default: keep")
    add("--plot", metavar="OUT", help="save the shift at every level, as .png, .svg or .pdf")
    add("--json", action="store_true", help="print JSON, with null for NaN")
    parser.set_defaults(**NO_FLAGS)
    _add_recording(parser)
    _add_reading(parser)


def _add_sketch(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``sketch``."""
    add = parser.add_argument
    add("file", metavar="FILE", nargs="+", help="a table; - for standard input; or some sketches")
    add(
        "-o",
        "--output",
        metavar="OUT",
        required=True,
        help="such as hour.qls; - for standard output",
    )
    add("--column", action="append", metavar="NAME", help="a name, or a number from 1")
    add("--by", metavar="NAME", help="keep a sketch for each value of this column")
    add("--counts", metavar="NAME", help="the column that says how often each value occurred")
    add("--size", type=_whole, help="the most cells; default: 4096")
    add("--center", type=float, default=0.0, help="where the cells are finest; default: 0")
    _add_reading(parser)
    parser.set_defaults(**NO_FLAGS)


def _add_method(parser: argparse.ArgumentParser) -> None:
    """Add the flags for outliers, levels and replicates."""
    add = parser.add_argument_group("the method").add_argument
    if parser.prog.endswith("report"):
        text = "auto, the default, leaves out only what looks like an error"
        add("--outliers", choices=("auto", "keep", "omit"), help=text)
    else:
        add("--outliers", choices=("keep", "omit"), help="omit sets gross ones aside")
    add("-a", "--a", type=float, help="the lowest level; default: 0.05")
    add("-b", "--b", type=float, help="the highest level; default: 0.95")
    add("-k", "--k", type=_whole, help="the number of levels; default: 25")
    add("--levels", metavar="P,P,...", help="every level, in place of -a, -b and -k")
    add("--backend", choices=("numpy", "jax", "cupy"), default="numpy")
    add("--seed", type=_whole, help="makes simulated p-values repeatable")


def _add_recording(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of `Sample`."""
    add = parser.add_argument_group("how the data were recorded").add_argument
    add("--counts", metavar="NAME", help="the column that says how often each value occurred")
    add("--weights", metavar="NAME", help="the column of sampling weights")
    add("--censored", metavar="LOW,HIGH", help="numbers or columns; leave one out, as in ,500")
    add("--event", metavar="NAME", help="the column with 0 where a value is only a lower limit")
    add("--truncated", metavar="LOW,HIGH", help="values beyond these were never recorded")
    add("--rounded", type=float, metavar="STEP", help="the step that values were rounded to")
    add("--point-mass", type=float, metavar="VALUE", help="a value with a probability of its own")
    add(
        "--blocks",
        type=_whole,
        metavar="N",
        help="for dependent values: take N blocks as independent",
    )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("for files that leave it unclear").add_argument
    add("--missing", action="append", metavar="CODE", help="stands for no value; may be repeated")
    add("--skip", type=_whole, default=0, metavar="N", help="pass over the first N lines")
    add("--detection-limit", type=float, metavar="VALUE", help="what cells such as ND are below")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--delimiter", metavar="CHAR", help="one character, or tab or space")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--sheet", metavar="NAME", help="of a workbook; default: the first with the table")


def _whole(text: str) -> int:
    """Take 1e8 too."""
    try:
        if text.isdecimal() or (float(text) >= 0 and float(text).is_integer()):
            return int(text) if text.isdecimal() else int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
