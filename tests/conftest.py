import gc
import os
import re
import sys
from importlib.metadata import distributions
from pathlib import Path

import numpy as np
import pytest

from support import libraries

# These tests compile much and compute little.
XLA_FLAGS = "--xla_backend_optimization_level=0"
if any(jaxlib.version.startswith("0.10.") for jaxlib in distributions(name="jaxlib")):
    XLA_FLAGS += " --xla_cpu_use_fusion_emitters=false"  # An XLA without this flag would abort.
os.environ.setdefault("XLA_FLAGS", XLA_FLAGS)
# Each pytest worker has one core, so further BLAS threads would only take time from the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Something from every folder, without what JAX or CuPy must compile and the long simulations.
QUICK = re.compile(
    r"test_(parity|cli|measures|fit|splice|regression|saving|families|selection|plot|architecture"
    r"|released|bad_input|alignment|tables|theory|report|verdict)\.py"
)
SLOW = re.compile(
    r"jax|jit|cupy|vmap|doctor|cover|quadrature|another_back_end|388d74b|2_to_the_31|remembered"
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if QUICK.search(item.nodeid) and not SLOW.search(item.nodeid):
            item.add_marker("quick")


def pytest_collection_finish():
    """What is imported by now lasts to the end, so the collector need not keep visiting it."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 100)


@pytest.fixture
def rng():
    return np.random.default_rng(20250101)


@pytest.fixture(params=libraries.NAMES)
def lib(request):
    return libraries.library(request.param)


@pytest.fixture(params=libraries.FEWER)
def some_lib(request):
    """For tests that take JAX long to compile: it runs only traced, in single precision."""
    return libraries.library(request.param)


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


@pytest.fixture(autouse=True)
def _default_jax_precision():
    yield
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", False)


@pytest.fixture
def data_folder():
    """Other people's data, which the project does not carry."""
    folder = Path(os.environ.get("QLS_TEST_DATA", "absent"))
    if not folder.is_dir():
        pytest.skip("QLS_TEST_DATA does not name a folder of real data")
    return folder
