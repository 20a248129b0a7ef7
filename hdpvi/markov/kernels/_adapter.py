"""A user's `ChainKernel`, run on lanes."""

from collections.abc import Callable
from dataclasses import dataclass

import chex
import jax.numpy as jnp
from jax import Array

from hdpvi.markov._lanes import Lanes, Load, Potentials, Sums, Visit, Visited, load_steps, visit_steps
from hdpvi.markov.kernels._arithmetic import Logarithmic, Scaled
from hdpvi.markov.kernels._lane_kernel import Expectations, LaneKernel
from hdpvi.markov.kernels._protocol import ChainKernel, Chains


@dataclass(frozen=True)
class Adapter(LaneKernel):
    """The kernel is given the true potentials, with no floor, and is trusted to be exact."""

    kernel: ChainKernel

    def _sums(
        self, chain: Scaled | Logarithmic, lanes: Lanes, load: Load, visit: Visit, visited: Visited, pooled: bool
    ) -> Sums:
        chains = _chains(Potentials(chain.log_initial, chain.log_transitions), lanes, load)
        count, steps, size = chains.log_likelihoods.shape
        log_scales, marginals, counts = self.kernel.smooth(chains)
        chex.assert_shape([log_scales, marginals, counts], [(count, steps), (count, steps, size), (count, size, size)])
        marginals = marginals.astype(chain.dtype)
        start_counts = jnp.where(chains.starts[..., None], marginals, 0).sum((0, 1) if pooled else 1, dtype=float)
        counts = counts.sum(0, dtype=float) if pooled else counts.astype(float)
        log_scales = jnp.where(lanes.present, log_scales.T, 0).astype(chain.dtype)
        return Sums(log_scales, start_counts, counts, visit_steps(visit, visited, lanes.rows.T, marginals))

    def _once(
        self, potentials: Potentials, run: Callable[[Scaled | Logarithmic], Sums], log_space: bool
    ) -> Expectations:
        return super()._once(potentials, run, log_space=True)

    def _exactly(
        self, potentials: Potentials, run: Callable[[Scaled | Logarithmic], Sums], trusted: Array | None = None
    ) -> Expectations:
        return self._once(potentials, run, log_space=True)

    def _best_states(self, potentials: Potentials, lanes: Lanes, load: Load) -> Array:
        return _by_step(self.kernel.best_path(_chains(potentials, lanes, load)), lanes)

    def _sample_states(self, key: Array, potentials: Potentials, lanes: Lanes, load: Load) -> Array:
        return _by_step(self.kernel.sample(key, _chains(potentials, lanes, load)), lanes)


def _chains(potentials: Potentials, lanes: Lanes, load: Load) -> Chains:
    values = load_steps(load, lanes.rows.T, len(potentials.log_initial))
    return Chains(*potentials, values, lanes.starts.T, lanes.weights.T.astype(values.dtype))


def _by_step(states: Array, lanes: Lanes) -> Array:
    chex.assert_shape(states, lanes.rows.T.shape)
    return states.T.astype(jnp.int32)
