"""What the driver runs: a model's steps, bound to its data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from hdpvi._foundation.devices.precision import to_host
from hdpvi.memoized._laps import Batch, State, begin, lap
from hdpvi.memoized._moves import DraftT
from hdpvi.memoized._result import Result
from hdpvi.memoized._steps import EditableSteps


def gained_little(trace: Sequence[float], threshold: float) -> bool:
    return len(trace) > 1 and trace[-1] - trace[-2] <= threshold


@dataclass(frozen=True)
class Policy:
    """The pace of a search. The defaults suit a model whose laps settle within a few."""

    laps_per_round: int = 4  # at most, between rounds of moves
    laps_per_trial: int = 8  # at most, to refine a proposal
    quiet_rounds: int = 3  # rounds in a row that change nothing end the search; random proposals deserve several
    optimism: float = 0.5  # a trial goes on if it would win with this share of its last gain in each lap left
    controlled: bool = False  # whether the current state gets a lap for each of the proposal's, as a control
    single_batch_trials: bool = False  # so that only one state ever holds statistics for each batch
    noisy: bool = False  # whether the ELBO is an estimate, so that a lap is kept even if it seems to lose
    settled: Callable[[Sequence[float], float], bool] = gained_little  # from the ELBO's trace and the threshold


class Engine(Protocol[DraftT]):
    """Its methods are called in 64-bit mode."""

    policy: Policy = Policy()
    steps: Any  # what moves see of the model and its data

    def start(self, restart: int) -> State:
        """The state that a restart begins from."""

    def lap(self, state: State, clock: int) -> State:
        """One pass over the data. `clock` counts the laps so far that were no trial, for stochastic schedules."""

    def laps(self, states: Sequence[State], clocks: Sequence[int]) -> list[State]:
        """A lap for each of several restarts."""
        return [self.lap(state, clock) for state, clock in zip(states, clocks, strict=True)]

    def num_states(self, state: State) -> int: ...

    def draft(self, state: State, names: np.ndarray) -> DraftT: ...

    def trial(self, state: State, draft: DraftT) -> State:
        """The state that an edited draft of `state` begins from."""

    def allows(self, state: State, winner: State) -> bool:
        """Whether a trial that has beaten `state` may replace it. A model may know where its ELBO misleads."""
        return True

    def result(self, state: State, trace: Sequence[float], converged: bool) -> Any:
        """What the user gets, on the host."""

    def status(self, num_states: int) -> str:
        """For the progress bar."""
        return f"{num_states} states"


class BoundSteps(Engine[DraftT]):
    """The engine of any `Steps`. `data` is what their `init` sees, and `batches` what their `local_step` sees."""

    def __init__(self, key: Array, steps: Any, data: Any, batches: Sequence[Batch]) -> None:
        self.key = key
        self.steps = steps
        self.data = data
        self.batches = batches

    def start(self, restart: int) -> State:
        parameters, guess = self.steps.init(jax.random.fold_in(self.key, restart), self.data)
        return begin(self.steps.global_step, parameters, guess, len(self.batches))

    def lap(self, state: State, clock: int = 0) -> State:
        return lap(self.steps.local_step, self.steps.global_step, state, self.batches)

    def num_states(self, state: State) -> int:
        return self.steps.num_states(state.parameters) if isinstance(self.steps, EditableSteps) else 0

    def draft(self, state: State, names: np.ndarray) -> DraftT:
        return self.steps.draft(state.parameters, to_host(state.total), names)

    def trial(self, state: State, draft: DraftT) -> State:
        parameters, guess = self.steps.guess(state.parameters, draft)
        return begin(self.steps.global_step, parameters, guess, len(self.batches))

    def result(self, state: State, trace: Sequence[float], converged: bool) -> Any:
        return Result(to_host(state.parameters), np.array(trace), converged)

    def status(self, num_states: int) -> str:
        return f"{num_states} states" if num_states else type(self.steps).__name__
