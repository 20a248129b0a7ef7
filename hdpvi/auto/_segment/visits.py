"""Least-squares cuts of a series of points into visits, and merges of visits into states."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

SHORTEST = 3  # points in a visit: one or two can stand out by straddling a change
LONGEST = 256  # A longer visit is cut in pieces, which merging joins again. This keeps the cost linear.


def cut(points: np.ndarray, runs: np.ndarray, penalty: float) -> np.ndarray:
    """The (V + 1,) edges of the visits that minimise the sum of squares about their means, plus `penalty` each."""
    bounds = np.r_[0, np.flatnonzero(np.diff(runs)) + 1, len(runs)]
    return np.concatenate([[0], *(start + _ends(points[start:stop], penalty) for start, stop in pairwise(bounds))])


def _ends(points: np.ndarray, penalty: float) -> np.ndarray:
    """Dynamic programming over the start of the last visit. A visit explains |its sum|^2 / its length."""
    sums = np.vstack([np.zeros(points.shape[1]), points.cumsum(0)])
    squares = (sums**2).sum(1)
    best, previous = np.r_[0, np.full(len(points), -np.inf)], np.zeros(len(sums), int)
    for end in range(SHORTEST, len(sums)):
        first, last = max(end - LONGEST, 0), end - SHORTEST + 1
        explained = squares[end] + squares[first:last] - 2 * (sums[first:last] @ sums[end])
        totals = best[first:last] + explained / (end - np.arange(first, last))
        choice = totals.argmax()
        best[end], previous[end] = totals[choice] - penalty, first + choice
    ends = [len(points)]
    while previous[ends[-1]]:
        ends.append(previous[ends[-1]])
    return np.array(ends[::-1])


def among(points: np.ndarray, runs: np.ndarray, means: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
    """The length of each visit to states with these `means`, and the sum of squares that it explains."""
    edges = cut(points, runs, penalty)
    centres = np.add.reduceat(points, edges[:-1]) / np.diff(edges)[:, None]
    states = ((means**2).sum(1) - 2 * centres @ means.T).argmin(1)
    changes = np.r_[True, (np.diff(states) != 0) | (np.diff(runs[edges[:-1]]) != 0)]
    lengths = np.diff(edges[:-1][changes], append=len(points))
    return lengths, lengths * (means[states[changes]] ** 2).sum(1)


def merge(
    means: np.ndarray,
    sizes: np.ndarray,
    visits: np.ndarray,
    penalty: Callable[[int], float],
    most: float = np.inf,
    num_known: int = 0,
) -> np.ndarray:
    """Join groups, the closest pair first, and give each its new number, from the largest down.

    Groups a and b are joined if one typical visit to each would not be worth a cut between them,

        |mean_a - mean_b|^2 / (1 / visit_a + 1 / visit_b) <= penalty(the number of groups),

    or while there are more than `most`. How often they occur does not enter, so a longer recording of the same
    things has the same states.

    Args:
        means: (G, A).
        sizes: (G,) their numbers of points.
        visits: (G,) the length of the visit that a point of each lies in, on average.
        num_known: the first this many groups are never joined with one another, and keep their numbers.
    """
    means, sizes, visits = means.astype(float), sizes.astype(float), visits.astype(float)
    group, alive = np.arange(len(sizes)), np.ones(len(sizes), bool)

    def costs_of(a: int) -> np.ndarray:
        costs = ((means - means[a]) ** 2).sum(1) / (1 / visits + 1 / visits[a])
        others = np.arange(len(alive))
        return np.where(alive & (others != a) & (np.maximum(others, a) >= num_known), costs, np.inf)

    costs = np.array([costs_of(a) for a in range(len(sizes))])
    nearest = costs.argmin(1)
    for left in range(len(sizes), max(num_known, 1), -1):
        a = int(costs[np.arange(len(costs)), nearest].argmin())
        b = int(nearest[a])
        if costs[a, b] > penalty(left) and left <= most:
            break
        if b < num_known:
            a, b = b, a
        share = sizes[b] / (sizes[a] + sizes[b])
        means[a] += share * (means[b] - means[a])
        visits[a] += share * (visits[b] - visits[a])
        sizes[a], sizes[b] = sizes[a] + sizes[b], 0
        group[group == b], alive[b] = a, False
        costs[b] = costs[:, b] = np.inf
        costs[a] = costs[:, a] = costs_of(a)
        # A row that only came closer to `a` may stay as it is: that pair is found from row `a`.
        stale = alive & np.isin(nearest, (a, b))
        stale[a] = True
        nearest[stale] = costs[stale].argmin(1)
    sizes[:num_known] = np.inf
    return np.argsort(np.argsort(-sizes, kind="stable"))[group]
