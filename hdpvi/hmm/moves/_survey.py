"""A bounded sample of each state's rows, from which births and deletions are proposed."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hdpvi import memoized
from hdpvi._foundation.devices import sharding
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Outliers
from hdpvi.hmm._engine import Engine
from hdpvi.hmm.moves._halves import TILE

MAX_SURVEYED_ROWS = 1_000_000
WINDOW, SHORT, LONG = 32, 1024, 4096  # rows
MANY_FEATURES = range(129, 2049)  # Beyond these, a longer sample would take too much memory.


class Sample(NamedTuple):
    """Rows of one state in time order, as runs of consecutive steps. Each field is padded to the same length."""

    inputs: np.ndarray
    observed: np.ndarray
    present: np.ndarray
    starts: np.ndarray  # the first row of a run
    before: np.ndarray  # at a run's first row: the row of the counts that it came from, or -1 if the run was cut
    after: np.ndarray  # at a run's last row: the state that it leaves for, or -1
    surprise: np.ndarray  # how badly each row was predicted
    outliers: Outliers | None


def survey(
    rng: np.random.Generator, engine: Engine, state: memoized.State, thorough: bool = False
) -> dict[int, Sample]:
    """A sample for each state that is the most probable one somewhere. It includes the state's worst stretch.

    Halves with hundreds of parameters would learn a short sample by heart. So if there are that many, a `thorough`
    survey takes long samples of the largest states.
    """
    parts, wanted = [], -(-MAX_SURVEYED_ROWS * len(engine.batches) // engine.batches.num_rows)
    for index in rng.permutation(len(engine.batches))[:wanted]:
        batch = engine.batches[index]
        for (observations, rows, _), (labels, log_scales) in sharding.local_shards(
            (batch, engine.inspect(state.parameters, batch)[1][:2])
        ):
            surprise = np.zeros(len(labels), np.float32)
            surprise[rows[rows >= 0]] = -log_scales[rows >= 0]
            parts.append(jax.tree.map(lambda x, held=labels >= 0: x[held], (observations, labels, surprise)))
    observations, labels, surprise = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    position = observations.position
    if not len(labels):
        return {}
    source = np.where(position == 0, 0, np.roll(labels, 1) + 1)
    target = np.where(np.roll(position, -1) > 0, np.roll(labels, -1), -1)
    usual = SHORT if engine.batches.num_rows > LONG else SHORT // 2
    longer = thorough and engine.batches.num_rows > LONG and state.total.emissions.shape[1] in MANY_FEATURES
    largest = np.argsort(-np.bincount(labels), kind="stable")[: TILE * longer]

    order = np.argsort(labels.astype(np.int16 if labels.max() < 2**15 else np.int32), kind="stable")
    samples = {}
    for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        label = int(labels[rows[0]])
        length = LONG if label in largest else usual
        if len(rows) > length:
            windows = rows[len(rows) % WINDOW :].reshape(-1, WINDOW)
            priority = rng.random(len(windows))
            priority[surprise[windows].sum(1).argmax()] = -1
            rows = windows[np.sort(np.argsort(priority)[: length // WINDOW])].ravel()
        present, rows = np.arange(length) < len(rows), np.resize(rows, length)
        starts = ~present | (rows != np.roll(rows, 1) + 1) | (position[rows] == 0)
        before = np.where(present & (source[rows] != label + 1), source[rows], -1)
        after = np.where(present & (target[rows] != label), target[rows], -1)
        own = jax.tree.map(lambda x, rows=rows: x[rows], observations)
        samples[label] = Sample(
            own.inputs.astype(float),
            own.observed & present,
            present,
            starts,
            before,
            after,
            surprise[rows],
            own.outliers,
        )
    return samples


def deletion_losses(family: Family, weights: Array, num_states: int, samples: dict[int, Sample]) -> np.ndarray:
    """For each state, the log-likelihood that one of its rows loses on average if the best other state takes it.

    It is -inf for a state with no sample.
    """
    losses = np.full(num_states, -np.inf)
    for label, sample in samples.items():
        values = np.array(_log_likelihoods(family, weights, sample.inputs))[sample.observed, :num_states]
        if sample.outliers is not None:
            values = np.logaddexp(values, sample.outliers.log_density[sample.observed, None])
        own = values[:, label].copy()
        values[:, label] = -np.inf
        losses[label] = (own - values.max(1)).sum() / sample.present.sum()
    return losses


@driver_jit()
def _log_likelihoods(family: Family, weights: Array, inputs: Any) -> Array:
    return family.log_likelihoods(weights, inputs)
