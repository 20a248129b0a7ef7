"""The beam sampler of Van Gael, Saatci, Teh and Ghahramani (2008)."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.numerics.draws import uniform
from hdpvi._foundation.numerics.stable import finite_max, logsumexp
from hdpvi.hmm import HDPHMM
from hdpvi.markov._internal import by_row, draw_logits, load_all
from hdpvi.mcmc._hmm_kernel import HMMKernel, Step
from hdpvi.mcmc._transitions import Hyperpriors


class Beam(HMMKernel):
    """Draws whole paths of the untruncated model, through the transitions that exceed a slice variable at each step.

    Free slots hold the next sticks of the prior, and a state comes into play when a slice reaches it. If a slice
    could reach beyond `max_states`, that draw has `capacity_exceeded` set. Otherwise the update is exact.
    The other arguments and the samples are those of `BlockedGibbs`.
    """

    def __init__(
        self,
        model: HDPHMM,
        *,
        max_states: int = 64,
        hyperpriors: Hyperpriors | None = None,
        start: Any = "blocks",
        split_merges: int | None = None,
    ) -> None:
        super().__init__(model, max_states, hyperpriors, start, split_merges)

    def _sample_path(self, key: Array, step: Step) -> tuple[Array, Array, Array]:
        lanes, size, dtype = step.lanes, self.max_states, step.observations.inputs.dtype
        load = step.parameters.emissions.loader(self._model.family, step.observations)
        values, log_rows = load_all(load, len(step.states), size), step.parameters.log_rows.astype(dtype)
        slice_noise, path_noise = uniform(key, (2, *lanes.rows.shape), dtype)
        current = step.states[lanes.rows]
        source = jnp.where(lanes.starts, 0, jnp.roll(current, 1, axis=0) + 1)
        slices = jnp.where(lanes.present, log_rows[source, current] + jnp.log(slice_noise), -jnp.inf)
        start = jnp.log(jnp.arange(size + 1) == 0).astype(dtype)

        def advance(message: Array, inputs: Any) -> tuple[Array, Any]:
            rows, starts, slices = inputs
            sources = jnp.where(starts[:, None], start, jnp.pad(message, ((0, 0), (1, 0)), constant_values=-jnp.inf))
            reached = logsumexp(jnp.where(log_rows >= slices[:, None, None], sources[:, :, None], -jnp.inf), axis=1)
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
