"""Cut sequences into batches of similar size that share compiled code."""

import numpy as np

from hdpvi.data._packing import balance, ranges
from hdpvi.data._sequences import Sequences, end_to_end


def take(data: Sequences, indices: np.ndarray) -> Sequences:
    """Some of the sequences."""
    lengths = np.asarray(data.lengths, np.int64)
    rows = ranges((np.cumsum(lengths) - lengths)[indices], lengths[indices])
    return end_to_end(np.asarray(data.values)[rows], lengths[indices])


def split(data: Sequences, num_batches: int) -> list[Sequences]:
    """At most one batch per sequence. Batches of similar shape are padded to the same one."""
    if min(num_batches, len(data)) == 1:
        return [data]
    group = balance(np.asarray(data.lengths), min(num_batches, len(data)))
    parts = [take(data, np.flatnonzero(group == index)) for index in range(group.max() + 1)]
    shapes = np.array([part._lanes.shape for part in parts])
    most = max(map(len, parts))
    similar = (shapes[:, None] <= 1.3 * shapes).all(2) & (shapes <= 1.3 * shapes[:, None]).all(2)
    return [pad(part, shapes[alike].max(0), most) for part, alike in zip(parts, similar, strict=True)]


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
        grow(data._sequence, 0, rows),
        grow(data._step, -1, rows),
        grow(data._lanes, -1, steps, lanes),
        int(steps),
    )
