"""Pack sequences end to end into lanes of nearly equal length, so that work follows their total length."""

import heapq

import numpy as np

MAX_LANES = 1024
STEP_OVERHEAD = 4  # The fixed cost of one step of a scan, in lanes.


def balance(lengths: np.ndarray, num_groups: int) -> np.ndarray:
    """Assign each sequence a group, longest first to the emptiest group."""
    if (lengths == lengths[0]).all():
        return np.arange(len(lengths)) % num_groups
    groups = np.empty(len(lengths), np.int64)
    loads = [(0, group) for group in range(num_groups)]
    for index in np.argsort(-lengths, kind="stable"):
        load, groups[index] = loads[0]
        heapq.heapreplace(loads, (load + int(lengths[index]), loads[0][1]))
    return groups


def pack(offsets: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """A (steps, lanes) table of row numbers, -1 in the padding, for sequences that begin at rows `offsets`."""
    fewest = min(int(lengths.sum() // lengths.max()), MAX_LANES)
    options = [balance(lengths, count) for count in sorted({fewest, min(fewest + 1, len(lengths))})]
    lane = min(options, key=lambda lane: np.bincount(lane, lengths).max() * (lane.max() + 1 + STEP_OVERHEAD))
    order = np.argsort(lane, kind="stable")
    loads = np.bincount(lane, lengths).astype(np.int64)
    table = np.full((len(loads), loads.max()), -1, np.int32)
    table[np.arange(loads.max()) < loads[:, None]] = ranges(offsets[order], lengths[order])
    return np.ascontiguousarray(table.T)


def ranges(offsets: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of arange(offset, offset + length)."""
    return np.arange(lengths.sum()) + np.repeat(offsets - (np.cumsum(lengths) - lengths), lengths)
