"""Particle Gibbs for the infinite HMM (Tripuraneni, Gu, Ge and Ghahramani, 2015)."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.checks import count
from hdpvi._foundation.numerics.draws import uniform
from hdpvi._foundation.numerics.stable import finite_max
from hdpvi.hmm import HDPHMM
from hdpvi.markov._internal import by_row, draw_index, draw_logits
from hdpvi.mcmc._emissions import Mixture, log_prior_predictive, tabulate
from hdpvi.mcmc._kernels.paths import HMMKernel, Step
from hdpvi.mcmc._transitions import Hyperpriors


class ParticleGibbs(HMMKernel):
    """Conditional sequential Monte Carlo over the untruncated state space, with particle 0 on the current path.

    Particles are proposed in proportion to transition times likelihood over the instantiated states, with the
    prior predictive standing for all others. Every free slot is instantiated from the prior before the pass, so
    that the proposal does not favour the states of the current path. A particle that leaves for a state beyond
    `max_states` is dropped, and that draw has `capacity_exceeded` set.

    Args:
        num_particles: for each sequence. A sweep costs T x num_particles x max_states.
        ancestor_sampling: lets the current path switch histories. Without it, long sequences barely mix.

    The other arguments and the samples are those of `BlockedGibbs`.
    """

    def __init__(
        self,
        model: HDPHMM,
        *,
        max_states: int = 64,
        num_particles: int = 10,
        ancestor_sampling: bool = True,
        hyperpriors: Hyperpriors | None = None,
        mixture: Mixture | None = None,
        start: Any = "blocks",
        split_merges: int | None = None,
    ) -> None:
        super().__init__(model, max_states, hyperpriors, start, split_merges, mixture)
        self.num_particles, self.ancestor_sampling = count("num_particles", num_particles, 2), bool(ancestor_sampling)

    def _sample_path(self, key: Array, step: Step) -> tuple[Array, Array, Array]:
        lanes, size, family = step.lanes, self.max_states, self._model.family
        in_slots = tabulate(family, step.parameters.emissions, step.observations, size)
        beyond = jnp.where(step.unlabelled, log_prior_predictive(family, step.observations), -jnp.inf)
        values = jnp.column_stack([in_slots, beyond])
        log_rows, lane = step.parameters.log_rows.astype(values.dtype), jnp.arange(lanes.rows.shape[1])
        is_reference = jnp.arange(self.num_particles) == 0
        noise = uniform(key, (len(lanes.rows), 2, len(lane), self.num_particles), values.dtype)

        def advance(particles: Array, inputs: Any) -> tuple[Array, Any]:
            # The filter is fully adapted: ancestors are drawn by how well they predict this row.
            rows, starts, (ancestor_noise, state_noise) = inputs
            reference, source = step.states[rows], jnp.where(starts[:, None], 0, particles + 1)
            log_alive = jnp.where(source <= size, 0, -jnp.inf).astype(values.dtype)
            logits = log_rows[source] + values[rows, None]
            shift = finite_max(logits, -1)
            proposals = jnp.exp(logits - shift)
            log_weights = log_alive + shift[..., 0] + jnp.log(proposals.sum(-1))
            ancestors = draw_logits(log_weights[:, None], ancestor_noise)
            own = draw_logits(log_alive + log_rows[source, reference[:, None]], ancestor_noise[:, 0])
            ancestors = jnp.where(is_reference, own[:, None] if self.ancestor_sampling else 0, ancestors)
            particles = jnp.where(
                is_reference, reference[:, None], draw_index(proposals[lane[:, None], ancestors], state_noise)
            )
            return particles, (particles, ancestors)

        _, (particles, ancestors) = lax.scan(
            advance, jnp.zeros(noise.shape[2:], jnp.int32), (lanes.rows, lanes.starts, noise)
        )

        def retreat(chosen: Array, inputs: Any) -> tuple[Array, Array]:
            particles, ancestors, starts, noise = inputs
            chosen = jnp.where(chosen < 0, draw_index((particles < size).astype(noise.dtype), noise), chosen)
            return jnp.where(starts, -1, ancestors[lane, chosen]), particles[lane, chosen]

        # The reference particle draws no state, so its noise is free to choose the particle that ends a sequence.
        _, states = lax.scan(
            retreat,
            jnp.full(len(lane), -1, jnp.int32),
            (particles, ancestors, lanes.starts, noise[:, 1, :, 0]),
            reverse=True,
        )
        exceeded = ((particles == size) & lanes.present[..., None]).any()
        return by_row(states, lanes, len(step.states)), step.log_weights, exceeded
