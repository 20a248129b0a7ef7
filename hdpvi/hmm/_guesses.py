"""The statistics that `fit` begins from: those of a start, or of an earlier result."""

import math
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from hdpvi._foundation.devices import sharding
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.devices.precision import call_in_float64, new_views, to_host
from hdpvi.data import Sequences
from hdpvi.data._internal import Labelled, LabelledBatches, bucketed
from hdpvi.emissions import Family, Offset
from hdpvi.emissions._internal import layer, observe
from hdpvi.hmm._bound_steps import Guess
from hdpvi.hmm._decode import elbo, viterbi
from hdpvi.hmm._feed import Feed
from hdpvi.hmm._model import HDPHMM, Posterior, Statistics
from hdpvi.hmm._offsets import OffsetStatistics, first_offsets, offset_of, signatures_of
from hdpvi.hmm._parameters import pooled
from hdpvi.hmm._result import Result
from hdpvi.hmm._room import resized
from hdpvi.hmm._starts import full_block_rows, guess, shared_out, with_known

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

    def guess(self, model: HDPHMM, data: Labelled | LabelledBatches, batches: Feed, key: Array) -> Guess:
        """From the first process's sequences, and of those on disk the first batch. Births find what they lack."""
        rows = new_views(data[0]) if isinstance(data, LabelledBatches) else data
        offsets = None
        if layer(model.family, Offset):
            offsets = _offsets_for(model.family, batches, self.source)
            rows = rows._replace(sequences=_centred(model.family, offsets, rows.sequences))
        statistics, earlier = self._pooled_guess(model, rows._replace(groups=None), batches, key)
        return statistics.replace(counts=shared_out(statistics.counts, batches.num_groups), offsets=offsets), earlier

    def _pooled_guess(self, model: HDPHMM, rows: Labelled, batches: Feed, key: Array) -> Guess:
        def agreed(tree: T) -> T:
            return jax.tree.map(lambda x: sharding.gathered(batches.mesh, x)[0], tree)

        if isinstance(self.source, Result):
            return agreed(_resume(model, new_views(self.source), rows.sequences, self.keep_earlier))
        if self.source == "blocks" and len(rows.sequences.values) >= full_block_rows(self.init_states):
            rows = rows.rearranged(bucketed)
        found = _guess(key, model.family, rows.sequences, self._room(), self.init_states, self.source, batches.dtype)
        if batches.num_known and rows.known is not None:
            statistics = resized(found[0], max(self._room(), batches.num_known))
            found = _with_known(model.family, rows, statistics, found[1], batches.num_known)
        statistics, num_states = agreed(found)
        return resized(statistics, int(num_states)), None

    def _room(self) -> int:
        if self.init_states or not self.moves:
            return self.init_states or self.max_states or ROOM_WITHOUT_MOVES
        # Births place states better than either start does, so leave them a third of the room.
        return math.ceil(2 * min(self.max_states or MOST_FIRST_STATES, MOST_FIRST_STATES) / 3)


def _offsets_for(family: Family, batches: Feed, source: str | Result) -> OffsetStatistics:
    """A table of all the recordings, with their first shifts."""
    parts = [np.asarray(_signatures(family, batch.data))[np.asarray(batch.data.lengths) > 0] for batch in batches]
    earlier = source.posterior.offsets if isinstance(source, Result) and _same(family, source.model.family) else None
    return to_host(_first_offsets(jax.device_put(np.concatenate(parts)), earlier))


def _centred(family: Family, offsets: OffsetStatistics, data: Sequences) -> Sequences:
    """Host sequences less their first shifts."""
    return data._noted(values=np.asarray(_subtracted(family, offsets, data)))


_signatures = driver_jit()(signatures_of)
_first_offsets = driver_jit()(first_offsets)


@driver_jit()
def _subtracted(family: Family, offsets: OffsetStatistics, data: Sequences) -> Array:
    return offset_of(family)._subtracted(data, offsets.like_nearest(signatures_of(family, data)).means).values


@driver_jit()
def _with_known(
    family: Family, data: Labelled, found: Statistics, num_found: Array, num_known: Any
) -> tuple[Statistics, Array]:
    return with_known(family, observe(family, data.sequences, float, data.known), found, num_found, num_known)


def _resume(model: HDPHMM, result: Result, data: Sequences, keep_earlier: bool) -> Guess:
    """A guess at the statistics of `data`, and those of the earlier data if they are to be kept."""
    result = result.replace(posterior=pooled(result.model, result.posterior))
    if not _same(model.family, result.model.family):
        if keep_earlier:
            raise ValueError("keep_earlier needs the earlier fit's emission prior: pass result.model as the model")
        labels = viterbi(result.model, result.posterior, data)[data.row_sequence, data.row_step]
        return to_host(_of_labels(model.family, data, labels, result.num_states)), None
    statistics = Statistics(
        call_in_float64(_counts, result.posterior, result.model), result.posterior.emission_statistics
    )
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
    observations = observe(family, data, float).completed(family)
    return Statistics(observations.label_counts(labels, size), observations.label_statistics(family, labels, size))


@driver_jit("room", "init_states", "start", "dtype")
def _guess(
    key: Array,
    family: Family,
    data: Sequences,
    room: int,
    init_states: int | None,
    start: str,
    dtype: np.dtype,
) -> tuple[Statistics, Array]:
    return guess(key, family, data, observe(family, data, dtype), room, init_states, start)
