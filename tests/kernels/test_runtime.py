"""Threads, fork, Ctrl-C, and data that change underfoot."""

import contextlib
import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import qls_xp as qls
from qls_backends.kernels.cpu import compiled as cpu
from qls_backends.runtime.threads import cpu_quota
from qls_backends.sources.host import TiledRows
from support import dense


def run_python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_the_kernel_was_built():
    assert "baseline" in cpu.instruction_sets()


def test_results_do_not_depend_on_the_thread_count(rng):
    x = rng.standard_normal(500_000)
    found = []
    try:
        for count in (1, 2, 7):
            qls.set_num_threads(count)
            assert qls.get_num_threads() == count
            found.append(qls.bootstrap(x, rng=1).bootstrap_distribution)
    finally:
        qls.set_num_threads(None)
    assert np.array_equal(found[0], found[1])
    assert np.array_equal(found[0], found[2])


def test_thread_settings_are_checked(monkeypatch):
    with pytest.raises(ValueError, match="count"):
        qls.set_num_threads(0)
    monkeypatch.setenv("QLS_NUM_THREADS", "3")
    assert qls.get_num_threads() == 3
    monkeypatch.setenv("QLS_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="QLS_NUM_THREADS"):
        qls.get_num_threads()


def test_openmp_and_a_containers_quota_set_the_default(monkeypatch, tmp_path):
    monkeypatch.setenv("OMP_NUM_THREADS", "5,2")
    assert qls.get_num_threads() == 5
    (tmp_path / "pod/job").mkdir(parents=True)
    (tmp_path / "own").write_text("0::/pod/job\n")
    (tmp_path / "pod/job/cpu.max").write_text("max 100000\n")
    (tmp_path / "pod/cpu.max").write_text("250000 100000\n")
    assert cpu_quota(tmp_path, tmp_path / "own") == 3
    (tmp_path / "cpu").mkdir()
    (tmp_path / "cpu/cpu.cfs_quota_us").write_text("50000\n")
    (tmp_path / "cpu/cpu.cfs_period_us").write_text("100000\n")
    assert cpu_quota(tmp_path, tmp_path / "absent") == 1


def test_several_python_threads(rng):
    samples = rng.standard_normal((8, 300_000))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda x: qls.quantiles(x, dense.P), samples))
    assert np.array_equal(found, dense.quantiles(samples))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_after_fork():
    code = """
import multiprocessing, numpy as np, qls_xp as qls
def work(_): return qls.goodness_of_fit(np.random.default_rng(0).normal(size=10**6), rng=0).pvalue
before = work(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(work, [0, 1]) == [before] * 2)
"""
    assert run_python(code) == "True"


@pytest.mark.skipif(not cpu.instruction_sets(), reason="no kernel")
@pytest.mark.parametrize(("dtype", "n"), [("float64", 2**37), ("int16", 2**37)])
def test_ctrl_c_ends_a_long_pass(dtype, n):
    """The timer can run only if the GIL is released."""
    code = f"""
import signal, threading, traceback, numpy as np, qls_xp as qls
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(1, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]).start()
try:
    qls.quantiles(np.broadcast_to(np.{dtype}(1), {n}), [0.5])
except KeyboardInterrupt:
    print("sweep" in traceback.format_exc())
"""
    assert run_python(code) == "True"


def test_data_that_change_between_passes_are_an_error(monkeypatch, rng):
    x = rng.standard_normal(5_000_000)
    sweep = TiledRows.sweep

    def changing(*arguments):
        tallies = sweep(*arguments)
        x[:] += 1
        return tallies

    monkeypatch.setattr(TiledRows, "sweep", changing)
    monkeypatch.setattr(cpu.CompiledKernel, "longest_row", 1 << 20)
    with pytest.raises(ValueError, match="changed between passes"):
        qls.quantiles(x, dense.P)


def test_a_racing_writer_cannot_crash_a_sweep(rng):
    x = rng.standard_normal(5_000_000)
    stop = threading.Event()

    def scribble():
        while not stop.is_set():
            for value in (0.0, np.nan, 1e300):
                x[::3] = value

    with ThreadPoolExecutor(1) as pool:
        pool.submit(scribble)
        try:
            for _ in range(10):
                with contextlib.suppress(ValueError):
                    for part in (x, x[:1_000_000]):
                        assert qls.quantiles(part, [0.2, 0.5], nan_policy="omit").shape == (2,)
        finally:
            stop.set()


def test_the_default_fit_and_comparison_load_neither_scipy_nor_an_extra():
    code = """
import sys, qls_xp
qls_xp.fit(range(100)), qls_xp.compare(range(100))
extras = "scipy", "jax", "cupy", "torch", "dask", "pandas", "pyarrow", "matplotlib"
print([name for name in extras if name in sys.modules])
"""
    assert run_python(code) == "[]"
