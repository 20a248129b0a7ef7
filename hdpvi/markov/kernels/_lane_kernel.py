"""The base of hdpvi's own kernels, which never need all the likelihoods at once.

A subclass runs passes over lanes in a given arithmetic. This class makes those exact: it takes the fast scaled
recursion where that can be trusted, and log space where not.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hdpvi._foundation.numerics.draws import uniform
from hdpvi.markov._lanes import Lanes, Load, Potentials, Sums, Table, Visit, Visited, as_lanes, scatter_rows
from hdpvi.markov.kernels._arithmetic import Arithmetic, Logarithmic, MaxPlus, Scaled
from hdpvi.markov.kernels._fallback import unless
from hdpvi.markov.kernels._protocol import Chains, Smoothing

NEGLIGIBLE_COUNT = 100  # in units of the dtype's rounding, expected on the raised potentials


class Expectations(NamedTuple):
    """`Sums`, and what they are of."""

    log_scales: Array
    start_counts: Array
    transition_counts: Array
    visited: Visited
    potentials: Potentials  # those of the chain that was smoothed, which the floor may have raised
    exact: Array  # whether that chain is the true one, to rounding


class LaneKernel(ABC):
    @abstractmethod
    def _sums(
        self, chain: Scaled | Logarithmic, lanes: Lanes, load: Load, visit: Visit, visited: Visited, pooled: bool
    ) -> Sums:
        """Filter forward and smooth backward."""

    def _trace(self, chain: Arithmetic, lanes: Lanes, load: Load, noise: Array) -> tuple[Array, Array]:
        """Filter forward, and choose states backward with (steps, lanes) uniform `noise`: the states and log scales."""
        raise NotImplementedError("a kernel has either this, or its own _best_states and _sample_states")

    def _padded_sums(self, chain: Scaled | Logarithmic, values: Array, mask: Array | None) -> Sums:
        """`_sums` for each sequence of (B, T, K) log-likelihoods. `visited` is the marginals, in that shape."""
        lanes, load = as_lanes(values, mask)
        sums = self._sums(chain, lanes, load, scatter_rows, jnp.zeros_like(load.values), pooled=False)
        return sums._replace(visited=sums.visited.reshape(values.shape))

    def _once(
        self, potentials: Potentials, run: Callable[[Scaled | Logarithmic], Sums], log_space: bool
    ) -> Expectations:
        """Smooth in one arithmetic. The scaled one is exact if its chain hardly uses the potentials that it raised."""
        chain = Logarithmic(*potentials) if log_space else Scaled(*potentials)
        sums = run(chain)
        used = Potentials(chain.log_initial, chain.log_transitions)
        if log_space:
            return Expectations(*sums, used, jnp.array(True))
        uses = zip(used, potentials, (sums.start_counts, sums.transition_counts), strict=True)
        on_raised = sum(jnp.where(raised > true, jnp.abs(count), 0).sum() for raised, true, count in uses)
        exact = (on_raised <= NEGLIGIBLE_COUNT * jnp.finfo(chain.dtype).eps) & jnp.isfinite(sums.log_scales).all()
        return Expectations(*sums, used, exact)

    def _exactly(
        self, potentials: Potentials, run: Callable[[Scaled | Logarithmic], Sums], trusted: Array | None = None
    ) -> Expectations:
        """The scaled results with the floor taken out of their counts, or log space's where that will not do.

        `exact` says which. It is judged here, unless an earlier pass has found it to be `trusted`.
        """
        fast = self._once(potentials, run, log_space=False)
        uses = zip((fast.start_counts, fast.transition_counts), fast.potentials, potentials, strict=True)
        counts = (jnp.where(raised > true, count * jnp.exp(true - raised), count) for count, raised, true in uses)
        exact = fast.exact if trusted is None else trusted
        sums = Sums(fast.log_scales, *counts, fast.visited)  # type: ignore[call-arg]
        return Expectations(*unless(exact, sums, lambda true: run(Logarithmic(*true)), potentials), potentials, exact)

    def _best_states(self, potentials: Potentials, lanes: Lanes, load: Load) -> Array:
        chain = MaxPlus(*potentials)
        return self._trace(chain, lanes, load, jnp.zeros(lanes.rows.shape, chain.dtype))[0]

    def _sample_states(self, key: Array, potentials: Potentials, lanes: Lanes, load: Load) -> Array:
        """A draw from the raised chain is accepted with probability (true weight) / (raised weight).

        That is rejection sampling. After a rejection one draw in log space ends it.
        """
        fast_key, accept_key, slow_key = jax.random.split(key, 3)
        chain = Scaled(*potentials)
        states, log_scales = self._trace(chain, lanes, load, uniform(fast_key, lanes.rows.shape, chain.dtype))
        excess = jnp.concatenate([chain.log_initial[None], chain.log_transitions]) - jnp.vstack(potentials)
        source = jnp.where(lanes.starts, 0, jnp.roll(states, 1, axis=0) + 1)
        log_ratio = jnp.where(lanes.present, excess.ravel()[source * chain.num_states + states], 0).sum()
        accepted = (jnp.log(uniform(accept_key, ())) < -log_ratio) & jnp.isfinite(log_scales).all()

        def redo(potentials: Potentials) -> Array:
            noise = uniform(slow_key, lanes.rows.shape, chain.dtype)
            return self._trace(Logarithmic(*potentials), lanes, load, noise)[0]

        return unless(accepted, states, redo, potentials)

    def smooth(self, chains: Chains) -> Smoothing:
        potentials, lanes, load = _as_lanes(chains)
        table = jnp.zeros_like(load.values)
        out = self._exactly(potentials, lambda chain: self._sums(chain, lanes, load, scatter_rows, table, False))
        marginals = out.visited.reshape(chains.log_likelihoods.shape)
        return Smoothing(out.log_scales.T, marginals, out.transition_counts.astype(table.dtype))

    def sample(self, key: Array, chains: Chains) -> Array:
        """(B, T) states drawn from the posterior over paths."""
        return self._sample_states(key, *_as_lanes(chains)).T

    def best_path(self, chains: Chains) -> Array:
        """(B, T) the states of the most probable paths."""
        return self._best_states(*_as_lanes(chains)).T


def _as_lanes(chains: Chains) -> tuple[Potentials, Lanes, Table]:
    values = jnp.asarray(chains.log_likelihoods)
    lanes, load = as_lanes(values, None)
    lanes = Lanes(lanes.rows, lanes.starts | jnp.asarray(chains.starts).T, jnp.asarray(chains.weights).T)
    potentials = Potentials(*(jnp.asarray(x, values.dtype) for x in (chains.log_initial, chains.log_transitions)))
    return potentials, lanes, load
