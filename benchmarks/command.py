"""The command line, timed as whole processes."""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

import qls_xp as qls

from .harness import Row, Rows, check, normal, power, race


def run(largest: int) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "prices.csv"
        n = min(largest, 10**7)
        close = _write(path, n)
        times, answers = race(
            {
                "ours": partial(
                    _python, "-m", "qls_xp", "fit", path, "--column", "Close", "--json"
                ),
                "arrow": partial(
                    _python, "-c", "import sys, pyarrow.csv as c; c.read_csv(sys.argv[1])", path
                ),
            }
        )
        check(json.loads(answers["ours"])["scale"], qls.fit(close).scale)
        yield Row(
            f"`qls-xp fit`, CSV of {power(n)} rows",
            times["ours"],
            "PyArrow's reader",
            times["arrow"],
            at_most=2,
        )
        dressed = (1e4 * close[: 10**6]).round(2)
        path.write_text("Day,Close\n" + "".join(f'Mo,"${value:,.2f}"\n' for value in dressed))
        times, answers = race({"ours": partial(_python, "-m", "qls_xp", "fit", path, "--json")})
        check(json.loads(answers["ours"])["scale"], qls.fit(dressed).scale)
        yield Row(
            f"`qls-xp fit`, {power(dressed.size)} prices such as $1,234.50",
            times["ours"],
            "the limit",
            2,
            at_most=1,
        )
        close = _write(path, 1000)
        times, answers = race(
            {
                "ours": partial(
                    _python, "-m", "qls_xp", "report", path, "--column", "Close", "--json"
                )
            }
        )
        check(json.loads(answers["ours"])["quantiles"][0]["estimate"], 100, rtol=0.01)
        yield Row("`qls-xp report`, CSV of 10^3 rows", times["ours"], "the limit", 3, at_most=1)
        times, answers = race(
            {
                "ours": partial(
                    _python, "-m", "qls_xp", "compare", path, "--column", "Close", "--json"
                )
            }
        )
        check(json.loads(answers["ours"])["scale"], qls.compare(close)[0].fit.scale)
        yield Row("`qls-xp compare`, CSV of 10^3 rows", times["ours"], "the limit", 1, at_most=1)


def _write(path: Path, n: int) -> np.ndarray:
    close = (100 + normal(n)).round(6)
    days = (np.arange(n) % 9000).astype("datetime64[D]")
    csv.write_csv(pa.table({"Date": days, "Open": close[::-1], "Close": close}), path)
    return close


def _python(*arguments: str | Path) -> str:
    # -P leaves out the working folder, so that the installed package runs.
    return subprocess.run(
        [sys.executable, "-P", *arguments], capture_output=True, text=True, check=True
    ).stdout
