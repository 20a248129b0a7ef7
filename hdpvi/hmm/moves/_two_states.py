"""Forward-backward for many chains of two states, whose transitions differ by step.

Steps lie in W windows of R rows. The windows are scanned side by side and then joined, in R + log W dependent steps.
Every array of matrices is (2, 2, ...), from row to column, so that arithmetic runs along the long axes.
"""

import jax.numpy as jnp
from jax import Array, lax


def pair_marginals(potentials: Array) -> Array:
    """p(z_t-1 = i, z_t = j), proportional to forward_t-1[i] potentials_t[i, j] backward_t[j].

    Args:
        potentials: (R, 2, 2, W, chains) positive transitions times likelihoods. Equal rows begin a new sequence.

    Returns:
        The same shape.
    """
    identity = jnp.broadcast_to(jnp.eye(2, dtype=potentials.dtype)[:, :, None, None], potentials.shape[1:])

    def step(carry: tuple[Array, Array], both: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        return (_product(carry[0], both[0]), _product(both[1], carry[1])), carry

    (windows, _), (earlier, later) = lax.scan(step, (identity, identity), (potentials, potentials[::-1]))
    entering, leaving = _edges(windows, identity)
    forward = (entering[:, None] * earlier).sum(1)  # (R, 2, W, chains)
    backward = (later[::-1] * leaving).sum(2)
    pairs = forward[:, :, None] * potentials * backward[:, None]
    return pairs / pairs.sum((1, 2), keepdims=True)


def _edges(windows: Array, identity: Array) -> tuple[Array, Array]:
    """The (2, W, chains) messages that enter each window from either side, by Hillis and Steele's doubling."""
    count = windows.shape[2]
    place = jnp.arange(count)[:, None]

    def shifted(matrices: Array, distance: Array | int) -> Array:
        exists = (place >= distance) & (place < count + distance)
        return jnp.where(exists, jnp.roll(matrices, distance, axis=2), identity)

    def double(level: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        prefixes, suffixes = carry
        return _product(shifted(prefixes, 2**level), prefixes), _product(suffixes, shifted(suffixes, -(2**level)))

    prefixes, suffixes = lax.fori_loop(0, (count - 1).bit_length(), double, (windows, windows))
    return shifted(prefixes, 1).sum(0), shifted(suffixes, -1).sum(1)


def _product(first: Array, second: Array) -> Array:
    """Up to a scale."""
    product = first[:, 0, None] * second[0] + first[:, 1, None] * second[1]
    return product / (product[0, 0] + product[0, 1] + product[1, 0] + product[1, 1])
