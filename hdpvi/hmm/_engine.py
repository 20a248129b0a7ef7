"""What `hmm.fit` adds to the usual laps: restarts under vmap, and checks on their precision."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi import memoized
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi.data._internal import GroupNames, Names
from hdpvi.hmm._bound_steps import Steps
from hdpvi.hmm._draft import Draft
from hdpvi.hmm._model import Statistics
from hdpvi.hmm._offsets import spread_weights
from hdpvi.hmm._result import Result
from hdpvi.hmm._room import trimmed
from hdpvi.memoized import State
from hdpvi.memoized._internal import BoundSteps

ROUNDING = 1e-6  # nats per row that a lap may lose without any fault in its q(z)


class TooCoarse(ArithmeticError):
    """Float32 cannot resolve the likelihoods of these data."""


class Engine(BoundSteps[Draft]):
    """Its methods are called in 64-bit mode. `together` restarts share a lap under vmap."""

    steps: Steps

    def __init__(
        self,
        key: Array,
        steps: Steps,
        column_names: Names | None = None,
        together: int = 1,
        groups: GroupNames | None = None,
    ) -> None:
        super().__init__(key, steps, None, steps.batches)
        self.column_names = column_names
        self.together = together
        self.groups = groups

    def begin(self, guess: Statistics) -> State:
        return memoized.begin(self.steps.global_step, *self.steps.padded(guess), len(self.batches))

    def lap(self, state: State, clock: int = 0) -> State:
        return self._checked(state, super().lap(state))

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
            steps = partial(self.steps.local_step, mapped=True), partial(self.steps.global_step, mapped=True)
            after = _unstack(memoized.lap(*steps, stacked, self.batches))
            results |= {index: self._checked(states[index], state) for index, state in zip(group, after, strict=False)}
        return [results[index] for index in range(len(states))]

    def result(self, state: State, trace: Sequence[float], converged: bool) -> Result:
        posterior = trimmed(state.parameters.posterior).replace(column_names=self.column_names, groups=self.groups)
        return Result(self.steps.model, posterior, np.array(trace), converged)

    def best_statistics(self, state: State) -> Statistics:
        """Host statistics of the optimal q(z) for the state's posterior."""
        parts = [self.steps.exact_local_step(state.parameters, batch)[0] for batch in self.batches]
        return jax.tree.map(lambda *x: sum(x), *jax.device_get(parts))

    def closing_elbo(self, state: State) -> float:
        """The ELBO of the state's posterior with the optimal q(z), which is what `hmm.elbo` computes."""
        chain, total = jax.device_get((state.parameters.chain, state.total))
        change = jax.tree.map(np.subtract, self.best_statistics(state), total)
        gain = (change.counts * chain.log_rows).sum() + (change.emissions * chain.weights).sum()
        if chain.offsets is not None:
            gain += (change.offsets.moments * _spread_weights(self.steps.device_model.family, chain.offsets)).sum()
        return float(state.objective) + float(gain + change.entropy + change.log_base)

    def read(self, state: State) -> State:
        """With its objective and details on the host: the one round trip of a lap."""
        objective, details, coarse = jax.device_get((state.objective, state.details, state.parameters.coarse))
        if coarse and self.steps.batches.dtype == np.float32:
            raise TooCoarse
        return state._replace(objective=objective, details=details)

    def _checked(self, before: State, after: State) -> State:
        after = self.read(after)
        # Only the optimal q(z) is sure to raise the ELBO, and the floor on transitions can make it another.
        inexact = before.details and not all(after.details)
        if inexact and float(before.objective) - after.objective > ROUNDING * self.steps.batches.num_rows:
            return self.read(memoized.lap(self.steps.exact_local_step, self.steps.global_step, before, self.batches))
        return after


_spread_weights = driver_jit()(spread_weights)


@driver_jit()
def _stack(states: list[State]) -> State:
    return jax.tree.map(lambda *x: jnp.stack(x), *states)


@driver_jit()
def _unstack(state: State) -> list[State]:
    return [jax.tree.map(lambda x, index=index: x[index], state) for index in range(len(state.objective))]
