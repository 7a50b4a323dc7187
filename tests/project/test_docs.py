"""Every example that needs no GPU runs, and prints what the docs say."""

import doctest
import importlib
import json
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qls_xp as qls
from qls_backends.io import formats

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.mark.parametrize("module", [qls, qls.families, qls.plot])
def test_every_public_name_has_an_example(module):
    values = {name: getattr(module, name) for name in module.__all__ if name != "QLSWarning"}
    assert not [name for name, own in values.items() if callable(own) and ">>>" not in own.__doc__]


@pytest.mark.filterwarnings("ignore:More than 20 figures")
def test_docstrings():
    names = [module.name for module in pkgutil.walk_packages(qls.__path__, "qls_xp.")]
    names += ["qls_backends.runtime.progress", "qls_backends.runtime.threads"]
    modules = map(importlib.import_module, names)
    results = [doctest.testmod(module, extraglobs={"np": np, "qls": qls}) for module in modules]
    assert sum(result.attempted for result in results) > 20
    assert not sum(result.failed for result in results)


@pages
def test_examples(page, tmp_path):
    """A page's blocks run in order in one folder. A text block is output from before it."""
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    code = [text for kind, text in blocks if kind == "python" and "# Needs a GPU" not in text]
    commands = [
        line[2:]
        for kind, text in blocks
        if kind == "console"
        for line in text.splitlines()
        if line.startswith("$ ")
    ]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    options = {
        "cwd": tmp_path,
        "env": os.environ | {"PATH": path, "MPLBACKEND": "agg"},
        "capture_output": True,
        "text": True,
    }
    runs = [subprocess.run([sys.executable, "-c", "\n".join(code)], **options)]
    runs += [subprocess.run(command, shell=True, **options) for command in commands]
    assert [run.stderr for run in runs if run.returncode] == []
    output = "".join(run.stdout for run in runs)
    for kind, text in blocks:
        for line in text.splitlines() if kind in ("text", "console") else ():
            assert line.startswith("$ ") or line in output


@pages
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_recipe_for_googles_prices(data_folder):
    page = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
    (arguments,) = re.findall(r"^qls-xp (compare goog.*)", page, re.M)
    command = [Path(sys.executable).parent / "qls-xp", *arguments.split(), "--json"]
    best = json.loads(subprocess.check_output(command, cwd=data_folder))
    assert best["family"] == "logistic"
    assert (best["loc"], best["scale"]) == pytest.approx((0.12, 0.91), abs=0.005)


def test_the_recipe_for_a_file_format(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    recipe = re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)[-1]
    (tmp_path / "tally.py").write_text(recipe)
    monkeypatch.setattr(formats, "__path__", [*formats.__path__, str(tmp_path)])
    x = np.random.default_rng(0).normal(size=500)
    (tmp_path / "x.dat").write_bytes(b"TALLY1" + x.tobytes())
    assert qls.fit(qls.scan(tmp_path / "x.dat")).scale == qls.fit(x).scale
