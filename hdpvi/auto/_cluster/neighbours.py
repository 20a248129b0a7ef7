"""The graph that links each row of a sample to its nearest rows. It shows which clusters touch."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hdpvi._foundation.numerics.groups import compact
from hdpvi.auto._cluster.settings import SETTINGS

MOST_TREE_COLUMNS = 6  # With more, measuring every distance is quicker than a tree.
BLOCK_ROWS = 256


class Neighbours(NamedTuple):
    nearest: np.ndarray  # (n, k) the nearest first
    weights: np.ndarray  # (n, k) of those links

    @classmethod
    def of(cls, rows: np.ndarray, counts: np.ndarray, pieces: np.ndarray) -> "Neighbours":
        """A row has no more links than half the rows of its piece, so that a small cluster need not leak."""
        count = int(np.clip(len(rows) // SETTINGS.rows_per_seed, 1, SETTINGS.num_neighbours))
        most = np.maximum(np.bincount(pieces) // 2, 1)[pieces]
        return cls(_nearest(rows, count), counts[:, None] * (np.arange(count) < most[:, None]))

    def between(self, labels: np.ndarray) -> np.ndarray:
        """(K, K) symmetric: the links between clusters."""
        size = labels.max() + 1
        links = np.bincount((labels[:, None] * size + labels[self.nearest]).ravel(), self.weights.ravel(), size**2)
        return links.reshape(size, size) + links.reshape(size, size).T


def leak(links: np.ndarray) -> float:
    """The share of the (K, K) links that join different clusters, over that share if labels were shuffled."""
    shares = links / links.sum()
    return float((1 - np.trace(shares)) / (1 - (shares.sum(1) ** 2).sum())) if len(links) > 1 else 0.0


def joins(links: np.ndarray, allowed: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Each piece's cluster, and the leak, as the two with most links for their sizes join, again and again.

    Two clusters may join if any pieces of theirs are `allowed` to, by that (K, K) mask.
    """
    clusters = np.arange(len(links))
    while len(links) > 1:
        volumes = links.sum(1)
        affinities = np.triu(allowed * (links + 1e-6) / np.outer(volumes, volumes), 1)
        if not affinities.any():
            return
        kept, gone = divmod(int(affinities.argmax()), len(links))
        links, allowed = (_with_joined(table, kept, gone) for table in (links, allowed))
        clusters = compact(np.where(clusters == gone, kept, clusters))
        yield clusters, leak(links)


def _with_joined(table: np.ndarray, kept: int, gone: int) -> np.ndarray:
    table = table.copy()
    table[kept] += table[gone]
    table[:, kept] += table[:, gone]
    others = np.arange(len(table)) != gone
    return table[others][:, others]


def _nearest(rows: np.ndarray, count: int) -> np.ndarray:
    if rows.shape[1] <= MOST_TREE_COLUMNS:
        return KDTree(rows).query(rows, count + 1)[1][:, 1:]
    halves = (rows**2).sum(1) / 2
    parts = []
    for first in range(0, len(rows), BLOCK_ROWS):
        distances = halves - rows[first : first + BLOCK_ROWS] @ rows.T
        np.fill_diagonal(distances[:, first:], np.inf)
        near = np.argpartition(distances, count - 1, axis=1)[:, :count]
        parts.append(np.take_along_axis(near, np.take_along_axis(distances, near, 1).argsort(1), 1))
    return np.concatenate(parts)
