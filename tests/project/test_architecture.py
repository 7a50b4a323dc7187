"""The layers, and the public surface."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import qls_xp as qls

ROOT = Path(__file__).parents[2]
FRONT, BACK = ROOT / "qls_xp", ROOT / "backends" / "qls_backends"
ON_TOP = ("qls_xp._cli", "qls_xp.plot", "qls_xp.__main__")
LIBRARIES = ("jax", "cupy", "torch", "dask", "distributed", "cuda")


def name_of(path):
    package = FRONT if FRONT in path.parents else BACK
    return ".".join(path.relative_to(package.parent).with_suffix("").parts)


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = name_of(path).split(".")[: -node.level] if node.level else []
            yield from (".".join(filter(None, [*base, node.module, a.name])) for a in node.names)


def files(paths):
    return pytest.mark.parametrize("path", sorted(paths), ids=name_of)


@files(BACK.rglob("*.py"))
def test_back_ends_never_import_the_statistics(path):
    assert not [name for name in imports_of(path) if name.startswith("qls_xp")]


@files((BACK / "selection").glob("*.py"))
def test_the_driver_knows_no_back_end(path):
    allowed = tuple(
        f"qls_backends.{name}." for name in ("selection", "threads", "errors", "progress")
    )
    assert all(name.startswith(allowed) for name in imports_of(path) if name.startswith("qls"))


@files(path for path in FRONT.rglob("*.py") if not name_of(path).startswith(ON_TOP))
def test_the_statistics_name_no_back_end_and_nothing_above_them(path):
    assert not [
        name for name in imports_of(path) if name.startswith((*ON_TOP, "matplotlib", "pyarrow"))
    ]
    tree = ast.parse(path.read_text(encoding="utf-8"))
    names = [getattr(node, "id", None) or getattr(node, "attr", "") for node in ast.walk(tree)]
    assert not re.findall("|".join(LIBRARIES), " ".join([*names, *imports_of(path)]).lower())


@files([*(FRONT / "_cli").glob("*.py"), *(FRONT / "plot").glob("*.py")])
def test_the_command_line_and_plots_compute_through_the_public_api(path):
    helpers = (*ON_TOP, "qls_xp._text", "qls_xp._checks", "qls_xp.families._lookup")
    private = [name for name in imports_of(path) if name.startswith("qls_xp.") and "._" in name]
    assert all(name.startswith(helpers) for name in private)


@pytest.mark.parametrize("module", [qls, qls.families, qls.plot])
def test_nothing_is_public_by_accident(module):
    public = {name for name in vars(module) if not name.startswith("_")} - {"plot"}
    assert public == set(module.__all__)
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in public:
        value = getattr(module, name)
        assert inspect.getdoc(value)
        members = (
            {*dir(value), *getattr(value, "__dataclass_fields__", ())}
            if inspect.isclass(value)
            else ()
        )
        for word in (
            name,
            *(m for m in members if not m.startswith("_") and m not in dir(Warning)),
        ):
            assert re.search(rf"[`.]{word}\b", reference), f"docs/api.md lacks {word}"
