"""Replicates of the sample quantiles that cost O(k), whatever n is.

The paper draws and sorts n values for each replicate. Take ranks r_1 < ... < r_k, with r_0 = 0 and
r_(k+1) = n + 1, and draw independent G_j ~ Gamma(r_j - r_(j-1)). Then

    U_i = (G_1 + ... + G_i) / (G_1 + ... + G_(k+1))

have exactly the law of those uniform order statistics (Renyi, 1953), and Q(U) that of Y.
"""

from qls_backends import Array, ArrayLibrary


def uniform_deviations(lib: ArrayLibrary, excess: Array, gaps: Array, means: Array) -> Array:
    """Return ``U - means``, as (..., k), from ``excess = G - gaps``, as (..., k + 1).

    ``gaps`` are the shapes of the gamma draws, and ``means = r / (n + 1)``. Everything is carried
    as a deviation, which at n = 1e9 is near 1e-5 and would otherwise be lost in float32.
    """
    running = lib.xp.cumulative_sum(excess, axis=-1)
    total = running[..., -1:]
    size = total + lib.xp.sum(gaps, axis=-1, keepdims=True)
    return (running[..., :-1] - total * means) / size
