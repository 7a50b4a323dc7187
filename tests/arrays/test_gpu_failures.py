"""Each way in which a GPU can fail gives the right answer and one warning, or a clear error."""

import functools
import sys
import types

import numpy as np
import pytest

import qls_xp as qls
from qls_backends.sources import gpus
from qls_xp._cli.doctor import _print_routes
from qls_xp.warnings import SlowPathWarning
from support import dense

X = np.random.default_rng(0).standard_normal(500, np.float32)
SPILL = "*next++ = team.bits[one];", "*next++ = team.bits[one] + 1;"


def is_right(x):
    answer = qls.quantiles(x, dense.P)
    return np.array_equal(answer.tolist(), dense.quantiles(X))


@pytest.fixture
def failing(cupy, monkeypatch):
    """Make so many launches fail, after the self-check has passed."""
    from qls_backends.kernels.cuda import module, readiness

    assert is_right(cupy.asarray(X))
    monkeypatch.setattr(readiness, "_modules", dict(readiness._modules))
    launch = module.Module.launch
    launched = []

    def fail(error, times):
        def sometimes(self, name, *arguments):
            launched.append(name)
            if len(launched) <= times:
                raise error
            launch(self, name, *arguments)

        monkeypatch.setattr(module.Module, "launch", sometimes)
        return launched

    return fail


@pytest.mark.parametrize(
    ("edit", "message"), [(("return low;", "return low"), "failed"), (SPILL, "route 'one pass'")]
)
def test_a_bad_kernel_is_given_up(cupy, edited, edit, message):
    edited(*edit)
    with pytest.warns(SlowPathWarning, match=message) as said:
        assert all(is_right(cupy.asarray(X)) for _ in range(2))
    assert len(said) == 1


def test_a_launch_error_is_final(cupy, failing):
    launched = failing(cupy.cuda.driver.CUDADriverError(701), 1)
    with pytest.warns(SlowPathWarning, match="from now on") as said:
        assert all(is_right(cupy.asarray(X)) for _ in range(2))
    assert len(said) == len(launched) == 1


def test_a_full_device_is_tried_again(cupy, failing):
    launched = failing(cupy.cuda.memory.OutOfMemoryError(1, 1), 1)
    with pytest.warns(SlowPathWarning, match="this time") as said:
        assert is_right(cupy.asarray(X))
    assert is_right(cupy.asarray(X))
    assert (len(said), len(launched)) == (1, 2)


def test_chunks_survive_a_launch_error(cupy, failing):
    failing(cupy.cuda.driver.CUDADriverError(701), 1)
    with pytest.warns(SlowPathWarning) as said:
        assert is_right(qls.scan(lambda: map(cupy.asarray, np.split(X, 2))))
    assert sum("from now on" in str(warning.message) for warning in said) == 1


def test_the_switch_does_without_the_kernels(cupy, failing, monkeypatch):
    launched = failing(AssertionError(), 99)
    monkeypatch.setenv("QLS_CUDA_KERNELS", "off")
    assert is_right(cupy.asarray(X))
    assert not launched
    monkeypatch.setenv("QLS_CUDA_KERNELS", "0")
    with pytest.raises(ValueError, match='must be "on" or "off"'):
        is_right(cupy.asarray(X))


def test_a_broken_compiler_is_found_while_jax_can_still_do_without(cupy, jax, edited):
    edited("return low;", "return low")
    traced = jax.jit(lambda x: qls.fit(x).scale).trace(X)
    with pytest.warns(SlowPathWarning, match="failed") as said:
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert len(said) == 1
    assert "callback" not in text
    assert "stablehlo.sort" in text


@pytest.mark.filterwarnings("ignore:ExternalStream is deprecated")  # Only since CuPy 14.
def test_a_stream_is_borrowed_as_cupy_13_does_it(cupy, jax, monkeypatch):
    from qls_backends.sources import jax_kernels

    own = cupy.cuda.Stream()
    monkeypatch.setattr(cupy.cuda, "Stream", types.SimpleNamespace())
    with jax_kernels._stream_at(own.ptr):
        assert cupy.cuda.get_current_stream().ptr == own.ptr


def test_a_cupy_that_cannot_be_imported_is_named_once(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    has_cupy = functools.cache(gpus.has_cupy.__wrapped__)
    assert not has_cupy(else_sorted=False)
    with pytest.warns(SlowPathWarning, match="CuPy cannot be imported") as said:
        assert not any(has_cupy(else_sorted=True) for _ in range(2))
    assert len(said) == 1


def test_the_doctor_names_a_broken_route(cupy, edited, capsys):
    edited(*SPILL)
    _print_routes(cupy, 0)
    rows = {line[:10].strip(): line[10:].split() for line in capsys.readouterr().out.splitlines()}
    assert rows["one pass"][0] == "FAILED:"
    for route in ("short rows", "two passes", "windows", "counts", "chunks"):
        assert rows[route][0] == "ok"
        assert all(float(time) >= 0 for time in rows[route][1:])
