"""Forward and backward sweeps over blocks of lanes, in plain JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.devices import tuning
from hdpvi.markov._lanes import Lanes, Load, Visit, Visited, join_blocks
from hdpvi.markov.kernels._arithmetic import Arithmetic, Block, Logarithmic, Scaled

LEAST_BLOCKS_TO_LOAD_AHEAD = 8


class Filtered(NamedTuple):
    entering: Array  # (blocks, lanes, K) the message that enters each block
    messages: Array  # (blocks, steps, lanes, K)
    log_scales: Array  # (blocks, steps, lanes) each step's term of the log-normaliser


def load_block(chain: Arithmetic, load: Load, block: Lanes) -> tuple[Array, Array]:
    """`chain.likelihoods` of a block's rows."""
    values = load(block.rows.ravel()).reshape(*block.rows.shape, -1)
    return chain.likelihoods(jnp.where(block.present[..., None], values, 0))


def scan_loaded(run: Callable[[Any, Any, Any], Any], load: Callable[[Any], Any], start: Any, blocks: Any) -> Any:
    """`lax.scan` of `run(carry, block, load(block))`.

    A recursion keeps only one core busy, so a long scan loads each block while the one before it runs. That
    compiles `load` twice and wastes its last call, which a short scan would not repay.
    """
    if len(jax.tree.leaves(blocks)[0]) < LEAST_BLOCKS_TO_LOAD_AHEAD:
        return lax.scan(lambda carry, block: run(carry, block, load(block)), start, blocks)

    def run_and_load(state: tuple[Any, Any], pair: tuple[Any, Any]) -> tuple[tuple[Any, Any], Any]:
        (carry, loaded), (block, following) = state, pair
        carry, result = run(carry, block, loaded)
        return (carry, load(following)), result

    first, following = jax.tree.map(lambda x: x[0], blocks), jax.tree.map(lambda x: jnp.roll(x, -1, 0), blocks)
    (carry, _), results = lax.scan(run_and_load, (start, load(first)), (blocks, following))
    return carry, results


def forward(chain: Arithmetic, load: Load, blocks: Lanes, entering: Array) -> Filtered:
    """Filter, from the (lanes, K) message `entering`."""

    def run_block(entering: Array, block: Lanes, loaded: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        likelihoods, shift = loaded
        messages, scales = chain.filter(entering, likelihoods, block.starts[..., None])
        return messages[-1], (entering, messages, scales[..., 0], shift[..., 0])

    entering, messages, scales, shifts = scan_loaded(run_block, partial(load_block, chain, load), entering, blocks)[1]
    return Filtered(entering, messages, jnp.where(blocks.present, chain.log_scale(scales, blocks.starts) + shifts, 0))


def backward(
    chain: Scaled | Logarithmic,
    blocks: Lanes,
    filtered: Filtered,
    last: Array,
    visit: Visit,
    visited: Visited,
    pooled: bool,
) -> tuple[Array, Array, Visited]:
    """Smooth, from the backward message `last`: start counts, transition counts, and what `visit` gathered.

    Counts are per lane unless `pooled`. They are summed over blocks in the widest float that is enabled.
    """

    def run_block(carry: tuple[Array, Array, Array, Any], step: tuple[Lanes, Filtered]) -> tuple[Any, None]:
        message, start_counts, counts, visited = carry
        lanes, (entering, messages, _) = step
        flags = (x[..., None] for x in (lanes.starts, lanes.weights.astype(chain.dtype)))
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
    each lane's first, and the (blocks, steps, lanes) states.
    """

    def retreat(following: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        message, noise, starts = step
        state = chain.choose(message, following, noise)
        return jnp.where(starts, chain.num_states, state), state

    steps = jax.tree.map(join_blocks, (filtered.messages, noise, blocks.starts))
    following, states = lax.scan(retreat, following, steps, reverse=True, unroll=tuning.current().unrolled_steps)
    return following, states.reshape(blocks.rows.shape)
