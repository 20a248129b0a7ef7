"""A graph as the degree-corrected models see it: counts on unordered pairs, beside what the degrees alone predict.

The exposure of a pair is the count that it would have by chance, among nodes that send and receive as much:

    c_ij = (sent_i received_j + received_i sent_j) / total

An undirected link is half sent and half received by each end, so there c_ij = d_i d_j / (2 total).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hdpvi.data import Graph

LEAST_DISPERSION = 0.1  # of a sparse graph's. A complete graph has none, and would make any trifle certain.


@dataclass(frozen=True)
class Network:
    """On the host, in units of the dispersion.

    Attributes:
        counts: (N, N) symmetric.
        hidden: (N, N) symmetric: the exposure of the pairs that are missing.
        sent, received: (N,) each divided by the square root of the total.
    """

    counts: sparse.csr_array
    hidden: sparse.csr_array
    sent: np.ndarray
    received: np.ndarray

    @classmethod
    def of(cls, graph: Graph, dispersion: float | None = None) -> "Network":
        """With the weights divided by `dispersion`, which by default is estimated."""
        weights = np.ones(len(graph.links)) if graph.weights is None else graph.weights
        unit = weights.max(initial=0) or 1  # so that their squares cannot overflow
        arcs = matrix_of(graph.links, weights / unit / (1 if graph.directed else 2), graph.num_nodes)
        counts = (arcs + arcs.T).tocsr()
        root = np.sqrt(arcs.sum()) or 1
        sent = arcs.sum(1) / root
        received = arcs.sum(0) / root
        scale = _dispersion(counts, sent, received) if dispersion is None else dispersion / unit
        counts.data /= scale
        sent /= np.sqrt(scale)
        received /= np.sqrt(scale)
        sources, targets = np.asarray(graph.missing).T
        hidden = matrix_of(graph.missing, sent[sources] * received[targets], graph.num_nodes)
        return cls(counts, (hidden + hidden.T).tocsr(), sent, received)

    @cached_property
    def degrees(self) -> np.ndarray:
        """(N,) the sum of each node's counts."""
        return self.counts.sum(1)

    @cached_property
    def totals(self) -> np.ndarray:
        """(2,) the exposure and the count of all observed pairs."""
        exposure = self.sent.sum() * self.received.sum() - self.sent @ self.received - self.hidden.sum() / 2
        return np.array([max(exposure, 0), self.degrees.sum() / 2])


def matrix_of(pairs: np.ndarray, values: np.ndarray, num_nodes: int) -> sparse.csr_array:
    return sparse.csr_array((values, tuple(np.asarray(pairs).T)), (num_nodes, num_nodes))


def _dispersion(counts: sparse.csr_array, sent: np.ndarray, received: np.ndarray) -> float:
    """How much more the counts vary than Poisson counts would: sum (x_ij - c_ij)^2 / sum x_ij.

    Dividing by it makes the likelihood a quasi-likelihood, to which the unit of the weights does not matter. Without
    weights it is about one less the density, which is what a Bernoulli variance has over a Poisson one.
    """
    total = counts.sum() / 2
    if not total:
        return 1.0
    own = sent * received
    squares = counts.data @ counts.data / 2
    products = sent @ (counts @ received)
    chance_squares = (sent @ sent) * (received @ received) + own.sum() ** 2 - 2 * own @ own
    fit = total / (sent.sum() * received.sum() - own.sum())  # The exposure lacks the self-loops.
    residual = squares - 2 * fit * products + fit**2 * chance_squares
    return max(residual, LEAST_DISPERSION * squares) / total
