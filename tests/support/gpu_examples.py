"""Runs the docs' examples that need a GPU, on the stand-in. CI gives it only the extra cuda13."""

import re
import sys
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[2]
sys.path[0] = str(ROOT / "tests")

from support import stand_in  # noqa: E402

if not stand_in.has_gpu():
    stand_in.install()
warnings.simplefilter("error")
pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
text = "".join(page.read_text(encoding="utf-8") for page in pages)
blocks = re.findall(r"^```python\n(# Needs a GPU.*?)^```", text, re.M | re.S)
assert blocks
for block in blocks:
    exec(f"import numpy as np, qls_xp as qls\n{block}", {})
