"""Least squares on a few columns, for any batch of them at once.

Library factorisations raise on one singular or NaN matrix in a batch, and are slow on
thousands of tiny ones. Here a failure stays a NaN in its own row.
"""

import math
from collections.abc import Sequence

from qls_backends import Array, ArrayLibrary


def pseudo_inverse(lib: ArrayLibrary, columns: Sequence[Array]) -> list[Array]:
    """Return the rows of ``(X'X)^-1 X'``, by Gram-Schmidt. A zero column gets a zero row."""
    rows: list[Array] = []
    for column in columns:
        # The second round removes what rounding left of the earlier columns.
        rest = projected_out(lib, projected_out(lib, column, columns, rows), columns, rows)
        length = lib.dot(rest, rest)
        new = rest / lib.xp.where(length == 0, 1.0, length)
        rows = [*(row - lib.dot(row, column) * new for row in rows), new]
    return rows


def projected_out(
    lib: ArrayLibrary, vector: Array, columns: Sequence[Array], rows: Sequence[Array]
) -> Array:
    """Return the residual of ``vector`` on the columns whose pseudo-inverse is ``rows``."""
    for column, row in zip(columns, rows, strict=False):
        vector = vector - lib.dot(row, vector) * column
    return vector


def square_root(lib: ArrayLibrary, matrix: Array) -> Array:
    """Return Cholesky's lower factor. A direction without variance gets a column of zeros."""
    xp = lib.xp
    columns = []
    for index in range(matrix.shape[-1]):
        pivot = matrix[..., index, index : index + 1]
        column = matrix[..., index] / xp.sqrt(xp.where(pivot <= 0, math.inf, pivot))
        matrix = matrix - column[..., :, None] * column[..., None, :]
        columns.append(column)
    return xp.stack(columns, axis=-1)
