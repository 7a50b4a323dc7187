"""Run in a process of its own, since JAX fixes its devices at start-up."""

import re

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import qls_xp as qls

n = 400_012
host = np.random.default_rng(0).standard_normal(n, np.float32)
expected = qls.fit(host)


def assert_never_gathered(program):
    text = program.as_text()
    assert "all-reduce" in text
    assert not re.search("all-gather|all-to-all|collective-permute|callback", text)
    assert not re.search(rf"[\[,]{n}[\],]|\[4,{n // 4}\]", text)


for kind in (AxisType.Auto, AxisType.Explicit):
    sharding = NamedSharding(jax.make_mesh((4,), ("data",), (kind,)), PartitionSpec("data"))
    x = jax.device_put(host, sharding)
    for fit in (qls.fit(x), jax.jit(qls.fit)(x)):
        assert np.array_equal(fit.quantiles, expected.quantiles)
        assert np.allclose(fit.standard_error, expected.standard_error)
        assert fit.loc.devices() == x.devices()
    assert_never_gathered(jax.jit(qls.fit).lower(x).compile())
    assert 0 < qls.goodness_of_fit(x, n_resamples=99, rng=jax.random.key(0)).pvalue <= 1
    holed = np.where(host > 2, np.nan, host)
    omitted = qls.fit(jax.device_put(holed, sharding), nan_policy="omit")
    assert np.array_equal(omitted.quantiles, qls.fit(holed, nan_policy="omit").quantiles)
    rows = host[:4000].reshape(8, 500)
    with jax.set_mesh(sharding.mesh):
        batch = jax.jit(jax.vmap(qls.fit))(jax.device_put(rows, sharding))
    assert np.allclose(batch.loc, qls.fit(rows, axis=1).loc, atol=1e-6)
    if kind == AxisType.Auto:  # Here tracing does not show the sharding.
        assert_never_gathered(jax.jit(qls.fit, in_shardings=sharding).lower(host).compile())

elsewhere = jax.device_put(host[:1000], jax.devices()[2])
test = qls.goodness_of_fit(elsewhere, n_resamples=9, rng=jax.random.key(0))
for result in (test.pvalue, test.null_distribution, test.fit.loc, test.fit.cov, test.fit.quantiles):
    assert result.devices() == elsewhere.devices()

rows = np.random.default_rng(1).gumbel(size=(8, 40_000)).astype(np.float32)
mapped = jax.shard_map(
    lambda x: (qls.fit(x, "gev", axis=1).scale, qls.fit(x[:, :500], axis=1, outlier_policy="omit")),
    mesh=jax.sharding.Mesh(np.array(jax.devices()), ("rows",)),
    in_specs=jax.P("rows"),
    out_specs=jax.P("rows"),
)
scales, fits = jax.jit(mapped)(rows)
np.testing.assert_allclose(scales, qls.fit(rows, "gev", axis=1).scale, rtol=1e-3)
np.testing.assert_allclose(
    fits.loc, qls.fit(rows[:, :500], axis=1, outlier_policy="omit").loc, rtol=1e-4
)

mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
short = rows[:4, :300]


def by_device(function):
    return jax.shard_map(function, mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows"))


def scales_of(x):
    return qls.fit(x, axis=1).scale


def merged_across_devices(x):
    gathered = jax.lax.all_gather(qls.sketch(x, 32, axis=None), "rows")
    total = sum(jax.tree.map(lambda part, at=at: part[at], gathered) for at in range(4))
    return jax.tree.map(lambda part: part[None], total)


assert jax.jit(by_device(merged_across_devices))(short)[2] == qls.sketch(short, 32, axis=None)

whole = jax.grad(lambda x: scales_of(x).sum())
for gradient in (by_device(whole), jax.grad(lambda x: by_device(scales_of)(x).sum())):
    np.testing.assert_allclose(jax.jit(gradient)(short), jax.jit(whole)(short), atol=1e-6)
