"""Compiles for a GPU without one. It needs JAX's CUDA plug-in, and so a process of its own."""

import re

import jax
import numpy as np
from jax.experimental import topologies

import qls_xp as qls

# NVIDIA's figures for the card, in the fields that XLA asks for.
CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 1 << 16,
    "registers_per_block_limit": 1 << 16,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 << 20,
    "device_memory_size": 80 << 30,
    "memory_bandwidth": 3350 * 10**9,
    "cuda_compute_capability": "{major: 9}",
}
fields = " ".join(f"{name}: {value}" for name, value in CARD.items())
target = f'platform_name: "CUDA" dnn_version_info {{major: 9}} gpu_device_info {{{fields}}}'
devices = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1").devices
N = 10**9


def compiled(function, *shape):
    on_card = jax.sharding.SingleDeviceSharding(devices[0])
    return (
        jax.jit(function).lower(jax.ShapeDtypeStruct(shape, np.float32, sharding=on_card)).compile()
    )


def longest_sort(text):
    sorts = re.findall(r"= (.*) (?:sort\(|custom-call\(.*[Ss]ort)", text)
    shapes = re.findall(r"[fsu]32\[([\d,]+)\]", " ".join(sorts))
    return max((np.prod([int(size) for size in own.split(",")]) for own in shapes), default=0)


assert longest_sort(compiled(lambda x: qls.quantiles(x, [0.5], strategy="sort"), N).as_text()) == N
for name, (function, shape, calls) in {
    "fit": (qls.fit, (N,), 1),
    "vmap": (jax.vmap(qls.fit), (1000, N // 1000), 1),
    "columns": (qls.fit, (N // 8, 8), 1),
    "omit": (lambda x: qls.fit(x, outlier_policy="omit"), (N,), 2),
    "bootstrap": (lambda x: qls.bootstrap(x, rng=0).standard_error, (N,), 1),
    "gradient": (jax.grad(lambda x: qls.fit(x).scale), (N,), 2),
}.items():
    program = compiled(function, *shape)
    text = program.as_text()
    spare = program.memory_analysis().temp_size_in_bytes / (4 * N)
    print(f"{name}: {text.count(' fusion(')} kernels, temporaries {spare:.2g} of the data")
    assert text.count('custom_call_target="xla_buffer_python_gpu_callback"') == calls
    assert longest_sort(text) < 10**5
    assert spare < 0.01
