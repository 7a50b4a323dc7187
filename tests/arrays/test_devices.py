"""The grid of devices: every function, on whole arrays, batches, chunks and shards.

The answers are NumPy's, the launches do not grow with n, and the data stay where they are.
"""

import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

import qls_xp as qls
from qls_backends import NUMPY, to_device
from qls_xp.warnings import SlowPathWarning
from support import dense, stand_in
from support.every_function import CALLS, NO_BATCH, sample
from support.samples import HARD, sorted_valid

SIZES = 135_000, 400_000
# These read their chunks on the host, and say so.
COPIED = {"weights", "by", "pool", "regress"}


def as_dask(cupy, x):
    """One sample's chunks alternate between devices. Dask could not rechunk such a batch."""
    da = pytest.importorskip("dask.array")
    from dask import delayed

    parts = []
    for number, part in enumerate(np.array_split(x, 4)):
        with cupy.cuda.Device(number % cupy.cuda.runtime.getDeviceCount() * (x.ndim == 1)):
            chunk = delayed(cupy.asarray(part), traverse=False)
        parts.append(da.from_delayed(chunk, part.shape, meta=np.empty(0, part.dtype)))
    return da.concatenate(parts)


def as_scan(cupy, x):
    chunks = cupy.array_split(cupy.asarray(x), 4)
    return qls.scan(lambda: iter(chunks))


FORMS = {
    "whole": lambda cupy, x: cupy.asarray(x),
    "batch": lambda cupy, x: cupy.asarray(x),
    "dask": as_dask,
    "dask batch": as_dask,
    "scan": as_scan,
}


def reason_to_skip(form, name):
    if "batch" in form and name in NO_BATCH:
        return "it takes one sample at a time"
    if name == "event" and form in ("dask", "scan"):
        return "a limit for each value needs all the values in one array"
    return None


CELLS = [(form, name) for form in FORMS for name in CALLS if not reason_to_skip(form, name)]


@pytest.mark.parametrize(("form", "name"), CELLS)
def test_every_function_stays_on_the_gpu(cupy, counting, form, name):
    call = CALLS[name]
    counted = []
    qls.quantiles(cupy.ones(9), [0.5])
    for n in SIZES:
        x = sample((n, 2) if "batch" in form else n)
        placed = FORMS[form](cupy, x)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            expected = call(x, n, np.asarray)
            with counting() as counts:
                answer = call(placed, n, np.asarray if "dask" in form else cupy.asarray)
        np.testing.assert_allclose(to_device(answer, NUMPY), expected, rtol=1e-6, atol=1e-7)
        assert not counts["wrong_device"]
        counted.append(counts)
    is_copied = form not in ("whole", "batch") and name in COPIED
    assert any(warning.category is SlowPathWarning for warning in said) == is_copied
    small, large = counted
    assert large["launches"] <= 1.25 * small["launches"] + 30
    if not is_copied and name != "bootstrap":  # At this size its windows are much of the sample.
        assert large["to_host"] - small["to_host"] < x.nbytes / 2


def test_what_a_report_defers_comes_to_the_device_of_the_data(cupy):
    with cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1):
        x = cupy.asarray(sample(500))
    last = qls.report(x).comparison[-1]
    assert last.pvalue.device == last.fit.scale.device == x.device


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.filterwarnings("ignore:.*round integers")
def test_hard_samples_in_chunks_equal_sorting(cupy, kind, rng):
    x = HARD[kind](rng, 30_000).astype(np.float64)
    if sorted_valid(x).size:
        answer = qls.quantiles(as_scan(cupy, x), dense.P, nan_policy="omit")
        assert np.array_equal(answer, dense.quantiles(sorted_valid(x)))


@pytest.mark.parametrize("ties", [False, True])
def test_only_counts_and_kept_keys_leave_a_chunk(cupy, counting, ties, rng):
    x = rng.standard_normal(1 << 22, np.float32)
    x = np.maximum(x, 0) if ties else x
    chunks = as_dask(cupy, x)
    with counting() as counts:
        assert np.array_equal(qls.quantiles(chunks, dense.P), dense.quantiles(x))
    assert counts["to_host"] < 0.1 * x.nbytes


def test_every_function_on_shards(jax):
    four = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    flags = {"XLA_FLAGS": four, "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "support.shards"]
    folder = stand_in.HERE.parents[1]
    done = subprocess.run(command, env=os.environ | flags, cwd=folder, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
