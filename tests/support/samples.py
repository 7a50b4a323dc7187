"""Samples that are hard to select from."""

import numpy as np


def specials(rng, n, dtype):
    """NaNs of either sign, infinities, ties, signed zeros and subnormals."""
    info = np.finfo(dtype)
    tiny = info.smallest_subnormal
    pool = np.array([np.inf, -np.inf, 0.0, -0.0, info.max, info.min, 1, np.nan, -np.nan], dtype)
    x = rng.standard_normal(n).astype(dtype)
    kind = rng.random(n)
    x = np.where(kind < 0.3, rng.choice(pool, n), x)
    return np.where(kind > 0.7, (rng.integers(-50, 50, n) * float(tiny)).astype(dtype), x)


def misleading(rng, n):
    """Every position that the driver samples holds something unlike the rest."""
    from qls_backends.selection.lanes import sample_positions

    x = rng.standard_normal(n)
    x[::3] = 0.25
    x[sample_positions(n)] = 1e12 + rng.random(sample_positions(n).size)
    return x


HARD = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "sorted": lambda rng, n: np.sort(rng.standard_normal(n)),
    "reversed": lambda rng, n: np.arange(n, 0.0, -1),
    "drifting": lambda rng, n: rng.standard_normal(n) + np.sin(np.arange(n) / 50_000) / 20,
    "constant": lambda rng, n: np.full(n, -2.5),
    "few values": lambda rng, n: rng.integers(-3, 4, n).astype(float),
    "half zeros": lambda rng, n: rng.standard_normal(n) * (rng.random(n) < 0.5),
    "rounded": lambda rng, n: rng.standard_normal(n).round(2),
    "two clusters": lambda rng, n: rng.standard_normal(n) + 1e9 * (rng.random(n) < 0.5),
    "many clusters": lambda rng, n: rng.standard_normal(n) + 1e7 * rng.integers(0, 40, n),
    "levy": lambda rng, n: rng.standard_normal(n) ** -2,
    "exponential": lambda rng, n: rng.standard_exponential(n),
    "offset": lambda rng, n: 1e9 + rng.standard_normal(n),
    "periodic": lambda rng, n: np.sin(np.arange(n) * (np.pi / 512)),
    "600 decades": lambda rng, n: rng.choice([-1, 1], n) * 10 ** rng.uniform(-300, 300, n),
    "subnormal": lambda rng, n: rng.standard_normal(n) * 1e-315,
    "huge": lambda rng, n: rng.uniform(-1, 1, n) * 1.7e308,
    "specials": lambda rng, n: specials(rng, n, np.float64),
    "specials32": lambda rng, n: specials(rng, n, np.float32),
    "misleading": misleading,
    "float32": lambda rng, n: rng.standard_normal(n, np.float32),
    "int32": lambda rng, n: rng.integers(-(2**31), 2**31, n, np.int32),
    "uint32": lambda rng, n: rng.integers(0, 2**32, n, np.uint32),
    "int64 past 2^53": lambda rng, n: 2**62 + rng.integers(0, 3000, n),
    "int64 ends": lambda rng, n: rng.choice(np.array([-(2**63), 0, 2**63 - 1]), n),
    "uint64 ends": lambda rng, n: rng.choice(np.array([0, 2**63, 2**64 - 2, 2**64 - 1], "u8"), n),
}


def sorted_valid(x):
    return np.sort(x[x == x])
