"""The compiled steps of one fit, bound to its model and batches. Everything here runs in 64-bit mode."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from hdpvi import hdp, memoized
from hdpvi._foundation.devices import sharding, tuning
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.devices.precision import to_host
from hdpvi.data._internal import Names
from hdpvi.emissions import Family
from hdpvi.emissions._internal import too_coarse
from hdpvi.hmm._draft import Draft
from hdpvi.hmm._feed import Batch, Feed
from hdpvi.hmm._model import HDPHMM, Posterior, Statistics
from hdpvi.hmm._result import Result
from hdpvi.hmm._room import capacity, resized, trimmed
from hdpvi.hmm._steps import Chain, Details, bound, expected_chain, summarize, update
from hdpvi.markov._internal import Method
from hdpvi.memoized import State
from hdpvi.memoized._internal import Engine as BaseEngine

ROUNDING = 1e-6  # nats per row that a lap may lose without any fault in its q(z)
EVIDENCE_CELLS = 2**18  # at most, in one call

Guess = tuple[Statistics, Statistics | None]
"""At the statistics of this fit's data, and those of an earlier fit's if they are kept. Each has no spare room."""


class TooCoarse(ArithmeticError):
    """Float32 cannot resolve the likelihoods of these data."""


class Globals(NamedTuple):
    posterior: Posterior
    earlier: Statistics  # of data that an earlier fit saw and this one does not
    chain: Any = None  # a `Chain`, once a global step has run
    coarse: Array | None = None  # whether float32 is too coarse for the chain's weights


@dataclass
class Engine(BaseEngine[Draft]):
    host_model: HDPHMM
    batches: Feed
    guess: Callable[[int], Guess] | None = None  # for each restart
    method: Method = "auto"
    max_states: int | None = None
    column_names: Names | None = None
    together: int = 1  # how many restarts share a lap under vmap

    @cached_property
    def model(self) -> HDPHMM:
        return jax.device_put(self.host_model)

    @property
    def mesh(self) -> Mesh | None:
        return self.batches.mesh

    def start(self, restart: int) -> State:
        assert self.guess is not None
        return self.begin(*self.guess(restart))

    def begin(self, guess: Statistics, earlier: Statistics | None = None) -> State:
        size = len(guess.emissions)
        room = capacity(size, self.batches.num_rows, self.max_states)
        blank = Posterior(hdp.Sticks(*np.zeros((2, room))), None, None, np.int32(size))
        earlier = resized(earlier or jax.tree.map(np.zeros_like, guess), room)
        place = jax.local_devices()[0] if self.mesh else None  # where summed statistics will come back to
        blank, earlier, guess = jax.device_put((blank, earlier, resized(guess, room)), place)
        return memoized.begin(self.global_step, Globals(blank, earlier), guess, len(self.batches))

    def lap(self, state: State, clock: int = 0) -> State:
        return self._checked(state, memoized.lap(self.local_step, self.global_step, state, self.batches))

    def laps(self, states: Sequence[State], clocks: Sequence[int]) -> list[State]:
        """Those of equal capacity run together, padded to `together` of them, if they fill over half of that."""
        by_capacity = defaultdict(list)
        for index, state in enumerate(states):
            by_capacity[len(state.total.emissions)].append(index)
        results: dict[int, State] = {}
        for group in by_capacity.values():
            if self.together == 1 or 2 * len(group) <= self.together:
                results |= {index: self.lap(states[index]) for index in group}
                continue
            stacked = _stack([states[index]._replace(details=()) for index in np.resize(group, self.together)])
            steps = partial(self.local_step, mapped=True), partial(self.global_step, mapped=True)
            after = _unstack(memoized.lap(*steps, stacked, self.batches))
            results |= {index: self._checked(states[index], state) for index, state in zip(group, after, strict=False)}
        return [results[index] for index in range(len(states))]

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

    def num_states(self, state: State) -> int:
        return int(state.parameters.posterior.num_states)

    def draft(self, state: State, names: np.ndarray) -> Draft:
        size = len(names)
        rho, *parts = jax.device_get((state.parameters.posterior.sticks.rho, state.total, state.parameters.earlier))
        parts = [resized(part, size) for part in parts]
        return Draft(
            counts=np.stack([part.counts for part in parts]),
            emissions=np.stack([part.emissions for part in parts]),
            weights=(rho * np.cumprod(np.r_[1, 1 - rho[:-1]]))[:size],
            names=names,
            num_known=self.batches.num_known,
        )

    def trial(self, state: State, draft: Draft) -> State:
        if not np.array_equal(draft.names[: draft.num_known], np.arange(draft.num_known)):
            raise ValueError("a move must leave the states of the known labels first, and in their order")
        guess, earlier = draft._statistics()
        constants = to_host(state.parameters.earlier)
        return self.begin(guess, earlier.replace(entropy=constants.entropy, log_base=constants.log_base))

    def result(self, state: State, trace: Sequence[float], converged: bool) -> Result:
        posterior = trimmed(state.parameters.posterior).replace(column_names=self.column_names)
        return Result(self.host_model, posterior, np.array(trace), converged)

    def best_statistics(self, state: State) -> Statistics:
        """Host statistics of the optimal q(z) for the state's posterior."""
        parts = []
        for batch in self.batches:
            statistics, exact = self.local_step(state.parameters, batch)
            parts.append(statistics if exact else self.local_step(state.parameters, batch, log_space=True)[0])
        return jax.tree.map(lambda *x: sum(x), *jax.device_get(parts))

    def closing_elbo(self, state: State) -> float:
        """The ELBO of the state's posterior with the optimal q(z), which is what `hmm.elbo` computes."""
        chain, total = jax.device_get((state.parameters.chain, state.total))
        change = jax.tree.map(np.subtract, self.best_statistics(state), total)
        gain = (change.counts * chain.log_rows).sum() + (change.emissions * chain.weights).sum()
        return float(state.objective) + float(gain + change.entropy + change.log_base)

    def log_evidence(self, statistics: np.ndarray) -> np.ndarray:
        """The family's log evidence for each row of (n, F) `statistics`, in tiles of one size."""
        num_rows, width = statistics.shape
        tile = int(np.clip(EVIDENCE_CELLS // width, 16, tuning.current().evidence_rows))
        tiles = np.pad(statistics, ((0, -num_rows % tile), (0, 0))).reshape(-1, tile, width)
        values = jax.device_get([_log_evidence(self.model.family, part) for part in tiles])
        return np.concatenate([[], *values])[:num_rows]

    def read(self, state: State) -> State:
        """With its objective and details on the host: the one round trip of a lap."""
        objective, details, coarse = jax.device_get((state.objective, state.details, state.parameters.coarse))
        if coarse and self.batches.dtype == np.float32:
            raise TooCoarse
        return state._replace(objective=objective, details=details)

    def _checked(self, before: State, after: State) -> State:
        after = self.read(after)
        # Only the optimal q(z) is sure to raise the ELBO, and the floor on transitions can make it another.
        inexact = before.details and not all(after.details)
        if inexact and float(before.objective) - after.objective > ROUNDING * self.batches.num_rows:
            in_log_space = partial(self.local_step, log_space=True)
            return self.read(memoized.lap(in_log_space, self.global_step, before, self.batches))
        return after


Shared = tuple[Family, Chain, Array]  # what every device has; the last is whether to find labels


@driver_jit("method", "log_space", "mapped", "mesh")
def _local_step(
    shared: Shared, batch: Batch, method: Method, log_space: bool, mapped: bool, mesh: Mesh | None
) -> tuple[Statistics, Details]:
    def step(family: Family, chain: Chain, with_labels: Array, batch: Batch) -> tuple[Statistics, Details]:
        lanes = batch.observations.lanes(batch.rows)
        if batch.counted is not None:
            lanes = lanes._replace(weights=lanes.weights & batch.counted)
        return summarize(
            family, chain, batch.observations, lanes, method=method, log_space=log_space, with_labels=with_labels
        )

    def on_device(shared: Shared, batch: Batch) -> tuple[tuple[Statistics, Array], tuple[Array, Array]]:
        statistics, details = step(*shared, batch)
        return (statistics, (~details.exact).astype(jnp.int32)), (details.labels, details.log_scales)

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
def _stack(states: list[State]) -> State:
    return jax.tree.map(lambda *x: jnp.stack(x), *states)


@driver_jit()
def _unstack(state: State) -> list[State]:
    return [jax.tree.map(lambda x, index=index: x[index], state) for index in range(len(state.objective))]
