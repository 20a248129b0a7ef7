"""Where a degree-corrected fit starts: groups of high modularity, merged for as long as the evidence allows.

The groups come from local moves and aggregation (Blondel, Guillaume, Lambiotte and Lefebvre, 2008), with a batch of
nodes moving at once. That costs about the links, however many groups there are. It runs on the host.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdpvi.data._internal import ranges
from hdpvi.mmsb._network import Network
from hdpvi.mmsb._partition import Partition, evidence, indicator, merge_gains

NUM_BATCHES = 8  # Nodes of one batch do not see one another's moves.
MOST_PASSES = 8  # at each level
FEW_MOVED = 0.02  # the share of the nodes below which a level has settled
TIE = 1e-6  # of a node's degree: the noise that breaks ties, and half of what staying put is worth
DENSE_CELLS = 2**15  # A batch's ties to every group are a dense array, if it has no more cells than this.
MOST_GROUPS = 2000  # whose every pair is scored. The smallest of any more are pooled.
LABEL_WEIGHT = 0.75  # Hard labels overpay for the nodes that could go either way, which the laps will leave uncertain.
STALE = 0.95  # All gains are found again once the number of groups has fallen to this share.


class Rows(NamedTuple):
    """Some rows of a compressed sparse matrix. SciPy's own checks would cost more than a small graph's moves."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray


def first_labels(network: Network, rng: np.random.Generator, resolution: float, fewest: int, most: int) -> np.ndarray:
    """(N,) labels from 0, of at most `most` communities, and at least `fewest` if the groups are that many."""
    labels = pooled(network, modular_groups(network.counts, rng, resolution), max(MOST_GROUPS, most))
    return best_merged(network, labels, fewest, most)


def pooled(network: Network, labels: np.ndarray, most: int) -> np.ndarray:
    """Labels from the group with most links. The smallest of over `most` are pooled. Any with none join the first."""
    volumes = np.bincount(labels, network.degrees)
    ranks = np.argsort(np.argsort(-volumes, kind="stable"))
    size = int(np.clip(np.count_nonzero(volumes), 1, most))
    return np.where(volumes > 0, np.minimum(ranks, size - 1), 0)[labels]


def best_merged(network: Network, labels: np.ndarray, fewest: int, most: int) -> np.ndarray:
    """The labels after the merges that give most evidence, and leave from `fewest` to `most` communities."""
    best_homes = None
    best_evidence = -np.inf
    for homes, size, score in _merges(Partition.of(network, labels, labels.max() + 1)):
        if size <= most and score >= best_evidence:
            best_homes, best_evidence = homes, score
        if size <= fewest:
            break
    assert best_homes is not None
    return best_homes[labels]


def modular_groups(counts: sparse.csr_array, rng: np.random.Generator, resolution: float) -> np.ndarray:
    """(N,) labels that raise the sum, over pairs in one group, of x_ij - resolution d_i d_j / sum of d."""
    degrees = counts.sum(1)
    labels = np.arange(len(degrees))
    level = counts
    volumes = degrees
    while level.nnz:
        groups = _move_nodes(level, volumes, np.arange(len(volumes)), rng, resolution)
        if groups.max() + 1 == len(volumes):
            break
        labels = groups[labels]
        members = indicator(groups, groups.max() + 1)
        level = (members.T.tocsr() @ level) @ members
        level -= sparse.diags_array(level.diagonal())
        volumes = volumes @ members
    return _move_nodes(counts, degrees, labels, rng, resolution)


def _move_nodes(
    counts: sparse.csr_array, degrees: np.ndarray, labels: np.ndarray, rng: np.random.Generator, resolution: float
) -> np.ndarray:
    """Move each node to the best of its neighbours' groups, again and again. Returns labels without gaps."""
    size = len(labels)
    labels = labels.copy()
    linked = rng.permutation(np.flatnonzero(np.diff(counts.indptr)))
    batches = [np.sort(nodes) for nodes in np.array_split(linked, NUM_BATCHES) if len(nodes)]
    rows = [_rows_of(counts, nodes) for nodes in batches]
    total = degrees.sum()
    for _ in range(MOST_PASSES):
        before = labels.copy()
        for nodes, links in zip(batches, rows, strict=True):
            move = _move_densely if len(nodes) * size <= DENSE_CELLS else _move_sparsely
            move(links, nodes, labels, degrees, resolution / total, rng)
        if np.count_nonzero(labels != before) <= FEW_MOVED * len(linked):
            break
    return np.unique(labels, return_inverse=True)[1]


def _rows_of(counts: sparse.csr_array, nodes: np.ndarray) -> Rows:
    lengths = counts.indptr[nodes + 1] - counts.indptr[nodes]
    entries = ranges(counts.indptr[nodes], lengths)
    return Rows(counts.data[entries], counts.indices[entries], np.append(0, lengths.cumsum()).astype(lengths.dtype))


def _move_sparsely(
    links: Rows,
    nodes: np.ndarray,
    labels: np.ndarray,
    degrees: np.ndarray,
    cost: float,
    rng: np.random.Generator,
) -> None:
    """Change the `labels` of a batch of nodes. A pair in one group costs `cost` times the product of its degrees."""
    members = indicator(labels, len(labels))
    stay = sparse.csr_array(
        (2 * TIE * degrees[nodes], labels[nodes], np.arange(len(nodes) + 1)), (len(nodes), len(labels))
    )
    ties = (sparse.csr_array(tuple(links), stay.shape) @ members + stay).tocsr()  # (nodes, groups)
    lengths = np.diff(ties.indptr)
    node = np.repeat(nodes, lengths)
    degree = degrees[node]
    others = np.bincount(labels, degrees, len(labels))[ties.indices] - degree * (ties.indices == labels[node])
    gains = ties.data + degree * (TIE * rng.random(len(node)) - cost * others)
    best = gains == np.repeat(np.maximum.reduceat(gains, ties.indptr[:-1]), lengths)
    labels[node[best]] = ties.indices[best]


def _move_densely(
    links: Rows,
    nodes: np.ndarray,
    labels: np.ndarray,
    degrees: np.ndarray,
    cost: float,
    rng: np.random.Generator,
) -> None:
    """The same move for a small graph, where making sparse matrices would take most of the time."""
    size = len(labels)
    starts = np.arange(len(nodes)) * size
    places = np.repeat(starts, np.diff(links.indptr)) + labels[links.indices]
    ties = np.bincount(places, links.data, len(nodes) * size)
    ties[starts + labels[nodes]] += degrees[nodes] * (2 * TIE + cost * degrees[nodes])
    ties = ties.reshape(-1, size)
    gains = ties + np.outer(degrees[nodes], TIE * rng.random(size) - cost * np.bincount(labels, degrees, size))
    labels[nodes] = np.where(ties > 0, gains, -np.inf).argmax(1)


def _merges(groups: Partition) -> Iterator[tuple[np.ndarray, int, float]]:
    """Merge the best pair until one is left. Yields each group's community, their number and their evidence."""
    blocks = groups.blocks.copy()
    sizes = groups.sizes.copy()
    homes = np.arange(len(sizes))
    gains = groups.merge_gains()
    scored = len(sizes)  # the number of groups when all gains were last found
    for size in range(len(sizes), 0, -1):
        # The first `size` rows are the communities that are left.
        current = Partition(blocks[:, :size, :size], sizes[:size], groups.totals)
        yield homes.copy(), size, evidence(current.within, current.sizes, current.totals, LABEL_WEIGHT)
        if size == 1:
            return
        if size <= STALE * scored:
            gains = current.merge_gains()
            scored = size
        keep, drop = sorted(divmod(int(gains[:size, :size].argmax()), size))
        last = size - 1

        inside = blocks[:, keep, keep] + blocks[:, drop, drop] + blocks[:, keep, drop]
        blocks[:, keep] += blocks[:, drop]
        blocks[:, :, keep] = blocks[:, keep]
        blocks[:, keep, keep] = inside
        sizes[keep] += sizes[drop]
        homes[homes == drop] = keep

        for table in (*blocks, gains):  # The last community fills the gap.
            table[drop] = table[last]
            table[:, drop] = table[:, last]
        sizes[drop] = sizes[last]
        homes[homes == last] = drop

        rest = Partition(blocks[:, :last, :last], sizes[:last], groups.totals)
        row = merge_gains(inside[:, None], rest.within, rest.blocks[:, keep], sizes[keep], rest.sizes, rest)
        row[keep] = -np.inf
        gains[keep, :last] = gains[:last, keep] = row
