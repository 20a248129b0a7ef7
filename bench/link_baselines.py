"""Classic scores for link prediction, from the links of a training graph. Pairs are (n, 2) row numbers."""

import numpy as np
from scipy import sparse

from hdpvi import Graph

TOLERANCE = 1e-10
"""The probability left in the walks that PageRank cuts short."""


def adamic_adar(graph: Graph, index_pairs: np.ndarray) -> np.ndarray:
    """The sum of 1 / log(degree) over each pair's common neighbours, whatever the direction of the links."""
    links = _adjacency(graph)
    links = links.maximum(links.T).tocsr()
    first, second = np.transpose(index_pairs)
    return (links[first] * links[second]) @ (1 / np.log(np.maximum(links.sum(axis=1), 2)))


def personalized_pagerank(graph: Graph, index_pairs: np.ndarray, damping: float = 0.85) -> np.ndarray:
    """The time that a walk restarting at one node of each pair spends at the other, summed over both directions.

    A step follows a link with probability `damping`. Otherwise, or if no link leads on, it restarts.
    """
    if not 0 < damping < 1:
        raise ValueError(f"damping must be between 0 and 1, not {damping}")
    links = _adjacency(graph)
    step = (links.T * (damping / np.maximum(links.sum(axis=1), 1))).tocsr()
    starts, ends = np.vstack([index_pairs, np.flip(index_pairs, axis=1)]).T
    sources, columns = np.unique(starts, return_inverse=True)
    scores, width = np.zeros(len(starts)), 32
    for low in range(0, len(sources), width):
        block = sources[low : low + width]
        visits, restart = np.zeros((graph.num_nodes, len(block))), (block, np.arange(len(block)))
        for _ in range(int(np.log(TOLERANCE) / np.log(damping)) + 2):
            visits = step @ visits
            visits[restart] += 1
        here = columns // width == low // width
        scores[here] = (visits / visits.sum(axis=0))[ends[here], columns[here] - low]
    return scores.reshape(2, -1).sum(axis=0)


def _adjacency(graph: Graph) -> sparse.csr_array:
    links = np.asarray(graph.links)
    return sparse.csr_array((np.ones(len(links)), tuple(links.T)), shape=(graph.num_nodes,) * 2)
