"""Many small least-squares problems at once. The arithmetic runs along their axis, with no LAPACK call."""

import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.numerics.stable import dot


def triangularize(columns: Array) -> Array:
    """(n, n + 1, problems) the rows (R, Q^T c) for M = Q R, from the (n + 1, problems, m) columns of (M, c).

    This is modified Gram-Schmidt, which is stable for least squares if c is among the columns (Bjorck, 1967).
    A column that is zero gives a row of zeros.
    """
    ones = jnp.ones(columns.shape[2], columns.dtype)  # A product sums several times faster than XLA's own sum.
    rows = []
    for index in range(len(columns) - 1):
        products = dot(columns * columns[0], ones)
        squares = jnp.where(products[0] > 0, products[0], 1)
        rows.append(jnp.pad(products * lax.rsqrt(squares), ((index, 0), (0, 0))))
        columns = columns[1:] - (products[1:] / squares)[..., None] * columns[0]
    return jnp.stack(rows)


def back_substitute(triangles: Array, right: Array) -> Array:
    """Solve upper triangular (n, n, problems) systems for (n, k, problems) right-hand sides."""

    def substitute(rest: Array, index: Array) -> tuple[Array, Array]:
        solved = rest[index] / triangles[index, index]
        return rest - triangles[:, index, None] * solved, solved

    return lax.scan(substitute, right, jnp.arange(len(triangles)), reverse=True)[1]
