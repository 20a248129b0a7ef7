"""Cut sequences into batches of similar size that share compiled code."""

import math

import numpy as np

from hdpvi.data._packing import balance, ranges
from hdpvi.data._sequences import Sequences, end_to_end

LEAST_STEPS = 16
FEW_ROWS = 2**14  # Up to here, twice the rows cost far less than compiling does.
BUCKETS_PER_OCTAVE = 4  # beyond that
MOST_BUCKETED_ROWS = 2**21  # Beyond these, the padded copy costs more than compiling does.


def take(data: Sequences, indices: np.ndarray) -> Sequences:
    """Some of the sequences."""
    if not len(indices):
        nothing = np.zeros(0, np.int32)
        return Sequences(data.values[:0], nothing, nothing, nothing, nothing.reshape(0, 0), 0)
    lengths = np.asarray(data.lengths, np.int64)
    return take_rows(data, (np.cumsum(lengths) - lengths)[indices], lengths[indices])


def take_rows(data: Sequences, first: np.ndarray, lengths: np.ndarray) -> Sequences:
    """Runs of rows as sequences of their own."""
    return end_to_end(np.asarray(data.values)[ranges(first, lengths)], lengths)


def split(data: Sequences, num_batches: int) -> list[Sequences]:
    """Batches of about equal total length, at most one per sequence."""
    if min(num_batches, len(data)) == 1:
        return [data]
    group = balance(np.asarray(data.lengths), min(num_batches, len(data)))
    return [take(data, np.flatnonzero(group == index)) for index in range(group.max() + 1)]


def shards(data: Sequences, count: int) -> list[Sequences]:
    """Consecutive runs of sequences of about equal total length; some may be empty."""
    if count == 1:
        return [data]
    group = (count * (np.cumsum(data.lengths) - data.lengths / 2) // max(data.lengths.sum(), 1)).astype(int)
    return [take(data, np.flatnonzero(group == index)) for index in range(count)]


def common_shapes(sizes: np.ndarray) -> np.ndarray:
    """For each batch's (steps, lanes, sequences), the size to pad it to, which similar batches share."""
    kinds, index = np.unique(np.maximum(sizes, 1), axis=0, return_inverse=True)
    padded, left = kinds.copy(), np.ones(len(kinds), bool)
    while left.any():
        longest = kinds[left][-1, :2]
        alike = left & (kinds[:, :2] <= 1.25 * longest).all(1) & (longest <= 1.25 * kinds[:, :2]).all(1)
        padded[alike], left = kinds[alike].max(0), left & ~alike
    return padded[index.ravel()]


def bucket(sizes: np.ndarray) -> np.ndarray:
    """(steps, lanes, sequences) rounded up, so that data of a new size seldom need a new program."""
    steps, lanes, sequences = map(int, sizes)
    if steps * lanes > MOST_BUCKETED_ROWS:
        return sizes
    steps = _rounded_up(max(steps, LEAST_STEPS), 1 if steps * lanes <= FEW_ROWS else BUCKETS_PER_OCTAVE)
    return np.array([steps, _rounded_up(lanes, BUCKETS_PER_OCTAVE), _rounded_up(sequences, 1)])


def _rounded_up(size: int, per_octave: int) -> int:
    unit = max(2 ** (size.bit_length() - 1) // per_octave, 1)
    return unit * math.ceil(size / unit)


def bucketed(data: Sequences) -> Sequences:
    sizes = np.array([*data.lanes.shape, len(data)])
    rounded = bucket(sizes)
    return data if rounded is sizes else pad(data, rounded[:2], rounded[2])


def in_one_lane(data: Sequences) -> Sequences:
    """The sequences end to end in a single lane, so that their shapes depend on their total length alone."""
    return data.replace(_lanes=np.arange(len(data.values), dtype=np.int32)[:, None])


def pad(data: Sequences, shape: np.ndarray, num_sequences: int) -> Sequences:
    """Add missing rows, which no lane holds, until every shape follows from the arguments."""

    def grow(x: np.ndarray, fill: float, *sizes: int) -> np.ndarray:
        target = (*sizes, *x.shape[len(sizes) :])
        return np.pad(x, [(0, new - old) for new, old in zip(target, x.shape, strict=True)], constant_values=fill)

    steps, lanes = shape
    rows = steps * lanes
    return Sequences(
        grow(data.values, np.nan, rows),
        grow(data.lengths, 0, num_sequences),
        grow(data.row_sequence, 0, rows),
        grow(data.row_step, -1, rows),
        grow(data.lanes, -1, steps, lanes),
        int(steps),
        max_missing=data.max_missing,
    )
