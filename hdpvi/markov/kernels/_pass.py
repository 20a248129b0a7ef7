"""A pass over lanes in plain JAX, whole or in chunks that an associative scan joins."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.numerics.stable import finite_max
from hdpvi.markov._lanes import Lanes, Load, Visit, Visited, block_rows
from hdpvi.markov.kernels import _sweeps
from hdpvi.markov.kernels._arithmetic import Arithmetic, Logarithmic, Scaled

T = TypeVar("T")


class Transfer(NamedTuple):
    """The matrix diag(exp(log_scales)) @ rows, up to a constant."""

    rows: Array  # (..., K, K) normalised, in the chain's arithmetic
    log_scales: Array  # (..., K)


@dataclass(frozen=True)
class Layout:
    """How (steps, lanes) are cut into chunks that run side by side, and each of those into blocks."""

    steps: int
    lanes: int
    chunks: int
    blocks: int

    @property
    def padded_steps(self) -> int:
        return self.chunks * self.blocks * math.ceil(self.steps / (self.chunks * self.blocks))

    def by_chunk(self, x: Array) -> Array:
        """(chunks * lanes, ...) to (chunks, lanes, ...)."""
        return x.reshape(self.chunks, self.lanes, *x.shape[1:])

    def side_by_side(self, x: Array) -> Array:
        """(padded steps, lanes) to (blocks, steps of a block, chunks * lanes)."""
        x = x.reshape(self.chunks, -1, self.lanes).swapaxes(0, 1)
        return x.reshape(self.blocks, -1, self.chunks * self.lanes)

    def end_to_end(self, x: Array) -> Array:
        """The inverse of `side_by_side`, without the padding."""
        return x.reshape(-1, self.chunks, self.lanes).swapaxes(0, 1).reshape(-1, self.lanes)[: self.steps]


@dataclass(frozen=True)
class Pass:
    """A chain filtered over lanes, ready to be smoothed or traced back."""

    chain: Arithmetic
    layout: Layout
    blocks: Lanes
    filtered: _sweeps.Filtered
    transfers: Transfer | None = None  # (chunks, lanes, ...), if they joined the chunks

    @property
    def log_scales(self) -> Array:
        """(steps, lanes): each step's term of its sequence's log-normaliser."""
        return self.layout.end_to_end(self.filtered.log_scales)

    def smooth(
        self, visit: Visit, visited: Visited, pooled: bool, last: Array | None = None
    ) -> tuple[Array, Array, Visited]:
        """Start counts and transition counts, per lane unless `pooled`, and what `visit` gathered.

        `last` is the backward message at the end of each chunk, if it is known already.
        """
        assert isinstance(self.chain, Scaled | Logarithmic)
        by_chunk = self.layout.by_chunk
        last = self.chain.from_log(self._log_last()) if last is None else last
        start_counts, counts, visited = _sweeps.backward(
            self.chain, self.blocks, self.filtered, last, visit, visited, pooled
        )
        if pooled:
            return start_counts, counts, visited
        return by_chunk(start_counts).sum(0), by_chunk(counts).sum(0), visited

    def _log_last(self) -> Array:
        last = jnp.zeros_like(self.filtered.entering[0])
        if self.transfers is None:
            return last
        suffixes = _cumulative(partial(_compose, self.chain), self.transfers, reverse=True)
        return self.layout.by_chunk(last).at[:-1].set(suffixes.log_scales[1:]).reshape(last.shape)

    def tracer(self, noise: Array) -> Callable[[Array], tuple[Array, Array]]:
        """`_sweeps.trace_back` as a function of the states that follow the chunks."""
        layout = self.layout
        noise = layout.side_by_side(jnp.pad(noise, ((0, layout.padded_steps - layout.steps), (0, 0))))
        return partial(_sweeps.trace_back, self.chain, self.blocks, self.filtered, noise)

    def following_states(self, noise: Array) -> Array:
        """The state after each chunk, or K for none."""
        layout = self.layout
        none = self.chain.num_states
        following = jnp.full(layout.chunks * layout.lanes, none, jnp.int32)
        if layout.chunks == 1:
            return following
        # Given its noise, a chunk maps the state after it to its own first state, and maps compose.
        every = jnp.broadcast_to(jnp.arange(none + 1, dtype=jnp.int32), (len(following), none + 1))
        maps = layout.by_chunk(jax.vmap(lambda state: self.tracer(noise)(state)[0], 1, 1)(every))
        maps = _cumulative(lambda a, b: jnp.take_along_axis(a, b, -1), maps, reverse=True)
        return layout.by_chunk(following).at[:-1].set(maps[1:, :, none]).ravel()

    def trace_back(self, noise: Array) -> Array:
        """(steps, lanes) states, chosen with one uniform number per step."""
        return self.layout.end_to_end(self.tracer(noise)(self.following_states(noise))[1])


def cut(lanes: Lanes, num_states: int, chunk_steps: int) -> tuple[Layout, Lanes]:
    """The lanes as blocks of chunks that lie side by side."""
    steps, width = lanes.rows.shape
    chunks = math.ceil(steps / chunk_steps)
    num_blocks = min(chunk_steps, math.ceil(chunk_steps * chunks * width / block_rows(num_states)))
    layout = Layout(steps, width, chunks, num_blocks)
    return layout, jax.tree.map(layout.side_by_side, lanes.padded(layout.padded_steps))


def flat_messages(chain: Arithmetic, count: int) -> Array:
    return chain.from_log(jnp.full((count, chain.num_states), -math.log(chain.num_states), chain.dtype))


def filter_lanes(chain: Arithmetic, lanes: Lanes, load: Load, chunk_steps: int) -> Pass:
    layout, blocks = cut(lanes, chain.num_states, chunk_steps)
    if layout.chunks == 1:
        return Pass(chain, layout, blocks, _sweeps.forward(chain, load, blocks, flat_messages(chain, layout.lanes)))

    def run_block(transfers: Transfer, block: Lanes) -> tuple[Transfer, None]:
        likelihoods, _ = _sweeps.load_block(chain, load, block)
        return extended(chain, transfers, likelihoods, block.starts[..., None]), None

    transfers = jax.tree.map(layout.by_chunk, lax.scan(run_block, identities(chain, layout), blocks)[0])
    filtered = _sweeps.forward(chain, load, blocks, entering_messages(chain, transfers))
    return Pass(chain, layout, blocks, filtered, transfers)


def identities(chain: Arithmetic, layout: Layout) -> Transfer:
    """The transfer matrix of no steps, for each chunk of each lane."""
    zeros = jnp.zeros((layout.chunks * layout.lanes, chain.num_states), chain.dtype)
    return Transfer(chain.from_log(jnp.log(jnp.eye(chain.num_states, dtype=chain.dtype))) + zeros[..., None], zeros)


def extended(chain: Arithmetic, transfers: Transfer, likelihoods: Array, starts: Array) -> Transfer:
    """Filter some more steps of each chunk, from every state that could enter it."""

    def advance(transfer: Transfer, step: tuple[Array, Array]) -> tuple[Transfer, None]:
        likelihoods, starts = step
        rows, scale = chain.each_row(lambda row: chain.step(row, likelihoods, starts), transfer.rows)
        log_scales = transfer.log_scales + chain.log_scale(scale[..., 0], starts)
        return Transfer(rows, log_scales - finite_max(log_scales, -1)), None

    return lax.scan(advance, transfers, (likelihoods, starts))[0]


def entering_messages(chain: Arithmetic, transfers: Transfer) -> Array:
    """(chunks * lanes, K) the forward message before each chunk, from (chunks, lanes, ...) transfer matrices."""
    chunks, lanes, size = transfers.log_scales.shape
    flat = flat_messages(chain, chunks * lanes).reshape(chunks, lanes, size)
    leaving, _ = chain.compose(flat[:, :, None], *_cumulative(partial(_compose, chain), transfers))
    return flat.at[1:].set(leaving[:-1, :, 0]).reshape(-1, size)


def _compose(chain: Arithmetic, first: Transfer, second: Transfer) -> Transfer:
    product, log_scales = chain.compose(first.rows, *second)
    log_scales = first.log_scales + log_scales
    return Transfer(product, log_scales - finite_max(log_scales, -1))


def _cumulative(combine: Callable[[T, T], T], items: T, reverse: bool = False) -> T:
    """Products of all prefixes (or suffixes) of `items` under `combine(earlier, later)`, in log2(n) rounds.

    `lax.associative_scan` unrolls its rounds, which takes seconds to compile. This is Hillis and Steele's loop.
    """
    count = len(jax.tree.leaves(items)[0])

    def double(level: Array, items: T) -> T:
        partner = jnp.arange(count) + (1 if reverse else -1) * 2**level
        exists = (partner >= 0) & (partner < count)
        others = jax.tree.map(lambda x: x[jnp.clip(partner, 0, count - 1)], items)
        joined = combine(items, others) if reverse else combine(others, items)
        return jax.tree.map(lambda new, old: jnp.where(exists, new.T, old.T).T, joined, items)

    return lax.fori_loop(0, (count - 1).bit_length(), double, items)
