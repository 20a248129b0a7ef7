"""Stochastic inference on buffered subchains (Foti, Xu, Laird and Fox, 2014)."""

from collections.abc import Callable

import jax
import numpy as np

from hdpvi._foundation.checks import count
from hdpvi._foundation.pytrees import static
from hdpvi.data import Sequences
from hdpvi.data._internal import end_to_end, pad, ranges
from hdpvi.hmm._engine import Engine
from hdpvi.hmm._feed import Batch
from hdpvi.memoized import State
from hdpvi.memoized._internal import Resumable, StepSizes, stochastic_lap

PILOT_ROWS, PILOT_LENGTH, PILOT_SURPRISES = 50_000, 256, 32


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
    first = np.flatnonzero(data._step % length == 0)
    return first, np.diff(first, append=len(data.values))


def pilot(rng: np.random.Generator, data: Sequences, surprise: np.ndarray | None = None) -> Sequences:
    """Subchains as sequences of their own, on which the start and the moves find the states.

    They are drawn at random, but include those of the largest (N,) `surprise`. The shape does not depend on them.
    """
    first, lengths = subchains(data, PILOT_LENGTH)
    priority = rng.random(len(first))
    if surprise is not None:
        priority[np.argsort(-np.add.reduceat(surprise, first) / lengths)[:PILOT_SURPRISES]] = -1
    chosen = np.sort(np.argsort(priority)[: int(np.ceil(PILOT_ROWS / lengths.mean()))])
    part = end_to_end(data.values[ranges(first[chosen], lengths[chosen])], lengths[chosen])
    lanes = np.full((lengths.max(), len(chosen)), -1, np.int32)
    lanes[part._step, part._sequence] = np.arange(len(part.values))
    return pad(part.replace(_lanes=lanes), np.array(lanes.shape), len(chosen))


def surprises(engine: Engine, data: Sequences, schedule: Stochastic, state: State) -> np.ndarray:
    """(N,) how badly the state predicts each row."""
    build, (first, lengths) = minibatcher(engine, data, schedule), subchains(data, schedule.subchain_length)
    parts = []
    for group in np.array_split(np.arange(len(first)), -(-len(first) // schedule.batch_size)):
        batch = build(first[group], lengths[group])
        _, details = engine.inspect(state.parameters, batch, with_labels=False)
        parts.append(-np.asarray(details.log_scales).T[batch.counted.T])
    return np.concatenate(parts)


class Descent(Resumable):
    """Stochastic laps, each of which visits every subchain once."""

    FIELDS = ("trace", "steps", "converged")
    rng: np.random.Generator

    def __init__(
        self,
        engine: Engine,
        rng: np.random.Generator,
        data: Sequences,
        schedule: Stochastic,
        state: State,
        threshold: float,
    ) -> None:
        self.engine, self.rng, self.schedule, self.state, self.threshold = engine, rng, schedule, state, threshold
        self.build, self.subchains = minibatcher(engine, data, schedule), subchains(data, schedule.subchain_length)
        self.trace, self.steps, self.converged = list[float](), 0, False

    def lap(self) -> State:
        (first, lengths), schedule = self.subchains, self.schedule
        groups = np.array_split(self.rng.permutation(len(first)), -(-len(first) // schedule.batch_size))
        minibatches = (
            (self.build(first[group], lengths[group]), len(group) / len(first), schedule.step_size(step))
            for step, group in enumerate(groups, self.steps)
        )
        self.state = stochastic_lap(self.engine.local_step, self.engine.global_step, self.state, minibatches)
        self.engine.check_precision(self.state.parameters)
        averaged = self.averaged()
        self.converged = bool(self.trace) and float(averaged.objective) - self.trace[-1] <= self.threshold
        self.trace, self.steps = [*self.trace, float(averaged.objective)], self.steps + len(groups)
        self.mark()
        return averaged

    def averaged(self) -> State:
        """The state that the last lap's summed statistics give. Its objective is an estimate."""
        summed = self.state.memory[0]
        return State(*self.engine.global_step(self.state.parameters, summed), summed, (summed,), ())


def minibatcher(engine: Engine, data: Sequences, schedule: Stochastic) -> Callable[[np.ndarray, np.ndarray], Batch]:
    """A function from subchains to a batch of one fixed shape, with a subchain and its buffers in each lane."""
    observations = jax.tree.map(np.asarray, engine.batches[0].observations)
    buffer = schedule.buffer if data.max_length > schedule.subchain_length else 0
    offsets = np.arange(-buffer, min(schedule.subchain_length, data.max_length) + buffer)[:, None]

    def build(first: np.ndarray, lengths: np.ndarray) -> Batch:
        first, lengths = (np.pad(x, (0, schedule.batch_size - len(x))) for x in (first, lengths))
        step = data._step[first] + offsets
        inside = (step >= 0) & (step < data.lengths[data._sequence[first]])
        rows = np.where(inside, first + offsets, 0)
        table = np.where(inside, np.arange(rows.size, dtype=np.int32).reshape(rows.shape), -1)
        return Batch(jax.tree.map(lambda x: x[rows.ravel()], observations), table, (offsets >= 0) & (offsets < lengths))

    return build
