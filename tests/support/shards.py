"""The grid of devices on a mesh. It has its own process, since JAX fixes its devices at start."""

import re
import warnings

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding

import qls_xp as qls
from qls_xp.warnings import SlowPathWarning

from .every_function import CALLS, NO_BATCH, sample

N = 20_000
GATHERED = {"event", "weights", "by", "pool"}  # They sort, and say so.
LAYOUTS = (N, jax.P("data")), ((N, 4), jax.P(None, "data")), ((N, 4), jax.P("data"))


def placed(mesh, spec, x):
    return jax.device_put(x, NamedSharding(mesh, spec if x.ndim > 1 else jax.P("data")))


def check_every_function(mesh, shape, spec):
    host = sample(shape).astype(np.float32)
    x = placed(mesh, spec, host)
    for name, call in CALLS.items():
        if x.ndim > 1 and name in NO_BATCH:
            continue
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            answer = call(x, N, lambda other: placed(mesh, spec, other))
            np.testing.assert_allclose(answer, call(host, N, np.asarray), 1e-3, 1e-5, err_msg=name)
        assert any(one.category is SlowPathWarning for one in said) == (name in GATHERED), name
        assert np.isfinite(x.max() + answer).all(), f"{name} cannot be used beside x"


def check_a_compiled_bootstrap(mesh):
    """It neither sorts nor gathers the sample, and it resamples as one device does."""
    n = 1 << 20
    host = sample(n).astype(np.float32).round(2)
    x = placed(mesh, None, host)
    bootstrap = jax.jit(lambda x: qls.bootstrap(x, n_resamples=99, rng=jax.random.key(0)))
    program = bootstrap.lower(x).compile()
    text = program.as_text()
    assert not re.search(rf"callback|[\[,]{n}[\],]|\[4,{n // 4}\]", text)
    assert not re.search(rf"{n // 4}\][^=]* sort\(", text)
    expected = bootstrap(host).bootstrap_distribution
    np.testing.assert_allclose(program(x).bootstrap_distribution, expected, rtol=1e-5)


explicit = jax.make_mesh((4,), ("data",), (AxisType.Explicit,))
for layout in LAYOUTS:
    check_every_function(explicit, *layout)
check_every_function(jax.make_mesh((4,), ("data",), (AxisType.Auto,)), *LAYOUTS[0])
check_a_compiled_bootstrap(explicit)
