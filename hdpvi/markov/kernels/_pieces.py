"""The kernel for an accelerator: many short pieces of each lane run side by side, in plain JAX.

A chain forgets. So a piece that is filtered from any message leaves nearly the true one, and hands it to the next piece
as a guess. If filtering from the guesses gives the same guesses again, then by induction from a lane's first step all
are true. Backward messages are the forward messages of the reversed chain, and paths that are traced back from
different states meet, so both are guessed and checked in the same way. A chain that does not forget fails the check,
and gets its messages from an exact scan.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.devices import tuning
from hdpvi.markov._lanes import Lanes, Load, Sums, Visit, Visited, join_blocks
from hdpvi.markov.kernels import _sweeps
from hdpvi.markov.kernels._arithmetic import Arithmetic, Logarithmic, Scaled
from hdpvi.markov.kernels._fallback import everywhere, unless
from hdpvi.markov.kernels._lane_kernel import LaneKernel
from hdpvi.markov.kernels._pass import Layout, Pass, cut, entering_messages, extended, flat_messages, identities

T = TypeVar("T")

FIRST_ROUNDS = 2  # One guesses and one checks. They run before the host is asked anything.


@dataclass(frozen=True)
class Pieces(LaneKernel):
    """A few hundred dependent steps whatever T is, for about twice the work. This is `method="pieces"`.

    It guesses the messages between short pieces of a sequence, and checks them. Where the check keeps failing it
    finds them by the associative scan, or for many states step by step, so its results are always exact.
    """

    def _sums(
        self, chain: Scaled | Logarithmic, lanes: Lanes, load: Load, visit: Visit, visited: Visited, pooled: bool
    ) -> Sums:
        layout, blocks, likelihoods, starts = loaded_pieces(chain, lanes, load)
        entering, last, _ = messages_both_ways(chain, layout, likelihoods, starts)
        run = Pass(chain, layout, blocks, _sweeps.forward(chain, load, blocks, entering))
        return Sums(run.log_scales, *run.smooth(visit, visited, pooled, last))

    def _trace(self, chain: Arithmetic, lanes: Lanes, load: Load, noise: Array) -> tuple[Array, Array]:
        layout, blocks, likelihoods, starts = loaded_pieces(chain, lanes, load)
        entering, _ = messages_at_cuts(chain, layout, likelihoods, starts)
        run = Pass(chain, layout, blocks, _sweeps.forward(chain, load, blocks, entering))
        trace = run.tracer(noise)
        none = jnp.full(len(entering), chain.num_states, jnp.int32)

        def hand_back(guess: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            first, states = trace(guess[0])
            following = jnp.concatenate([first, none[: layout.lanes]])[layout.lanes :]
            return (following, states), (following == guess[0]).all()

        def from_every_state() -> tuple[Array, Array]:
            return trace(run.following_states(noise))

        guess = none, jnp.zeros(blocks.rows.shape, jnp.int32)
        if _has_few_states(chain, layout):
            (_, states), _ = _settle(hand_back, guess, tuning.MOST_PIECE_ROUNDS, from_every_state)
        else:  # Each round settles at least one more cut.
            (_, states), _ = _settle(hand_back, guess, layout.chunks)
        return layout.end_to_end(states), run.log_scales


def loaded_pieces(chain: Arithmetic, lanes: Lanes, load: Load) -> tuple[Layout, Lanes, Array, Array]:
    """`cut` into pieces, with their (steps, pieces * lanes, K) likelihoods and (steps, pieces * lanes, 1) starts."""
    steps = max(tuning.PIECE_STEPS, chain.num_states // 2)  # Each piece has K x K counts, which must not fill memory.
    layout, blocks = cut(lanes, chain.num_states, min(steps, len(lanes.rows)))
    likelihoods = lax.map(lambda block: _sweeps.load_block(chain, load, block)[0], blocks)
    return layout, blocks, join_blocks(likelihoods), join_blocks(blocks.starts)[..., None]


def messages_both_ways(
    chain: Scaled | Logarithmic, layout: Layout, likelihoods: Array, starts: Array
) -> tuple[Array, Array, Array]:
    """The forward message before each piece, the backward message at its end, and the rounds taken.

    The two directions share their launches.
    """

    def one_way(log_initial: Array, log_transitions: Array, likelihoods: Array, starts: Array) -> tuple[Array, ...]:
        directed = type(chain)(log_initial, log_transitions)
        entering, rounds = messages_at_cuts(directed, layout, likelihoods, starts)
        return entering, _predicted(directed, entering, starts[0]), rounds

    ends = _following_starts(layout, starts)
    forward = chain.log_initial, chain.log_transitions, likelihoods, starts
    backward = jnp.zeros_like(chain.log_initial), chain.log_transitions.T, likelihoods[::-1, ::-1], ends[::-1, ::-1]
    entering, predicted, rounds = jax.vmap(one_way)(*map(jnp.stack, zip(forward, backward, strict=True)))
    return entering[0], predicted[1, ::-1], rounds.max()


def messages_at_cuts(chain: Arithmetic, layout: Layout, likelihoods: Array, starts: Array) -> tuple[Array, Array]:
    """The forward message that enters each piece, and the rounds taken: one more than the most, if they failed."""
    flat = flat_messages(chain, layout.chunks * layout.lanes)

    def handed_on(leaving: Array) -> Array:
        return jnp.concatenate([flat[: layout.lanes], leaving])[: len(flat)]

    def hand_on(guess: Array) -> tuple[Array, Array]:
        found = handed_on(_leaving(chain, guess, likelihoods, starts))
        # Only what a message predicts is ever used, and that is free of the entries which are too small to matter.
        return found, chain.agree(_predicted(chain, guess, starts[0]), _predicted(chain, found, starts[0]))

    def by_associative_scan() -> Array:
        transfers = extended(chain, identities(chain, layout), likelihoods, starts)
        return entering_messages(chain, jax.tree.map(layout.by_chunk, transfers))

    def piece_by_piece() -> Array:
        def run_piece(entering: Array, piece: Array) -> tuple[Array, Array]:
            own = (lax.dynamic_slice_in_dim(x, piece * layout.lanes, layout.lanes, 1) for x in (likelihoods, starts))
            return _leaving(chain, entering, *own), entering

        return join_blocks(lax.scan(run_piece, flat[: layout.lanes], jnp.arange(layout.chunks))[1])

    exact = by_associative_scan if _has_few_states(chain, layout) else piece_by_piece
    return _settle(hand_on, flat, tuning.MOST_PIECE_ROUNDS, exact)


def _has_few_states(chain: Arithmetic, layout: Layout) -> bool:
    """Whether following every state through every piece costs less than waiting on each step."""
    return layout.lanes * chain.num_states**3 <= tuning.ACCELERATOR.associative_work


def _settle(
    improve: Callable[[T], tuple[T, Array]], guess: T, most_rounds: int, exact: Callable[[], T] | None = None
) -> tuple[T, Array]:
    """Improve a guess until `improve` says that it was right, or else take the `exact` one. Also, the rounds taken."""

    def one_round(state: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        better, right = improve(state[0])
        return better, everywhere(right), state[2] + 1

    def persist(state: tuple[T, Array, Array]) -> tuple[T, Array]:
        guess, right, rounds = lax.while_loop(lambda state: ~state[1] & (state[2] < most_rounds), one_round, state)
        if exact is None:
            return guess, rounds
        return lax.cond(right, lambda: (guess, rounds), lambda: (exact(), rounds + 1))

    state = lax.fori_loop(0, FIRST_ROUNDS, lambda _, state: one_round(state), (guess, jnp.array(False), jnp.int32(0)))
    return unless(state[1], (state[0], state[2]), persist, state)


def _leaving(chain: Arithmetic, entering: Array, likelihoods: Array, starts: Array) -> Array:
    """The message after the last of these steps."""

    def advance(message: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        return chain.step(message, *step)[0], None

    return lax.scan(advance, entering, (likelihoods, starts), unroll=tuning.current().unrolled_steps)[0]


def _predicted(chain: Arithmetic, messages: Array, starts: Array) -> Array:
    """The messages a step later, before that step's likelihoods."""
    return chain.step(messages, chain.from_log(jnp.zeros_like(messages)), starts)[0]


def _following_starts(layout: Layout, starts: Array) -> Array:
    """Whether each step of each piece is the last of its sequence."""
    of_next_piece = jnp.concatenate([starts[0, layout.lanes :], jnp.ones((layout.lanes, 1), bool)])
    return jnp.concatenate([starts[1:], of_next_piece[None]])
