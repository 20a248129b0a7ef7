"""The path that a chain starts from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi import hmm
from hdpvi._foundation.checks import choice, is_traced
from hdpvi._foundation.numerics.clustering import agglomerate
from hdpvi.data import Sequences
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Observations
from hdpvi.hmm._internal import STARTS, Chain, guess
from hdpvi.markov._internal import best_states, by_row

REFINEMENTS = 3


def check_start(start: Any, max_states: int) -> Any:
    """The name of a start, a variational result, or (B, T) labels."""
    if isinstance(start, str):
        return choice("start", start, STARTS)
    if isinstance(start, hmm.Result):
        if start.num_states > max_states:
            raise ValueError(f"start has {start.num_states} states, more than max_states={max_states}")
        return start
    if isinstance(start, list | tuple) and start and np.ndim(start[0]) == 1:
        longest = max(map(len, start))
        start = [np.pad(labels, (0, longest - len(labels)), constant_values=-1) for labels in start]
    labels = np.atleast_2d(start)
    if labels.dtype.kind not in "iu" or labels.ndim != 2:
        raise TypeError("start must be 'blocks', 'kmeans', a result of hmm.fit, or integer labels of shape (B, T)")
    return labels.astype(np.int32)


def check_paths(paths: Any, data: Sequences, max_states: int) -> None:
    if np.shape(paths)[-2:] != (len(data), data.max_length):
        raise ValueError(f"the starting paths must have shape {(len(data), data.max_length)}, got {np.shape(paths)}")
    if not is_traced(paths, data):
        labels = np.asarray(paths)[..., data.row_sequence, data.row_step]
        if labels.dtype.kind not in "iu" or labels.min() < 0 or labels.max() >= max_states:
            raise ValueError(
                f"the starting paths must give every step a state from 0 to max_states - 1 = {max_states - 1}"
            )


def first_states(
    key: Array, family: Family, data: Sequences, observations: Observations, size: int, start: str
) -> Array:
    """(N,) states from one of the variational starts.

    Gibbs updates merge two copies of a long-lasting state only very slowly. So "blocks" is refined: decode, merge
    the states that the whole data cannot tell apart, and repeat.
    """
    room = min(size, 32)
    observations = observations._replace(known=None)  # See `agreeing_with_known`.
    statistics, num_states = guess(key, family, data, observations, room, None, start)
    usual = observations.completed(family)
    lanes = observations.lanes(data.lanes)
    log_rows = jnp.where(jnp.eye(room + 1, room, -1, dtype=bool), 0, -6.0 if start == "blocks" else 0.0)

    def refine(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        emissions, active, _ = carry
        potentials, load = Chain(log_rows, jax.vmap(family.expected_weights)(emissions), active).on(
            family, observations
        )
        states = by_row(best_states(potentials, lanes, load), lanes, len(data.values))
        sizes = observations.label_counts(states, room).sum(0)
        emissions, sizes = agglomerate(
            family.log_evidence, usual.label_statistics(family, states, room), sizes, 1, room
        )
        return emissions, sizes > 0, states

    first = statistics.emissions, jnp.arange(room) < num_states, jnp.zeros(len(data.values), jnp.int32)
    return lax.fori_loop(0, REFINEMENTS if start == "blocks" else 1, refine, first)[2]


def agreeing_with_known(states: Array, known: Array | None, size: int) -> Array:
    """The (N,) states renumbered to match the known labels, largest overlap first, and then corrected by them."""
    if known is None:
        return states
    overlap = jnp.zeros((size, size)).at[states, known].add(known >= 0)
    # Fractions break ties. A label that is left over takes a free slot, and after that states keep their numbers.
    in_use, labelled = jnp.zeros(size, bool).at[states].set(True), overlap.any(0)
    scores = overlap + (~in_use[:, None] & labelled) / 2 + jnp.eye(size) / 4

    def match(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        scores, numbers = carry
        state, label = jnp.divmod(scores.argmax().astype(jnp.int32), size)
        return scores.at[state].set(-jnp.inf).at[:, label].set(-jnp.inf), numbers.at[state].set(label)

    _, numbers = lax.fori_loop(0, size, match, (scores, jnp.zeros(size, jnp.int32)))
    return jnp.where(known >= 0, known, numbers[states])
