"""Runs a command, with errors and warnings as one line each."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import qls_xp as qls
from qls_backends import speaking_as_command

from .arguments import joined, make_parser
from .messages import explained


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. An error becomes one line on standard error, and an exit status."""
    parser = make_parser()
    options = parser.parse_args(joined(sys.argv[1:] if argv is None else argv))
    if options.command is None:
        parser.print_help()
        return 0
    if options.command in ("report", "fit", "compare") and options.example == bool(options.file):
        parser.error("give a FILE, or --example")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), speaking_as_command():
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
        print(f"qls-xp: error: {explained(error)}", file=sys.stderr)
        return 1
    return status


def _run(options: argparse.Namespace) -> int:
    """Hand over to a subcommand, which is imported only now, so that the others cost no time."""
    if options.command == "demo":
        from .demo import demo

        return demo(options.n, options.seed)
    if options.command == "doctor":
        from .doctor import doctor

        return doctor()
    if options.command == "sketch":
        from .sketches import write_sketch

        return write_sketch(options)
    from .commands import analyse, numbers_in

    if options.command == "contrast":
        from .contrast import contrast

        return contrast(options, numbers_in("quantiles", options.quantiles))
    if options.command == "regress":
        from .regression import regress

        return regress(options, numbers_in("quantiles", options.quantiles))
    return analyse(options)


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"qls-xp: warning: {explained(message)}", file=sys.stderr)
