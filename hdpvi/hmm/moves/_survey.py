"""A bounded sample of each state's rows, from which births and deletions are proposed.

The host sees each row's most probable state, and chooses row numbers. The rows themselves stay on their device.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from hdpvi._foundation.devices import sharding, tuning
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi.emissions._internal import Observations
from hdpvi.hmm._draft import Draft
from hdpvi.memoized import Round

MAX_SURVEYED_ROWS = 1_000_000  # Of more, only some of the batches are looked at.
WINDOW = 32  # consecutive rows of a state that are sampled together
SHORT = 1024  # rows in a sample: enough to fit two halves with up to about a hundred features
LONG = 4096  # Halves with more would learn a short sample by heart.
MANY_FEATURES = range(129, 2049)  # that call for long samples; beyond these, one would take too much memory
MANY_ROWS = 24 * SHORT  # Beyond these, most samples are full, so a tile has fewer of them.
FEW_STATES_FEATURES = 512  # Beyond these, an empty place in a tile costs more than another call.


class Sample(NamedTuple):
    """n rows of one state in time order, as runs of consecutive steps."""

    state: int  # its place in the draft
    rows: np.ndarray  # among the survey's observations
    observed: np.ndarray
    starts: np.ndarray  # true at the first row of a run
    before: np.ndarray  # at a run's first row: the row of the counts that it came from, or -1 if the run was cut
    after: np.ndarray  # at a run's last row: the state that it leaves for, or -1
    surprise: np.ndarray  # how badly each row was predicted

    @property
    def num_windows(self) -> int:
        return math.ceil(len(self.rows) / WINDOW)


@dataclass(frozen=True)
class Tile:
    """Samples packed into W windows, for one call of a program of fixed shape. Each sample begins a window."""

    samples: list[Sample]
    num_slots: int  # S, the most samples
    num_windows: int

    @property
    def owners(self) -> np.ndarray:
        """(W,) the slot of each window's sample, and zero in the padding."""
        owners = np.repeat(np.arange(len(self.samples), dtype=np.int32), [s.num_windows for s in self.samples])
        return np.pad(owners, (0, self.num_windows - len(owners)))

    @property
    def offsets(self) -> np.ndarray:
        """Where each sample begins, among all the tile's rows."""
        return WINDOW * np.cumsum([0, *(sample.num_windows for sample in self.samples[:-1])])

    def pack(self, per_sample: Sequence[np.ndarray], fill: int) -> np.ndarray:
        """An (n, ...) array for each sample, as one of (W, WINDOW, ...)."""
        packed = np.full((self.num_windows * WINDOW, *per_sample[0].shape[1:]), fill, per_sample[0].dtype)
        for offset, values in zip(self.offsets, per_sample, strict=True):
            packed[offset : offset + len(values)] = values
        return packed.reshape(self.num_windows, WINDOW, *packed.shape[1:])


@dataclass(frozen=True)
class Survey:
    """The rows of some batches. Every array but `observations` is on the host, with an entry for each modelled row."""

    observations: Observations
    rng: np.random.Generator
    rows: np.ndarray  # its number among the observations
    position: np.ndarray
    observed: np.ndarray
    labels: np.ndarray
    surprise: np.ndarray
    members: dict[int, np.ndarray]  # the entries of each state that is the most probable one somewhere
    usual_length: int
    tile_shape: tuple[int, int]  # slots, windows

    def sample(self, state: int, length: int | None = None) -> Sample:
        """All the state's rows, or windows of them at random, among which is its worst predicted."""
        own = self.members[state]
        length = length or self.usual_length
        if len(own) > length:
            windows = own[len(own) % WINDOW :].reshape(-1, WINDOW)
            priority = self.rng.random(len(windows))
            priority[self.surprise[windows].sum(1).argmax()] = -1
            own = windows[np.sort(np.argsort(priority)[: length // WINDOW])].ravel()
        following = (own + 1) % len(self.labels)
        first = self.position[own] == 0
        source = np.where(first, 0, self.labels[own - 1] + 1)
        target = np.where(self.position[following] > 0, self.labels[following], -1)
        return Sample(
            state=state,
            rows=self.rows[own],
            observed=self.observed[own],
            starts=first | (own != np.roll(own, 1) + 1),
            before=np.where(source == state + 1, -1, source),
            after=np.where(target == state, -1, target),
            surprise=self.surprise[own],
        )

    def gathered(self, sample: Sample, length: int) -> Observations:
        """The sample's rows on the device, padded to `length` with unobserved ones."""
        return _gather(self.observations, np.pad(sample.rows, (0, length - len(sample.rows)), constant_values=-1))

    def tiles(self, samples: Sequence[Sample]) -> Iterator[tuple[Tile, Observations]]:
        """Each with its (W, WINDOW) rows, on the device. Those of the padding are unobserved."""
        slots, windows = self.tile_shape
        groups: list[list[Sample]] = []
        for sample in sorted(samples, key=lambda sample: -sample.num_windows):
            roomy = (g for g in groups if len(g) < slots and sum(s.num_windows for s in [*g, sample]) <= windows)
            if (group := next(roomy, None)) is None:
                groups.append(group := [])
            group.append(sample)
        for group in groups:
            tile = Tile(group, slots, windows)
            yield tile, _gather(self.observations, tile.pack([sample.rows for sample in group], -1))


def survey(round: Round[Draft]) -> Survey:
    steps = round.steps
    batches = steps.batches
    # How many draws follow depends on the rows, which differ between processes.
    rng = np.random.default_rng(round.rng.integers(2**63))
    wanted = math.ceil(MAX_SURVEYED_ROWS * len(batches) / batches.num_rows)
    shards = []
    for index in np.sort(rng.permutation(len(batches))[:wanted]):
        batch = batches[index]
        _, details = steps.inspect(round.state.parameters, batch)
        observations = steps.unshifted(round.state.parameters, batch)
        shards += sharding.local_shards((observations, batch.rows, details.labels, details.log_scales))

    columns = []
    small = jax.device_get([(own.position, own.observed, *rest) for own, *rest in shards])
    for position, observed, lanes, labels, log_scales in small:
        surprise = np.zeros(len(labels), np.float32)
        surprise[lanes[lanes >= 0]] = -log_scales[lanes >= 0]
        columns.append((position, observed, labels, surprise))
    position, observed, labels, surprise = map(np.concatenate, zip(*columns, strict=True))
    rows = np.flatnonzero(labels >= 0).astype(np.int32)
    labels = labels[rows]
    order = np.argsort(labels.astype(np.min_scalar_type(len(round.draft.names))), kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return Survey(
        observations=_joined([shard[0] for shard in shards]),
        rng=rng,
        rows=rows,
        position=position[rows],
        observed=observed[rows],
        labels=labels,
        surprise=surprise[rows],
        members={int(labels[group[0]]): group for group in groups if len(group)},
        usual_length=SHORT if batches.num_rows > LONG else SHORT // 2,
        tile_shape=tile_shape(batches.num_rows, round.draft.emissions.shape[2]),
    )


def needs_long_samples(num_rows: int, num_features: int) -> bool:
    return num_rows > LONG and num_features in MANY_FEATURES


def tile_shape(num_rows: int, num_features: int) -> tuple[int, int]:
    """Slots and windows: the same for a whole fit, so that it compiles one program."""
    backend = tuning.current()
    fewer = 1 if num_features <= FEW_STATES_FEATURES else 4
    longest = LONG if needs_long_samples(num_rows, num_features) else SHORT
    slots, windows = backend.birth_states, backend.birth_windows
    if num_rows > MANY_ROWS:
        windows *= 2
        slots = windows * WINDOW // SHORT
    return slots // fewer, max(windows // fewer if num_rows > LONG else 0, longest // WINDOW)


def _joined(parts: list[Observations]) -> Observations:
    if len(parts) == 1:
        return parts[0]
    return _concatenate(jax.device_put(parts, jax.local_devices()[0]))


@driver_jit()
def _concatenate(parts: list[Observations]) -> Observations:
    return jax.tree.map(lambda *x: jnp.concatenate(x), *parts)


@driver_jit()
def _gather(observations: Observations, rows: chex.Array) -> Observations:
    own = jax.tree.map(lambda x: x[jnp.maximum(rows, 0)], observations)
    known = None if own.known is None else jnp.where(rows >= 0, own.known, -1)
    return own._replace(observed=own.observed & (rows >= 0), known=known)
