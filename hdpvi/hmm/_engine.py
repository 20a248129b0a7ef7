"""The compiled steps of one fit, bound to its model and batches. Everything here runs in 64-bit mode."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi import hdp, memoized
from hdpvi._foundation.devices import sharding
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.devices.precision import to_host
from hdpvi.emissions import Family
from hdpvi.emissions._internal import too_coarse
from hdpvi.hmm._feed import Batch, Feed
from hdpvi.hmm._model import HDPHMM, Posterior, Statistics
from hdpvi.hmm._steps import Chain, Details, bound, expected_chain, summarize, update


class TooCoarse(ArithmeticError):
    """Float32 cannot resolve the likelihoods of these data."""


class Globals(NamedTuple):
    posterior: Posterior
    earlier: Statistics  # of data that an earlier fit saw and this one does not
    chain: Any = None
    coarse: Any = None


def capacity(num_states: int, num_rows: int, max_states: int | None) -> int:
    """Room for `num_states`, in a few buckets. On small data, padding costs less than compiling."""
    room = 32 if num_rows <= 150_000 else 16 if num_rows <= 1_000_000 else 8
    while room < num_states:
        room *= 2
    return min(room, max_states or room)


class Engine:
    def __init__(self, model: HDPHMM, batches: Feed, method: str, max_states: int | None) -> None:
        self.model, self.batches, self.method, self.max_states = jax.device_put(model), batches, method, max_states
        self.dtype, self.mesh, self.num_rows = batches.dtype, batches.mesh, batches.num_rows

    def capacity(self, num_states: int) -> int:
        return capacity(num_states, self.num_rows, self.max_states)

    def begin(self, guess: Statistics, earlier: Statistics | None = None, room: int | None = None) -> memoized.State:
        """A state from guessed statistics, which have one row per active state."""
        size = len(guess.emissions)
        room = room or self.capacity(size)
        place = jax.local_devices()[0] if self.mesh else None  # where summed statistics will come back to
        earlier = earlier or jax.tree.map(np.zeros_like, guess)
        start = Globals(Posterior(hdp.Sticks(*np.zeros((2, room))), None, None, np.int32(size)), resized(earlier, room))
        return memoized.begin(
            self.global_step,
            jax.device_put(start, place),
            jax.device_put(resized(guess, room), place),
            len(self.batches),
        )

    def lap(self, state: memoized.State) -> memoized.State:
        return self._checked(state, memoized.lap(self.local_step, self.global_step, state, self.batches))

    def laps(self, states: Sequence[memoized.State], width: int) -> list[memoized.State]:
        """A lap for each state. Those of equal capacity run together under vmap, padded to `width` of them."""
        groups, results = defaultdict(list), dict[int, memoized.State]()
        for index, state in enumerate(states):
            groups[len(state.total.emissions)].append(index)
        for group in groups.values():
            if 2 * len(group) <= width or width == 1:
                results |= {index: self.lap(states[index]) for index in group}
                continue
            stacked = _stack([states[index]._replace(details=()) for index in np.resize(group, width)])
            steps = partial(self.local_step, mapped=True), partial(self.global_step, mapped=True)
            after = _unstack(memoized.lap(*steps, stacked, self.batches))
            results |= {index: self._checked(states[index], state) for index, state in zip(group, after, strict=False)}
        return [results[index] for index in range(len(states))]

    def best_statistics(self, state: memoized.State) -> Statistics:
        """Host statistics of the optimal q(z) for the state's posterior."""
        parts = []
        for batch in self.batches:
            statistics, exact = self.local_step(state.parameters, batch)
            parts.append(statistics if exact else self.local_step(state.parameters, batch, log_space=True)[0])
        return jax.tree.map(lambda *x: sum(x), *to_host(parts))

    def closing_elbo(self, state: memoized.State) -> float:
        """The ELBO of the state's posterior with the optimal q(z), which is what `hmm.elbo` computes."""
        chain, change = (
            to_host(state.parameters.chain),
            jax.tree.map(np.subtract, self.best_statistics(state), to_host(state.total)),
        )
        gain = (change.counts * chain.log_rows).sum() + (change.emissions * chain.weights).sum()
        return float(state.objective) + float(gain + change.entropy + change.log_base)

    def log_evidence(self, statistics: np.ndarray) -> np.ndarray:
        """The family's log evidence for each row, in tiles of one size."""
        tile = 64 if statistics.shape[1] <= 4096 else 16
        padded = np.pad(statistics, ((0, -len(statistics) % tile), (0, 0))).reshape(-1, tile, statistics.shape[1])
        return np.concatenate([[], *(_log_evidence(self.model.family, part) for part in padded)])[: len(statistics)]

    def local_step(
        self, parameters: Globals, batch: Batch, log_space: bool = False, mapped: bool = False
    ) -> tuple[Statistics, Array]:
        """A batch's statistics, and whether its q(z) is the optimal one."""
        statistics, details = self.inspect(parameters, batch, log_space, mapped, with_labels=False)
        return statistics, details.exact

    def inspect(
        self, parameters: Globals, batch: Batch, log_space: bool = False, mapped: bool = False, with_labels: bool = True
    ) -> tuple[Statistics, Details]:
        shared = self.model.family, parameters.chain, jax.device_put(with_labels)
        if self.mesh is None:
            return _local_step(shared, batch, self.method, log_space, mapped, None)
        shared = sharding.replicated(self.mesh, shared)
        statistics, details = _local_step(shared, batch, self.method, log_space, False, self.mesh)
        return sharding.local_copy(statistics), details._replace(exact=sharding.local_copy(details.exact))

    def global_step(self, parameters: Globals, total: Statistics, mapped: bool = False) -> tuple[Globals, Array]:
        start = parameters.posterior.replace(theta=None, emission_statistics=None)
        return _global_step(self.model, start, parameters.earlier, total, mapped)

    def check_precision(self, parameters: Globals) -> None:
        if self.dtype == np.float32 and parameters.coarse:
            raise TooCoarse

    def _checked(self, before: memoized.State, after: memoized.State) -> memoized.State:
        self.check_precision(after.parameters)
        # Only the optimal q(z) is sure to raise the ELBO, and the floor on transitions can make it another.
        fell = before.details and float(before.objective) - float(after.objective) > 1e-6 * self.num_rows
        if fell and not all(after.details):
            return memoized.lap(partial(self.local_step, log_space=True), self.global_step, before, self.batches)
        return after


@driver_jit("method", "log_space", "mapped", "mesh")
def _local_step(
    shared: tuple[Family, Chain, Any], batch: Batch, method: str, log_space: bool, mapped: bool, mesh: Any
) -> tuple[Statistics, Details]:
    def step(family: Family, chain: Chain, with_labels: Array, batch: Batch) -> tuple[Statistics, Details]:
        lanes = batch.observations.lanes(batch.rows)
        lanes = lanes if batch.counted is None else lanes._replace(weights=lanes.weights & batch.counted)
        return summarize(
            family, chain, batch.observations, lanes, method=method, log_space=log_space, with_labels=with_labels
        )

    def on_device(shared: tuple[Family, Chain, Any], batch: Batch) -> tuple[Any, Any]:
        statistics, details = step(*shared, batch)
        return (statistics, (~details.exact).astype(jnp.int32)), details[:2]

    if mesh is None:
        return (jax.vmap(step, (None, 0, None, None)) if mapped else step)(*shared, batch)
    (statistics, inexact), (labels, log_scales) = sharding.summed_over(mesh, on_device)(shared, batch)
    return statistics, Details(labels, log_scales, inexact == 0)


@driver_jit("mapped")
def _global_step(
    model: HDPHMM, start: Posterior, earlier: Statistics, total: Statistics, mapped: bool
) -> tuple[Globals, Array]:
    def step(start: Posterior, earlier: Statistics, total: Statistics) -> tuple[Globals, Array]:
        total = jax.tree.map(jnp.add, total, earlier)
        posterior = update(model, start, total)
        chain = expected_chain(model, posterior)
        coarse = too_coarse(np.float32, chain.weights, total.emissions, total.counts.sum(0))
        return Globals(posterior, earlier, chain, coarse), bound(model, posterior, chain, total)

    return (jax.vmap(step) if mapped else step)(start, earlier, total)


@driver_jit()
def _log_evidence(family: Family, statistics: Array) -> Array:
    return jax.vmap(family.log_evidence)(statistics)


@driver_jit()
def _stack(states: list[memoized.State]) -> memoized.State:
    return jax.tree.map(lambda *x: jnp.stack(x), *states)


@driver_jit()
def _unstack(state: memoized.State) -> list[memoized.State]:
    return [jax.tree.map(lambda x, index=index: x[index], state) for index in range(len(state.objective))]


def resized(statistics: Statistics, size: Any) -> Statistics:
    """Host statistics cut or padded to `size` states."""
    host, size = jax.tree.map(lambda x: np.asarray(x, np.float64), statistics), int(size)
    extra = max(size - len(host.emissions), 0)
    counts, emissions = np.pad(host.counts, (0, extra)), np.pad(host.emissions, ((0, extra), (0, 0)))
    return host.replace(counts=counts[: size + 1, :size], emissions=emissions[:size])


def trimmed(posterior: Posterior) -> Posterior:
    """A host posterior with no spare room."""
    host = to_host(posterior)
    size = int(host.num_states)
    theta = host.theta[: size + 1][:, [*range(size), -1]]
    return Posterior(
        jax.tree.map(lambda x: x[:size], host.sticks), theta, host.emission_statistics[:size], np.int32(size)
    )
