"""The layers, and the public surface."""

import ast
import graphlib
import importlib
import inspect
import re
import sys
from pathlib import Path

import pytest

import qls_xp as qls

ROOT = Path(__file__).parents[2]
FRONT = ROOT / "qls_xp"
BACK = ROOT / "backends" / "qls_backends"
# A layer imports only from those before it.
LAYERS = {
    "qls_backends": [
        "runtime",
        "arrays",
        "kernels",
        "selection",
        "adapters",
        "io",
        "sources",
        "__init__",
    ],
    "qls_xp": [
        *("warnings", "_common", "families", "_qls", "_diagnostics", "_present", "_distribution"),
        *("_data", "_fit", "_splice", "_inference", "_comparison", "_regression"),
        *("_released", "_loading"),
        "__init__",
        "plot",
        "_cli",
        "__main__",
    ],
}
LIBRARIES = ("jax", "cupy", "torch", "dask", "distributed", "cuda")


def name_of(path):
    package = FRONT if FRONT in path.parents else BACK
    return ".".join(path.relative_to(package.parent).with_suffix("").parts)


def imports_of(path):
    """Lazy imports count, and so do those that only annotations need."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = name_of(path).split(".")[: -node.level] if node.level else []
            yield from (".".join(filter(None, [*base, node.module, a.name])) for a in node.names)


def test_back_ends_never_import_the_statistics():
    for path in BACK.rglob("*.py"):
        assert not [name for name in imports_of(path) if name.startswith("qls_xp")], path


MODULES = {name_of(path): path for package in (FRONT, BACK) for path in package.rglob("*.py")}


def modules_used_by(path):
    """Return the project's own, lazy imports included."""
    for name in imports_of(path):
        parent = name.rpartition(".")[0]
        candidates = name, f"{name}.__init__", parent, f"{parent}.__init__"
        yield from [candidate for candidate in candidates if candidate in MODULES][:1]


def test_imports_run_one_way():
    for name, path in MODULES.items():
        package, layer, *_ = name.split(".")
        for used in modules_used_by(path):
            other_package, other_layer, *_ = used.split(".")
            if other_package == package:
                order = LAYERS[package]
                assert order.index(other_layer) <= order.index(layer), f"{name} uses {used}"
            else:
                assert used == "qls_backends.__init__", f"{name} must enter by the one door"


def test_there_is_no_cycle():
    graph = {name: set(modules_used_by(path)) - {name} for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_the_top_of_the_package_is_small():
    assert len(list(FRONT.glob("*.py"))) <= 12


def test_the_statistics_name_no_array_library():
    for path in FRONT.rglob("*.py"):
        if name_of(path).split(".")[1] in ("_cli", "plot"):
            continue
        tree = ast.parse(path.read_text(encoding="utf-8"))
        names = [getattr(node, "id", None) or getattr(node, "attr", "") for node in ast.walk(tree)]
        text = " ".join([*names, *imports_of(path)]).lower()
        assert not re.findall("|".join(LIBRARIES), text), path
        assert not re.findall("matplotlib|pyarrow", " ".join(imports_of(path))), path


# What the standard library names so, and what other libraries offer in no other way.
NOT_OURS = {"_replace", "_asdict", "_make", "_fields", "_getframe", "_shape_info", "_callback"}
NOT_OURS |= {"_uncensored", "_left", "_right", "_interval", "_name", "_meta", "_C", "_functorch"}


def test_a_private_attribute_is_used_only_where_its_class_is():
    """Or where a subclass is. Other modules go through the functions beside the class."""
    for path in MODULES.values():
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        classes = [node.name for node in nodes if isinstance(node, ast.ClassDef)]
        module = importlib.import_module(name_of(path)) if classes and FRONT in path.parents else 0
        kinds = [getattr(module, name, None) for name in classes]
        own = {name for kind in kinds for name in (*dir(kind), *dataclass_fields(kind))}
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own |= {node.attr for node in attributes if ast.unparse(node.value) in ("self", "super()")}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        private = {node.attr for node in attributes if re.fullmatch(r"_[^_].*", node.attr)}
        assert not private - own - NOT_OURS, path


def dataclass_fields(kind):
    return getattr(kind, "__dataclass_fields__", ())


def test_a_general_fit_runs_through_at_most_thirty_files(rng):
    x = rng.standard_normal((3000, 100))
    qls.fit(x)
    files = set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        qls.fit(x)
    finally:
        sys.setprofile(None)
    ours = [name for name in files if re.search(r"[/\\]qls_(xp|backends)[/\\]", name)]
    assert any(name.endswith("solve.py") for name in ours)
    assert len(ours) <= 30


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
