"""Stochastic inference on buffered subchains (Foti, Xu, Laird and Fox, 2014)."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from hdpvi._foundation.checks import count
from hdpvi._foundation.pytrees import static
from hdpvi.data import Sequences
from hdpvi.data._internal import Labelled, pad, take_rows
from hdpvi.hmm._draft import Draft
from hdpvi.hmm._engine import Engine
from hdpvi.hmm._feed import Batch
from hdpvi.hmm._result import Result
from hdpvi.memoized import State
from hdpvi.memoized._internal import Engine as BaseEngine
from hdpvi.memoized._internal import Policy, StepSizes, stochastic_lap

PILOT_ROWS = 50_000  # A search of this many takes a few seconds.
PILOT_LENGTH = 256  # rows in each of its subchains
PILOT_SURPRISES = 32  # subchains that are chosen for being badly predicted


class Stochastic(StepSizes):
    """The stochastic schedule of `hmm.fit`. Step t has size (t + delay) ** -forgetting_rate.

    Attributes:
        batch_size: subchains in each step.
        subchain_length: sequences are cut into subchains of at most this many steps.
        buffer: steps on either side of a subchain that inform its states but are not counted. Make it longer
            than the chain's memory given the data: a few steps for distinct states, more where they overlap.
    """

    batch_size: int = static(default=32)
    subchain_length: int = static(default=256)
    buffer: int = static(default=32)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(batch_size=count("batch_size", self.batch_size), buffer=count("buffer", self.buffer, 0))
        self._set(subchain_length=count("subchain_length", self.subchain_length))
        if not self.buffer and self.subchain_length == 1:
            raise ValueError("subchains of one step need a buffer, or they hold no transition")


def subchains(data: Sequences, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row and the length of each subchain."""
    first = np.flatnonzero(data.row_step % length == 0)
    return first, np.diff(first, append=len(data.values))


def pilot(rng: np.random.Generator, labelled: Labelled, surprise: np.ndarray | None = None) -> Labelled:
    """Subchains as sequences of their own, on which the start and the moves find the states.

    They are drawn at random, but include those of the largest (N,) `surprise`. The shape does not depend on them.
    """
    data, known, _ = labelled
    first, lengths = subchains(data, PILOT_LENGTH)
    priority = rng.random(len(first))
    if surprise is not None:
        priority[np.argsort(-np.add.reduceat(surprise, first) / lengths)[:PILOT_SURPRISES]] = -1
    if known is not None:  # Each known state needs a row.
        _, rows = np.unique(known, return_index=True)
        priority[np.searchsorted(first, rows, "right") - 1] = -2
    chosen = np.sort(np.argsort(priority)[: int(np.ceil(PILOT_ROWS / lengths.mean()))])

    def one_to_a_lane(sequences: Sequences) -> Sequences:
        part = take_rows(sequences, first[chosen], lengths[chosen])
        lanes = np.full((lengths.max(), len(chosen)), -1, np.int32)
        lanes[part.row_step, part.row_sequence] = np.arange(len(part.values))
        return pad(part.replace(_lanes=lanes, max_missing=data.max_missing), np.array(lanes.shape), len(chosen))

    return labelled.rearranged(one_to_a_lane)


def surprises(engine: Engine, data: Sequences, schedule: Stochastic, state: State) -> np.ndarray:
    """(N,) how badly the state predicts each row."""
    build, (first, lengths) = minibatcher(engine, data, schedule), subchains(data, schedule.subchain_length)
    parts = []
    for group in np.array_split(np.arange(len(first)), -(-len(first) // schedule.batch_size)):
        batch = build(first[group], lengths[group])
        _, details = engine.steps.inspect(state.parameters, batch, with_labels=False)
        parts.append(-np.asarray(details.log_scales).T[np.asarray(batch.counted).T])
    return np.concatenate(parts)


class StochasticEngine(BaseEngine[Draft]):
    """Laps that each visit every subchain once. A state's objective is that of `averaged`, and is an estimate."""

    policy = Policy(laps_per_round=1, noisy=True)

    def __init__(
        self, engine: Engine, rng: np.random.Generator, data: Sequences, schedule: Stochastic, first: State
    ) -> None:
        self.engine = engine
        self.steps = engine.steps
        self.rng = rng
        self.schedule = schedule
        self.first = first
        self.build = minibatcher(engine, data, schedule)
        self.subchains = subchains(data, schedule.subchain_length)
        self.orders_drawn = 0

    def start(self, restart: int) -> State:
        return self.first

    def lap(self, state: State, clock: int) -> State:
        first, lengths = self.subchains
        while self.orders_drawn <= clock:  # A resumed fit skips those of the laps that it has done.
            order = self.rng.permutation(len(first))
            self.orders_drawn += 1
        groups = np.array_split(order, math.ceil(len(first) / self.schedule.batch_size))
        minibatches = (
            (self.build(first[group], lengths[group]), len(group) / len(first), self.schedule.step_size(step))
            for step, group in enumerate(groups, clock * len(groups))
        )
        state = stochastic_lap(self.steps.local_step, self.steps.global_step, state, minibatches)
        return self.engine.read(state._replace(objective=self.averaged(state).objective, details=(True,)))

    def averaged(self, state: State) -> State:
        """The state that the last lap's summed statistics give."""
        summed = state.memory[0]
        return State(*self.steps.global_step(state.parameters, summed), summed, (summed,), ())

    def num_states(self, state: State) -> int:
        return self.engine.num_states(state)

    def draft(self, state: State, names: np.ndarray) -> Draft:
        return self.engine.draft(self.averaged(state), names)

    def trial(self, state: State, draft: Draft) -> State:
        return self.engine.trial(state, draft)

    def result(self, state: State, trace: Sequence[float], converged: bool) -> Result:
        return self.engine.result(self.averaged(state), trace, converged)


def minibatcher(engine: Engine, data: Sequences, schedule: Stochastic) -> Callable[[np.ndarray, np.ndarray], Batch]:
    """A function from subchains to a batch of one fixed shape, with a subchain and its buffers in each lane."""
    observations = jax.tree.map(np.asarray, engine.batches[0].observations)
    buffer = schedule.buffer if data.max_length > schedule.subchain_length else 0
    offsets = np.arange(-buffer, min(schedule.subchain_length, data.max_length) + buffer)[:, None]

    def build(first: np.ndarray, lengths: np.ndarray) -> Batch:
        first, lengths = (np.pad(x, (0, schedule.batch_size - len(x))) for x in (first, lengths))
        step = data.row_step[first] + offsets
        inside = (step >= 0) & (step < data.lengths[data.row_sequence[first]])
        rows = np.where(inside, first + offsets, 0)
        table = np.where(inside, np.arange(rows.size, dtype=np.int32).reshape(rows.shape), -1)
        return Batch(jax.tree.map(lambda x: x[rows.ravel()], observations), table, (offsets >= 0) & (offsets < lengths))

    return build
