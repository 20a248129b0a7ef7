"""The compiled steps of one fit, bound to its model and batches. Everything here runs in 64-bit mode."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hdpvi import hdp, memoized
from hdpvi._compile import driver_jit
from hdpvi._precision import to_host
from hdpvi.data import Sequences
from hdpvi.emissions import Family
from hdpvi.emissions._observations import Observations, observe, too_coarse
from hdpvi.hmm._model import HDPHMM, Posterior, Statistics
from hdpvi.hmm._starts import blank
from hdpvi.hmm._steps import Chain, Details, bound, expected_chain, global_step, summarize


class TooCoarse(ArithmeticError):
    """Float32 cannot resolve the likelihoods of these data."""


class Batch(NamedTuple):
    observations: Observations
    rows: Array  # (steps, lanes)


class Globals(NamedTuple):
    posterior: Posterior
    chain: Chain
    coarse: Array


class Engine:
    def __init__(self, model: HDPHMM, parts: list[Sequences], dtype: Any, method: str, max_states: int | None) -> None:
        self.model, self.dtype, self.method, self.max_states = jax.device_put(model), dtype, method, max_states
        self.batches = [Batch(observe(self.model.family, part, dtype), jax.device_put(part._lanes)) for part in parts]
        self.num_rows = sum(int(part.lengths.sum()) for part in parts)

    def capacity(self, num_states: int) -> int:
        """Room for `num_states`, in a few buckets. On small data, padding costs less than compiling."""
        room = 32 if self.num_rows <= 100_000 else 16 if self.num_rows <= 500_000 else 8
        while room < num_states:
            room = 2 * room if room < 32 else room * 4 // 3 if room % 3 == 0 else room * 3 // 2
        return min(room, self.max_states or room)

    def begin(self, guess: Statistics) -> memoized.State:
        """A state from guessed statistics, which have one row per active state."""
        size = len(guess.emissions)
        extra = self.capacity(size) - size
        padded = Statistics(
            np.pad(guess.counts, (0, extra)), np.pad(guess.emissions, ((0, extra), (0, 0))), *np.zeros(2)
        )
        start = Globals(blank(size + extra, np.int32(size), np.zeros), None, None)  # type: ignore[arg-type]
        return memoized.begin(self._global_step, jax.device_put(start), jax.device_put(padded), len(self.batches))

    def lap(self, state: memoized.State) -> memoized.State:
        after = memoized.lap(self._local_step, self._global_step, state, self.batches)
        if self.dtype == np.float32 and after.parameters.coarse:
            raise TooCoarse
        # Only the optimal q(z) is sure to raise the ELBO, and a floor on the transitions can make it another.
        if (
            state.details
            and float(after.objective) < float(state.objective)
            and not all(d.exact for d in after.details)
        ):
            return memoized.lap(partial(self._local_step, log_space=True), self._global_step, state, self.batches)
        return after

    def closing_elbo(self, state: memoized.State) -> float:
        """The ELBO of the state's posterior with the best q(z), which is what `hmm.elbo` computes."""
        chain, gain = to_host(state.parameters.chain), 0.0
        for batch, remembered in zip(self.batches, state.memory, strict=True):
            fresh, details = self._local_step(state.parameters, batch)
            if not details.exact:
                fresh, _ = self._local_step(state.parameters, batch, log_space=True)
            change = jax.tree.map(np.subtract, to_host(fresh), to_host(remembered))
            gain += (change.counts * chain.log_rows).sum() + (change.emissions * chain.weights).sum() + change.entropy
        return float(state.objective) + max(float(gain), 0.0)

    def _local_step(self, parameters: Globals, batch: Batch, log_space: bool = False) -> tuple[Statistics, Details]:
        return _local_step(self.model.family, parameters.chain, batch, self.method, log_space)

    def _global_step(self, parameters: Globals, total: Statistics) -> tuple[Globals, Array]:
        return _global_step(self.model, parameters.posterior.sticks, parameters.posterior.num_states, total)


@driver_jit("method", "log_space")
def _local_step(family: Family, chain: Chain, batch: Batch, method: str, log_space: bool) -> tuple[Statistics, Details]:
    lanes = batch.observations.lanes(batch.rows)
    return summarize(family, chain, batch.observations, lanes, method=method, log_space=log_space)


@driver_jit()
def _global_step(model: HDPHMM, sticks: hdp.Sticks, num_states: Array, total: Statistics) -> tuple[Globals, Array]:
    posterior = global_step(model, Posterior(sticks, None, None, num_states), total)
    chain = expected_chain(model, posterior)
    coarse = too_coarse(np.float32, chain.weights, total.emissions, total.counts.sum(0))
    return Globals(posterior, chain, coarse), bound(model, posterior, chain, total)


def trim(statistics: Statistics, num_states: Any) -> Statistics:
    """Host statistics of the active states alone."""
    host, size = to_host(statistics), int(num_states)
    return host.replace(counts=host.counts[: size + 1, :size], emissions=host.emissions[:size])


def trim_posterior(posterior: Posterior) -> Posterior:
    """A host posterior with no spare room."""
    host = to_host(posterior)
    size = int(host.num_states)
    theta = host.theta[: size + 1][:, [*range(size), -1]]
    sticks = jax.tree.map(lambda x: x[:size], host.sticks)
    return Posterior(sticks, theta, host.emission_statistics[:size], np.int32(size))
