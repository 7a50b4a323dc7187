"""Arguments, and errors as one line."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import qls_xp as qls

from .text import plain

EXTRAS = {"pyarrow": "cli", "python_calamine": "cli", "jax": "jax", "cupy": "cuda12 or cuda13"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"qls-xp: error: {plain(message)} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", qls.QLSWarning)
            warnings.showwarning = _show_warning
            status = _run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or exiting flushes again.
        return 141
    except Exception as error:  # Parsers and back ends raise types of their own.
        print(f"qls-xp: error: {plain(_explain(error))}", file=sys.stderr)
        return 1
    return status


def _run(options: argparse.Namespace) -> int:
    if options.command == "demo":
        from .demo import demo

        return demo(options.n, options.seed)
    if options.command == "doctor":
        from .doctor import doctor

        return doctor()
    from .commands import analyse

    return analyse(options)


def _explain(error: Exception) -> str:
    if isinstance(error, ModuleNotFoundError) and error.name in EXTRAS:
        return f"this needs {error.name}: install the extra {EXTRAS[error.name]}"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"qls-xp: warning: {plain(str(message))}", file=sys.stderr)


def _whole(text: str) -> int:
    """Take 1e8 too."""
    try:
        if text.isdecimal() or (float(text) >= 0 and float(text).is_integer()):
            return int(text) if text.isdecimal() else int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="qls-xp", description=qls.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"qls-xp {qls.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    fit = command("fit", "Fit one family to a column of a file.")
    fit.add_argument("--family", default="normal", metavar="NAME", help="default: normal")
    compare = command("compare", "Fit, test and rank several families.")
    compare.add_argument(
        "--family",
        "--families",
        action="append",
        metavar="NAMES",
        help="with commas between; default: cauchy,gumbel,laplace,logistic,normal",
    )
    for analysis in (fit, compare):
        _add_analysis_options(analysis)
    demo = command("demo", "Fit a large contaminated sample, beside its mean and deviation.")
    demo.add_argument("-n", "--n", type=_whole, default=50_000_000, help="default: 5e7")
    demo.add_argument("--seed", type=_whole)
    command("doctor", "List the back ends and devices, and check each.")
    return parser


def _add_analysis_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help="CSV, TSV, text, gzip, xlsx, Parquet or .npy; - for standard input",
    )
    add(
        "--column",
        metavar="NAME",
        help="a name or a number from 1; not needed if only one is numeric",
    )
    add("--minus", metavar="NAME", help="subtract this column")
    add("--by", metavar="NAME", help="give one result for each value of this column")
    add("-a", "--a", type=float, help="the lowest level; default: 0.05")
    add("-b", "--b", type=float, help="the highest level; default: 0.95")
    add("-k", "--k", type=_whole, help="the number of levels; default: 25")
    add("--levels", metavar="P,P,...", help="every level, in place of -a, -b and -k")
    add("--backend", choices=("numpy", "jax", "cupy"), default="numpy")
    add("--seed", type=_whole, help="makes simulated p-values repeatable")
    add("--plot", metavar="OUT.png", help="save a sheet of diagnostics")
    add("--json", action="store_true", help="print JSON, with null for NaN")
    add = parser.add_argument_group("for files that leave it unclear").add_argument
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--delimiter", metavar="CHAR", help="one character, or tab or space")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--sheet", metavar="NAME", help="of a workbook; default: the first with data")
