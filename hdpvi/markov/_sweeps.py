"""Forward and backward passes over lanes of packed sequences.

Time is cut into blocks small enough for the cache. Likelihoods are loaded, and marginals consumed, one block
at a time, so the filtered messages are the only array of size T x K that a pass needs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._numerics import finite_max
from hdpvi.markov._arithmetic import Arithmetic, Block, Logarithmic, Scaled

BLOCK_ROWS = 4096

Load = Callable[[Array], Array]
"""Row numbers (n,) to log-likelihoods (n, K). What it gives for row -1 is never used."""

Visit = Callable[[Any, Array, Array], Any]
"""(accumulator, row numbers (n,), weighted marginals (n, K)) to the next accumulator."""


class Lanes(NamedTuple):
    """Which row each lane holds at each step. Every field is (steps, lanes), or (blocks, steps, lanes)."""

    rows: Array  # -1 for a step that is skipped
    starts: Array  # true at the first step of a sequence
    weights: Array  # how much the step counts in marginals and counts; zero if it is skipped

    @property
    def present(self) -> Array:
        return self.rows >= 0

    def split(self, count: int) -> "Lanes":
        """Cut time into `count` equal runs, along a new first axis."""
        steps = -(-len(self.rows) // count)

        def cut(x: Array, fill: Any) -> Array:
            return jnp.pad(x, ((0, count * steps - len(x)), (0, 0)), constant_values=fill).reshape(count, steps, -1)

        return Lanes(cut(self.rows, -1), cut(self.starts, False), cut(self.weights, 0))

    def blocks(self) -> "Lanes":
        return self.split(min(len(self.rows), -(-self.rows.size // BLOCK_ROWS)))


class Filtered(NamedTuple):
    entering: Array  # (blocks, lanes, K) the message that enters each block
    messages: Array  # (blocks, steps, lanes, K)
    log_scales: Array  # (blocks, steps, lanes) each step's term of the log-normaliser


def load_block(chain: Arithmetic, load: Load, block: Lanes) -> tuple[Array, Array]:
    """A block's likelihoods relative to the largest of each step, and the logarithm of that largest."""
    values = load(block.rows.ravel()).reshape(*block.rows.shape, -1)
    values = jnp.where(block.present[..., None], values, 0)
    shift = finite_max(values, -1)
    return chain.from_log(values - shift), shift


def forward(chain: Arithmetic, load: Load, blocks: Lanes, entering: Array) -> Filtered:
    """Filter, from the (lanes, K) message `entering`."""

    def advance(message: Array, step: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        likelihoods, starts, present = step
        updated, scale = chain.step(message, likelihoods, starts)
        message = jnp.where(present, updated, message)
        return message, (message, scale)

    def run_block(entering: Array, block: Lanes) -> tuple[Array, Filtered]:
        likelihoods, shift = load_block(chain, load, block)
        starts, present = block.starts[..., None], block.present[..., None]
        leaving, (messages, scales) = lax.scan(advance, entering, (likelihoods, starts, present))
        return leaving, Filtered(
            entering, messages, jnp.where(present, chain.log_scale(scales, starts) + shift, 0)[..., 0]
        )

    return lax.scan(run_block, entering, blocks)[1]


def backward(
    chain: Scaled | Logarithmic,
    blocks: Lanes,
    filtered: Filtered,
    last: Array,
    visit: Visit,
    visited: Any,
    pooled: bool,
) -> tuple[Array, Array, Any]:
    """Smooth, from the backward message `last`: start counts, transition counts, and what `visit` gathered.

    Counts are per lane unless `pooled`. They are summed over blocks in the widest float that is enabled.
    """

    def run_block(carry: tuple[Array, Array, Array, Any], step: tuple[Lanes, Filtered]) -> tuple[Any, None]:
        message, start_counts, counts, visited = carry
        lanes, (entering, messages, _) = step
        flags = (x[..., None] for x in (lanes.starts, lanes.present, lanes.weights.astype(chain.dtype)))
        block = Block(jnp.concatenate([entering[None], messages[:-1]]), messages, *flags)
        message, marginals, block_counts = chain.smooth(message, block, pooled)
        start_counts += jnp.where(block.starts, marginals, 0).sum(0)
        visited = visit(visited, lanes.rows.ravel(), marginals.reshape(-1, chain.num_states))
        return (message, start_counts, counts + block_counts, visited), None

    counts = jnp.zeros((() if pooled else (len(last),)) + chain.log_transitions.shape, float)
    start = (last, jnp.zeros(last.shape, float), counts, visited)
    _, start_counts, counts, visited = lax.scan(run_block, start, (blocks, filtered), reverse=True)[0]
    return start_counts.sum(0) if pooled else start_counts, counts, visited


def trace_back(
    chain: Arithmetic, blocks: Lanes, filtered: Filtered, noise: Array, following: Array
) -> tuple[Array, Array]:
    """Choose states from the last step to the first.

    `following` is the state after each lane's last step, or K for none. Returns the same for the step before
    each lane's first, and the (blocks * steps, lanes) states.
    """

    def retreat(following: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        message, noise, starts, present = step
        state = chain.choose(message, following, noise)
        return jnp.where(present, jnp.where(starts, chain.num_states, state), following), state

    steps = jax.tree.map(join_blocks, (filtered.messages, noise, blocks.starts, blocks.present))
    return lax.scan(retreat, following, steps, reverse=True)


def join_blocks(x: Array) -> Array:
    return x.reshape(-1, *x.shape[2:])
