"""The statistics that `fit` begins from: those of a start, or of an earlier result."""

import math
from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from scipy.optimize import linear_sum_assignment

from hdpvi._foundation.devices import sharding
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.devices.precision import fresh, precisely, to_host
from hdpvi.data import Batches, Sequences
from hdpvi.data._internal import bucketed
from hdpvi.emissions import Family
from hdpvi.emissions._internal import observe
from hdpvi.hmm._decode import elbo, viterbi
from hdpvi.hmm._engine import Guess
from hdpvi.hmm._model import HDPHMM, Posterior, Statistics
from hdpvi.hmm._result import Result
from hdpvi.hmm._room import resized
from hdpvi.hmm._starts import full_block_rows, guess

T = TypeVar("T")


MOST_FIRST_STATES = 24  # that a start makes room for, unless told otherwise
ROOM_WITHOUT_MOVES = 20


@dataclass(frozen=True)
class Start:
    """The options of `fit` that say where it begins."""

    key: Array
    source: str | Result
    init_states: int | None
    max_states: int | None
    keep_earlier: bool
    moves: bool

    def guess(
        self, model: HDPHMM, data: Sequences | Batches, dtype: np.dtype, mesh: Mesh | None, restart: int
    ) -> Guess:
        """From the first process's sequences, and of those on disk the first batch. Births find what they lack."""
        data = fresh(data[0]) if isinstance(data, Batches) else data

        def agreed(tree: T) -> T:
            return jax.tree.map(lambda x: sharding.gathered(mesh, x)[0], tree)

        if isinstance(self.source, Result):
            return agreed(_resume(model, fresh(self.source), data, self.keep_earlier))
        num_known = int(sharding.gathered(mesh, data._num_known).max())
        options = self._room(), self.init_states, self.source, dtype
        rows = data.replace(_known=None)
        if self.source == "blocks" and len(data.values) >= full_block_rows(self.init_states):
            rows = bucketed(rows)
        found = resized(*agreed(_guess(self.key, restart, model.family, rows, *options)))
        if not num_known:
            return found, None
        known = jax.device_get(_of_labels(model.family, data, data._known, num_known).emissions)
        sizes = np.bincount(data._known[data._known >= 0], minlength=num_known)
        return _with_known(model.family, *agreed((known, sizes)), found), None

    def _room(self) -> int:
        if self.init_states or not self.moves:
            return self.init_states or self.max_states or ROOM_WITHOUT_MOVES
        # Births place states better than either start does, so leave them a third of the room.
        return math.ceil(2 * min(self.max_states or MOST_FIRST_STATES, MOST_FIRST_STATES) / 3)


def _with_known(family: Family, known: np.ndarray, sizes: np.ndarray, found: Statistics) -> Statistics:
    """The known states, from the (L, F) statistics of their rows, and then the `found` states least like them.

    Each known state takes the place of the found state that it gains most evidence by joining.
    """
    alone = jax.vmap(family.log_evidence)
    joint = np.array([alone(state + found.emissions) for state in known])  # (L, K)
    gains = joint - np.asarray(alone(known))[:, None] - np.asarray(alone(found.emissions))
    _, replaced = linear_sum_assignment(np.nan_to_num(gains), maximize=True)
    rest = np.delete(np.arange(len(found.emissions)), replaced)
    sizes = np.r_[sizes, found.counts.sum(0)[rest]]
    counts = 1 + np.vstack([np.zeros(len(sizes)), np.diag(sizes)])
    return Statistics(counts, np.vstack([known, found.emissions[rest]]))


def _resume(model: HDPHMM, result: Result, data: Sequences, keep_earlier: bool) -> Guess:
    """A guess at the statistics of `data`, and those of the earlier data if they are to be kept."""
    if not _same(model.family, result.model.family):
        if keep_earlier:
            raise ValueError("keep_earlier needs the earlier fit's emission prior: pass result.model as the model")
        labels = viterbi(result.model, result.posterior, data)[data._sequence, data._step]
        return to_host(_of_labels(model.family, data, labels, result.num_states)), None
    statistics = Statistics(precisely(_counts, result.posterior, result.model), result.posterior.emission_statistics)
    if not keep_earlier:
        return statistics, None
    # What the ELBO has beyond these statistics is the entropy and the base measure of the earlier data.
    constant = result.elbo - elbo(result.model, result.posterior, statistics)
    return jax.tree.map(np.zeros_like, statistics), statistics.replace(entropy=constant)


def _same(a: Family, b: Family) -> bool:
    return len({jax.tree.structure(a), jax.tree.structure(b)}) == 1 and jax.tree.all(jax.tree.map(np.array_equal, a, b))


_counts = jax.jit(Posterior._counts)


@jax.jit(static_argnums=3)
def _of_labels(family: Family, data: Sequences, labels: Array, size: int) -> Statistics:
    observations = observe(family, data, float)
    observations = observations.without(observations.strays)
    return Statistics(observations.label_counts(labels, size), observations.label_statistics(family, labels, size))


@driver_jit("room", "init_states", "start", "dtype")
def _guess(
    key: Array,
    restart: int,
    family: Family,
    data: Sequences,
    room: int,
    init_states: int | None,
    start: str,
    dtype: np.dtype,
) -> tuple[Statistics, Array]:
    return guess(jax.random.fold_in(key, restart), family, data, observe(family, data, dtype), room, init_states, start)
