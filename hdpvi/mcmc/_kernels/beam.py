"""The beam sampler of Van Gael, Saatci, Teh and Ghahramani (2008)."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.checks import instance, is_traced
from hdpvi._foundation.numerics.draws import uniform
from hdpvi._foundation.numerics.stable import finite_max, logsumexp
from hdpvi.hmm import HDPHMM
from hdpvi.markov._internal import by_row, draw_logits
from hdpvi.mcmc._emissions import tabulate
from hdpvi.mcmc._kernels.paths import HMMKernel, Step
from hdpvi.mcmc._transitions import Hyperpriors

FEWEST_SLOTS = 64
MOST_SLOTS = 256  # by default; a step costs their square
SLOTS_IN_USE = 16  # a guess
SLOTS_PER_GAMMA = 11  # The free slots leave about exp(-11) of beta unseen, which is below nearly every slice.


class Beam(HMMKernel):
    """Draws whole paths of the untruncated model, through the transitions that exceed a slice variable at each step.

    Free slots hold the next sticks of the prior, and a state comes into play when a slice reaches it. If a slice
    could reach beyond `max_states`, that draw has `capacity_exceeded` set. Otherwise the update is exact.
    By default there are 16 + 11 gamma slots, within 64 to 256. The other arguments and the samples are those of
    `BlockedGibbs`.
    """

    def __init__(
        self,
        model: HDPHMM,
        *,
        max_states: int | None = None,
        hyperpriors: Hyperpriors | None = None,
        start: Any = "blocks",
        split_merges: int | None = None,
    ) -> None:
        if max_states is None:
            max_states = _enough_slots(instance("model", model, HDPHMM).gamma)
        super().__init__(model, max_states, hyperpriors, start, split_merges)

    def _sample_path(self, key: Array, step: Step) -> tuple[Array, Array, Array]:
        lanes, size, dtype = step.lanes, self.max_states, step.observations.inputs.dtype
        values = tabulate(self._model.family, step.parameters.emissions, step.observations, size)
        log_rows = step.parameters.log_rows.astype(dtype)
        slice_noise, path_noise = uniform(key, (2, *lanes.rows.shape), dtype)
        current = step.states[lanes.rows]
        source = jnp.where(lanes.starts, 0, jnp.roll(current, 1, axis=0) + 1)
        slices = jnp.where(lanes.present, log_rows[source, current] + jnp.log(slice_noise), -jnp.inf)
        start = jnp.log(jnp.arange(size + 1) == 0).astype(dtype)
        log_stays = jnp.diagonal(log_rows, -1)
        log_best_change = jnp.where(jnp.eye(size + 1, k=-1, dtype=bool), -jnp.inf, log_rows).max(1)

        def advance(message: Array, inputs: Any) -> tuple[Array, Any]:
            rows, starts, slices = inputs
            sources = jnp.where(starts[:, None], start, jnp.pad(message, ((0, 0), (1, 0)), constant_values=-jnp.inf))

            def any_move() -> Array:
                return logsumexp(jnp.where(log_rows >= slices[:, None, None], sources[:, :, None], -jnp.inf), axis=1)

            def only_stay() -> Array:
                staying = jnp.where(log_stays >= slices[:, None], sources[:, 1:], -jnp.inf)
                return jnp.pad(staying, ((0, 0), (0, 1)), constant_values=-jnp.inf)

            # In a sticky model most slices are above every change of state, and such a step costs K and not K^2.
            can_change = ((sources > -jnp.inf) & (log_best_change >= slices[:, None])).any()
            reached = lax.cond(can_change, any_move, only_stay)
            message = reached[:, :-1] + values[rows]
            message -= finite_max(message, -1)
            return message, (message, reached[:, -1] > -jnp.inf)

        _, (messages, beyond) = lax.scan(
            advance, jnp.zeros((lanes.rows.shape[1], size), dtype), (lanes.rows, lanes.starts, slices)
        )

        def retreat(allowed: Array, inputs: Any) -> tuple[Array, Array]:
            message, starts, slices, noise = inputs
            logits = jnp.where(allowed, message, -jnp.inf)
            state = draw_logits(logits, noise)
            return starts[:, None] | (log_rows[1:].T[state] >= slices[:, None]), state

        _, states = lax.scan(
            retreat, jnp.ones(messages.shape[1:], bool), (messages, lanes.starts, slices, path_noise), reverse=True
        )
        exceeded = (beyond & lanes.present & step.unlabelled[lanes.rows]).any()
        return by_row(states, lanes, len(step.states)), step.log_weights, exceeded


def _enough_slots(gamma: float) -> int:
    if is_traced(gamma):
        return FEWEST_SLOTS
    return min(max(SLOTS_IN_USE + round(SLOTS_PER_GAMMA * float(gamma)), FEWEST_SLOTS), MOST_SLOTS)
