import numpy as np
import pytest

from qls_backends.kernels.keys import key_format
from support import stand_in
from support.libraries import cupy_or_stand_in


@pytest.fixture
def cupy():
    return cupy_or_stand_in()


@pytest.fixture
def counting(cupy):
    if stand_in.has_gpu():
        pytest.skip("only the stand-in counts")
    return stand_in.counting


@pytest.fixture
def edited(cupy, monkeypatch):
    """Make the next kernel from a changed source."""
    from qls_backends.kernels.cuda import module, readiness

    def edit(old, new):
        monkeypatch.setattr(readiness, "_modules", {})
        original = module.kernel_source
        assert old in original(key_format(np.dtype(np.float32)))
        monkeypatch.setattr(module, "kernel_source", lambda own: original(own).replace(old, new))

    return edit
