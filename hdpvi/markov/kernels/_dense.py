"""Sequential forward-backward on a (B, T, K) array with no mask, whose steps divide into equal blocks.

Here a block is a slice, not a gather, and one table holds the messages until the marginals replace them.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hdpvi.markov._lanes import Sums, block_rows
from hdpvi.markov.kernels._arithmetic import Block, Scaled
from hdpvi.markov.kernels._sweeps import scan_loaded


def block_length(lanes: int, steps: int, num_states: int) -> int | None:
    """The divisor of `steps` that comes nearest to filling a block, or None if none comes near."""
    if lanes * steps <= 3 * block_rows(num_states):  # A single block is never copied to and from the table.
        return steps
    fewest = min(steps, -(-lanes * steps // block_rows(num_states)))
    return next((steps // blocks for blocks in range(fewest, 4 * fewest) if steps % blocks == 0), None)


def smooth(chain: Scaled, values: Array, length: int) -> Sums:
    """The expectations of each sequence, with the (B, T, K) marginals as `visited`."""
    lanes, steps, size = values.shape
    firsts = jnp.arange(0, steps, length, dtype=jnp.int32)
    starts = jnp.arange(steps).reshape(-1, 1, length, 1) == 0
    read = partial(lax.dynamic_slice_in_dim, slice_size=length, axis=1, allow_negative_indices=False)
    write = partial(lax.dynamic_update_slice_in_dim, axis=1, allow_negative_indices=False)

    def load(block: tuple[Array, Array]) -> tuple[Array, Array]:
        return chain.likelihoods(read(values, block[0]))

    def filter_block(carry: tuple[Array, Array], block: tuple[Array, Array], loaded: Any) -> tuple[Any, Any]:
        (entering, table), (first, starts), (likelihoods, shifts) = carry, block, loaded
        filtered, scales = chain.filter(entering, likelihoods, starts, axis=1)
        previous = jnp.concatenate([entering[:, None], filtered[:, :-1]], axis=1)
        return (filtered[:, -1], write(table, previous, first)), (filtered[:, -1:], scales[..., 0], shifts[..., 0])

    def smooth_block(carry: tuple[Array, ...], block: tuple[Array, Array, Array]) -> tuple[Any, None]:
        (backward, previous, table, counts), (first, starts, leaving) = carry, block
        messages = Block(previous, jnp.concatenate([previous[:, 1:], leaving], axis=1), starts, jnp.array(True))
        backward, marginals, block_counts = chain.smooth(backward, messages, pooled=False, axis=1)
        # The next block is read after this one is written. Read before, it would make XLA copy the whole table.
        table = write(table, marginals, first)
        return (backward, read(table, first - length), table, counts + block_counts), None

    flat, counts = jnp.ones((lanes, size), chain.dtype), jnp.zeros((lanes, size, size), float)
    empty = flat, jnp.zeros_like(values)
    (_, table), (leaving, scales, shifts) = scan_loaded(filter_block, load, empty, (firsts, starts))
    last = flat, table[:, -length:], table, counts
    _, _, marginals, counts = lax.scan(smooth_block, last, (firsts, starts, leaving), reverse=True)[0]
    scales, shifts = (x.mT.reshape(steps, lanes) for x in (scales, shifts))
    log_scales = chain.log_scale(scales, starts.reshape(steps, 1)) + shifts
    return Sums(log_scales, marginals[:, 0].astype(float), counts, marginals)
