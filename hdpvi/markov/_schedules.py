"""The two ways to schedule a pass: sequential in time, or in chunks joined by an associative scan.

The associative schedule finds each chunk's K x K transfer matrix, scans over those to get the exact messages
at the chunks' edges, and then runs all the chunks as lanes of one short sequential pass. A chunk has at least
K steps, so the matrices take no more memory than the messages.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.checks import choice
from hdpvi._foundation.numerics.stable import finite_max
from hdpvi.markov import _sweeps
from hdpvi.markov._arithmetic import Arithmetic, Logarithmic, Scaled
from hdpvi.markov._sweeps import Lanes, Load, Visit


def choose_method(method: str, steps: int, lanes: int, num_states: int, backend: str | None = None) -> str:
    """Resolve "auto". The associative scan does K times the arithmetic to save waiting on small steps."""
    if choice("method", method, ("auto", "sequential", "associative")) != "auto":
        return method
    accelerated = (backend or jax.default_backend()) != "cpu"
    idle = steps >= max(512, 8 * num_states) and lanes * num_states**3 <= 2**24
    return "associative" if accelerated and idle else "sequential"


class Transfer(NamedTuple):
    """The matrix diag(exp(log_scales)) @ rows, up to a constant."""

    rows: Array  # (..., K, K) normalised, in the chain's arithmetic
    log_scales: Array  # (..., K)


class Pass:
    """A chain filtered over lanes, ready to be smoothed or traced back."""

    def __init__(self, chain: Arithmetic, lanes: Lanes, load: Load, method: str) -> None:
        self.chain, (self.steps, self.width) = chain, lanes.rows.shape
        method = choose_method(method, self.steps, self.width, chain.num_states)
        chunk = max(chain.num_states, math.isqrt(self.steps)) if method == "associative" else self.steps
        self.chunks = -(-self.steps // chunk)
        self.num_blocks = min(chunk, -(-chunk * self.chunks * self.width // _sweeps.block_rows(chain.num_states)))
        self.padded_steps = self.chunks * self.num_blocks * -(-self.steps // (self.chunks * self.num_blocks))
        self.blocks = jax.tree.map(self._side_by_side, lanes.padded(self.padded_steps))
        entering = chain.from_log(self._flat() - math.log(chain.num_states))
        if self.chunks > 1:
            self.transfers = jax.tree.map(self._by_chunk, self._transfer_matrices(load))
            prefixes = _cumulative(self._compose, self.transfers)
            flat = self._by_chunk(entering)
            leaving, _ = chain.compose(flat[:, :, None], *prefixes)
            entering = flat.at[1:].set(leaving[:-1, :, 0]).reshape(entering.shape)
        self.filtered = _sweeps.forward(chain, load, self.blocks, entering)

    @property
    def log_scales(self) -> Array:
        """(steps, lanes): each step's term of its sequence's log-normaliser."""
        return self._end_to_end(self.filtered.log_scales)

    def smooth(self, visit: Visit, visited: Any, pooled: bool) -> tuple[Array, Array, Any]:
        """Start counts and transition counts, per lane unless `pooled`, and what `visit` gathered."""
        assert isinstance(self.chain, Scaled | Logarithmic)
        last = self._flat()
        if self.chunks > 1:
            suffixes = _cumulative(self._compose, self.transfers, reverse=True)
            last = self._by_chunk(last).at[:-1].set(suffixes.log_scales[1:]).reshape(last.shape)
        start_counts, counts, visited = _sweeps.backward(
            self.chain, self.blocks, self.filtered, self.chain.from_log(last), visit, visited, pooled
        )
        if not pooled:
            start_counts, counts = self._by_chunk(start_counts).sum(0), self._by_chunk(counts).sum(0)
        return start_counts, counts, visited

    def trace_back(self, noise: Array) -> Array:
        """(steps, lanes) states, chosen with one uniform number per step."""
        noise = self._side_by_side(jnp.pad(noise, ((0, self.padded_steps - self.steps), (0, 0))))

        def run(following: Array) -> tuple[Array, Array]:
            return _sweeps.trace_back(self.chain, self.blocks, self.filtered, noise, following)

        none = self.chain.num_states
        following = jnp.full(self.chunks * self.width, none, jnp.int32)
        if self.chunks > 1:
            # Given its noise, a chunk maps the state after it to its own first state, and maps compose.
            every = jnp.broadcast_to(jnp.arange(none + 1, dtype=jnp.int32), (len(following), none + 1))
            maps = self._by_chunk(jax.vmap(lambda state: run(state)[0], 1, 1)(every))
            maps = _cumulative(lambda a, b: jnp.take_along_axis(a, b, -1), maps, reverse=True)
            following = self._by_chunk(following).at[:-1].set(maps[1:, :, none]).ravel()
        return self._end_to_end(run(following)[1])

    def _transfer_matrices(self, load: Load) -> Transfer:
        chain = self.chain

        def advance(transfer: Transfer, step: tuple[Array, Array]) -> tuple[Transfer, None]:
            rows, scale = jax.vmap(chain.step, (1, None, None), 1)(transfer.rows, *step)
            log_scales = transfer.log_scales + chain.log_scale(scale[..., 0], step[1])
            return Transfer(rows, log_scales - finite_max(log_scales, -1)), None

        def run_block(transfer: Transfer, block: Lanes) -> tuple[Transfer, None]:
            return lax.scan(advance, transfer, (_sweeps.load_block(chain, load, block)[0], block.starts[..., None]))

        identity = chain.from_log(jnp.log(jnp.eye(chain.num_states, dtype=chain.dtype))) + self._flat()[..., None]
        return lax.scan(run_block, Transfer(identity, self._flat()), self.blocks)[0]

    def _compose(self, first: Transfer, second: Transfer) -> Transfer:
        product, log_scales = self.chain.compose(first.rows, *second)
        log_scales = first.log_scales + log_scales
        return Transfer(product, log_scales - finite_max(log_scales, -1))

    def _flat(self) -> Array:
        return jnp.zeros((self.chunks * self.width, self.chain.num_states), self.chain.dtype)

    def _by_chunk(self, x: Array) -> Array:
        return x.reshape(self.chunks, self.width, *x.shape[1:])

    def _side_by_side(self, x: Array) -> Array:
        """(padded steps, lanes) to (blocks, steps, chunks * lanes)."""
        x = x.reshape(self.chunks, -1, self.width).swapaxes(0, 1)
        return x.reshape(self.num_blocks, -1, self.chunks * self.width)

    def _end_to_end(self, x: Array) -> Array:
        """The inverse of `_side_by_side`, without the padding."""
        return x.reshape(-1, self.chunks, self.width).swapaxes(0, 1).reshape(-1, self.width)[: self.steps]


def _cumulative(combine: Callable[[Any, Any], Any], items: Any, reverse: bool = False) -> Any:
    """Products of all prefixes (or suffixes) of `items` under `combine(earlier, later)`, in log2(n) rounds.

    `lax.associative_scan` unrolls its rounds, which takes seconds to compile. This is Hillis and Steele's loop.
    """
    count = len(jax.tree.leaves(items)[0])

    def double(level: Array, items: Any) -> Any:
        partner = jnp.arange(count) + (1 if reverse else -1) * 2**level
        others = jax.tree.map(lambda x: x[jnp.clip(partner, 0, count - 1)], items)
        joined = combine(items, others) if reverse else combine(others, items)
        return jax.tree.map(
            lambda new, old: jnp.where((partner >= 0) & (partner < count), new.T, old.T).T, joined, items
        )

    return lax.fori_loop(0, (count - 1).bit_length(), double, items)
