"""When two states that are mixtures merge, which of their components become one."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment

EMPTY = 0.01  # expected rows


def matched_order(
    log_evidence: Callable[[np.ndarray], np.ndarray], size: int, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """(P, F) an order for the entries of `second`, such that adding them to `first` gains the most evidence.

    Components that are alike share a place. The others take the places of empty ones, for as long as there are any.

    Args:
        log_evidence: that of one component's family, for rows of statistics.
        size: the number of components in each of the P pairs of states.
    """
    first, second = (x.reshape(len(x), size, -1) for x in (first, second))
    pairs, own, other = np.nonzero((first[:, :, None, 0] > EMPTY) & (second[:, None, :, 0] > EMPTY))
    parts = first[pairs, own, 1:], second[pairs, other, 1:]
    together, *alone = np.split(log_evidence(np.vstack([np.add(*parts), *parts])), 3)
    gains = np.zeros((len(first), size, size))
    gains[pairs, own, other] = np.nan_to_num(together - sum(alone), posinf=0, neginf=0)
    places = np.arange(second[0].size).reshape(size, -1)
    return np.array([places[linear_sum_assignment(table, maximize=True)[1]].ravel() for table in gains])
