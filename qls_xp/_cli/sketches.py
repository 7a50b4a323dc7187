"""The command ``sketch``."""

import argparse
import sys
from pathlib import Path

import numpy as np

import qls_xp as qls

from .._data.sketch.result import SIZE
from .._present.json_files import replacing
from .data import load


def write_sketch(options: argparse.Namespace) -> int:
    """Sketch a column of a table, or merge some sketches, and write the bytes."""
    data = load(options)
    if len(data.titles) > 1:
        raise ValueError("sketch takes one column at a time")
    is_merged = isinstance(data.values, qls.Sketch)
    if not is_merged and Path(options.output).resolve() == Path(options.file[0]).resolve():
        raise ValueError(
            f"{options.output} is the input, and would be overwritten; name another file"
        )
    size = options.size or (data.values.size if is_merged else SIZE)
    keys = data.group_names()
    sketch = qls.sketch(data.sample("numpy"), size, options.center, by=keys)
    content = sketch.to_bytes()
    if options.output == "-":
        sys.stdout.buffer.write(content)
        return 0
    with replacing(options.output) as file:
        file.write(content)
    print(f"{options.output}: {np.sum(sketch.n):,} values in {len(content):,} bytes")
    return 0
