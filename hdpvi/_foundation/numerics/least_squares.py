"""Many small least-squares problems at once. Their axis comes last, so that the arithmetic runs along it."""

import jax.numpy as jnp
from jax import Array, lax


def triangularize(rows: Array, size: int) -> Array:
    """The first `size` rows of R in the QR factorisation of each of the (m, n, problems) matrices.

    This is modified Gram-Schmidt, which is stable for least squares if the right-hand side is a column (Bjorck, 1967).
    A column that is zero gives a row of zeros.
    """
    columns = jnp.arange(rows.shape[1])[:, None]

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        column = rest[:, index]
        length = jnp.sqrt((column**2).sum(0))
        direction = (column / jnp.where(length > 0, length, 1))[:, None]
        row = jnp.where(columns >= index, (direction * rest).sum(0), 0)
        return rest - direction * row, row

    return lax.scan(eliminate, rows, jnp.arange(size))[1]


def back_substitute(triangles: Array, right: Array) -> Array:
    """Solve upper triangular (n, n, problems) systems for (n, k, problems) right-hand sides."""

    def substitute(rest: Array, index: Array) -> tuple[Array, Array]:
        solved = rest[index] / triangles[index, index]
        return rest - triangles[:, index, None] * solved, solved

    return lax.scan(substitute, right, jnp.arange(len(triangles)), reverse=True)[1]
