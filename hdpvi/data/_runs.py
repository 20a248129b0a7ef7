"""Labels as runs of one state."""

import numpy as np


def runs_of(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The sequence, start, stop and state of each run of equal (B, T) labels, leaving out those below zero.

    >>> np.transpose(runs_of(np.array([[4, 4, 2], [2, -1, -1]]))).tolist()
    [[0, 0, 2, 4], [0, 2, 3, 2], [1, 0, 1, 2]]
    """
    changes = np.diff(labels, axis=1, prepend=-1, append=-1) != 0
    sequences, starts = np.nonzero(changes[:, :-1] & (labels >= 0))
    stops = np.nonzero(changes[:, 1:] & (labels >= 0))[1] + 1
    return sequences, starts, stops, labels[sequences, starts]
