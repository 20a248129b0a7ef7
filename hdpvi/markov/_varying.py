"""Chains whose transitions differ by step, for one sequence at a time.

Each step has K^2 potentials of its own to exponentiate, so scaling would gain nothing: these run in log space, and
the marginals are the gradient of the log-normaliser. Transitions are (T, K, K), and those of step t lead into it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.numerics.stable import logsumexp, or_zero
from hdpvi.markov._lanes import Potentials
from hdpvi.markov.kernels._arithmetic import draw_logits


def _filter(
    reduce: Callable[..., Array], potentials: Potentials, values: Array, mask: Array, tilt: Array | float = 0
) -> tuple[Array, Array]:
    """The (T, K) normalised messages and their (T,) log scales, with `reduce` as the sum over states."""
    started = jnp.cumsum(mask) > 1

    @jax.checkpoint
    def step(message: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        transitions, values, present, started = inputs
        moved = reduce(message[:, None] + jnp.where(present & started, transitions + tilt, 0), axis=0)
        joint = jnp.where(started, moved, potentials.log_initial) + jnp.where(present, values, 0)
        scale = reduce(joint, axis=0)
        message = jnp.where(present, joint - or_zero(scale), message)
        return message, (message, jnp.where(present, scale, 0))

    return lax.scan(step, jnp.zeros_like(values[0]), (potentials.log_transitions, values, mask, started))[1]


def log_normalizer(potentials: Potentials, values: Array, mask: Array, tilt: Array | float = 0) -> Array:
    """`tilt` is added to every step's transitions, so that its gradient is their counts."""
    total = _filter(logsumexp, potentials, values, mask, tilt)[1].sum(dtype=float).astype(values.dtype)
    return jnp.where(jnp.isneginf(total), -jnp.inf, total)  # An impossible sequence has no gradient.


def smooth(potentials: Potentials, values: Array, mask: Array) -> tuple[Array, Array, Array]:
    """The log-normaliser, the marginals, and the transition counts summed over the steps."""
    tilt = jnp.zeros(potentials.log_transitions.shape[-2:], values.dtype)
    total, (marginals, counts) = jax.value_and_grad(log_normalizer, (1, 3))(potentials, values, mask, tilt)
    return total, marginals, counts


def path(potentials: Potentials, values: Array, mask: Array, noise: Array | None = None) -> Array:
    """(T,) states, with -1 at masked steps: drawn with (T,) uniform `noise`, or else the most probable."""
    messages, _ = _filter(jnp.max if noise is None else logsumexp, potentials, values, mask)

    def retreat(onward: Array, step: tuple[Array, Array, Array, Array | None]) -> tuple[Array, Array]:
        """`onward` is the log potential of moving from each state to the one that was chosen last."""
        message, transitions, present, noise = step
        state = lax.argmax(message + onward, 0, jnp.int32) if noise is None else draw_logits(message + onward, noise)
        return jnp.where(present, transitions[:, state], onward), jnp.where(present, state, -1)

    steps = messages, potentials.log_transitions, mask, noise
    return lax.scan(retreat, jnp.zeros_like(values[0]), steps, reverse=True)[1]
