"""Forward-backward for many chains of two states, whose steps lie in W windows of R rows.

The windows are scanned side by side, in R dependent steps. Each takes the messages at its edges from its neighbours'
previous pass, so repeated passes, as in EM, converge to the marginals of the whole chain. A message is the share of
the second state, and arithmetic runs along the long axes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

Matrix = tuple[tuple[Array, Array], tuple[Array, Array]]
"""A 2 x 2 matrix, from row to column, for each of (R, W, chains) steps."""


class Edges(NamedTuple):
    """The (W, chains) messages that enter each window."""

    forward: Array
    backward: Array


def pair_marginals(potentials: Matrix, edges: Edges) -> tuple[Matrix, Edges]:
    """p(z_t-1 = i, z_t = j), proportional to forward_t-1[i] potentials_t[i, j] backward_t[j]; and the next edges.

    The potentials are transitions times likelihoods. Equal rows begin a new sequence, as one must in the first step.
    """
    (a, b), (c, d) = potentials

    def step(messages: Edges, t: Array) -> tuple[Edges, Edges]:
        forward, backward = messages
        u = len(a) - 1 - t
        return Edges(_passed(forward, a[t], b[t], c[t], d[t]), _passed(backward, a[u], c[u], b[u], d[u])), messages

    leaving, (forward, backward) = lax.scan(step, edges, jnp.arange(len(a)))
    backward = backward[::-1]
    first = (1 - forward) * a * (1 - backward), (1 - forward) * b * backward
    second = forward * c * (1 - backward), forward * d * backward
    scale = 1 / (first[0] + first[1] + second[0] + second[1])
    pairs = (first[0] * scale, first[1] * scale), (second[0] * scale, second[1] * scale)
    return pairs, Edges(jnp.roll(leaving.forward, 1, axis=0), jnp.roll(leaving.backward, -1, axis=0))


def _passed(message: Array, a: Array, b: Array, c: Array, d: Array) -> Array:
    """(1 - message, message) @ [[a, b], [c, d]], as a share."""
    second = (1 - message) * b + message * d
    return second / (second + (1 - message) * a + message * c)
