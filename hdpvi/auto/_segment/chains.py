"""The sticky HDP-HMM on points whose noise is white, bound to `hmm`'s engine. Everything here runs in 64-bit mode."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.sparse import csc_array

from hdpvi import hmm, memoized
from hdpvi.auto._segment.settings import Settings
from hdpvi.data import Sequences
from hdpvi.data._internal import Labelled, end_to_end, in_one_lane, pad
from hdpvi.emissions import SharedGaussian
from hdpvi.hmm._internal import Engine, Steps, feed
from hdpvi.markov._internal import for_this_backend

STICKINESS = 5  # blocks that the prior adds to a state's stay, for each departure that it adds
OPENING = 0.5  # counts on every transition of a guess, or the next local step could hardly use a new one
SHORTEST_LANE, LONGEST_LANE = 4096, 65536  # steps; lanes are padded to a few lengths, so new data seldom compile
USUAL_ROOM = 20  # states


class States(NamedTuple):
    """K states of a chain of blocks, in coordinates where a block's noise is the identity."""

    means: np.ndarray  # (K, A)
    counts: np.ndarray  # (K + 1, K) the starts, and then the transitions from each state

    @classmethod
    def of(cls, points: np.ndarray, runs: np.ndarray, labels: np.ndarray, size: int | None = None) -> "States":
        """From the (n,) labels of blocks."""
        size = size or int(labels.max()) + 1
        sources = np.where(np.diff(runs, prepend=-1) == 0, np.roll(labels, 1) + 1, 0)
        cells = sources * size + labels
        return cls(
            group_means(points, labels, size), np.bincount(cells, minlength=(size + 1) * size).reshape(-1, size) * 1.0
        )

    @property
    def sizes(self) -> np.ndarray:
        return self.counts.sum(0)

    def take(self, states: np.ndarray) -> "States":
        return States(self.means[states], self.counts[np.r_[0, states + 1]][:, states])

    def added(self, mean: np.ndarray, size: float) -> "States":
        """With one more state, which has a single visit of this many blocks."""
        counts = np.pad(self.counts, (0, 1))
        counts[-1, -1] = size
        return States(np.vstack([self.means, mean]), counts)

    def guess(self, length: int, width: int) -> hmm.Statistics:
        """Their statistics on a chain of rows, `length` to a block, for features that are padded to this width."""
        size = len(self.means)
        counts = self.counts + OPENING + (length - 1) * self.sizes * np.eye(size + 1, size, -1)
        means = np.pad(self.means, ((0, 0), (0, width - self.means.shape[1]))) / np.sqrt(length)
        return hmm.Statistics(counts, length * self.sizes[:, None] * np.c_[np.ones(size), means])


def group_means(points: np.ndarray, labels: np.ndarray, size: int | None = None) -> np.ndarray:
    shape = size or labels.max() + 1, len(labels)
    members = csc_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)), shape)
    return members @ points / np.maximum(np.bincount(labels, minlength=shape[0]), 1)[:, None]


def model_for(states: States, length: int, width: int, departures: float = 1.0) -> hmm.HDPHMM:
    """The model in which `length` rows count as one block. The prior is worth this many departures from each state."""
    spread = (states.means**2).sum(1).mean() + 1
    family = SharedGaussian(np.zeros(width), length / spread, length)
    return hmm.HDPHMM(family, alpha=departures, kappa=STICKINESS * length * departures, gamma=len(states.means))


def engine_for(model: hmm.HDPHMM, data: Labelled, guess: hmm.Statistics, dtype: type = np.float32) -> Engine:
    """An engine that starts from `guess`, on data that `padded` has prepared."""
    room = USUAL_ROOM if len(guess.emissions) <= USUAL_ROOM else None
    batches = feed(model.family, data, np.dtype(dtype))
    return Engine(jax.random.key(0), Steps(model, batches, lambda _: (guess, None), for_this_backend("auto"), room))


def decoded(points: np.ndarray, runs: np.ndarray, states: States, settings: Settings, laps: int = 0) -> np.ndarray:
    """(n,) the likeliest state of each block, after a global step from `states` and then this many laps."""
    wide = np.pad(points, ((0, 0), (0, settings.num_axes - points.shape[1]))).astype(np.float32)
    data = Labelled(padded(end_to_end(wide, np.bincount(runs))))
    guess = states.guess(1, settings.num_axes)
    engine = engine_for(model_for(states, 1, settings.num_axes), data, guess)
    state = engine.begin(guess)
    for _ in range(laps):
        state = memoized.lap(engine.steps.local_step, engine.steps.global_step, state, engine.batches)
    _, details = engine.steps.inspect(state.parameters, engine.batches[0])
    return np.asarray(details.labels)[: len(points)]


def padded(data: Sequences) -> Sequences:
    """The data with missing rows that no sequence holds, up to one of a few shapes."""
    data = in_one_lane(data) if len(data.values) <= 4 * LONGEST_LANE else data
    steps, lanes = data.lanes.shape
    room = SHORTEST_LANE if lanes == 1 else SHORTEST_LANE // 16
    while room < steps:
        room = 4 * room if room < LONGEST_LANE else room + LONGEST_LANE
    return pad(data, np.array([room, lanes]), len(data))
