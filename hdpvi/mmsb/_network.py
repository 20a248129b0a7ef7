"""A graph as the degree-corrected models see it: counts on unordered pairs, beside what the degrees alone predict.

The exposure of a pair is the count that it would have by chance, among nodes that send and receive as much:

    c_ij = (sent_i received_j + received_i sent_j) / total

An undirected link is half sent and half received by each end, so there c_ij = d_i d_j / (2 total).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from hdpvi._foundation.checks import is_traced
from hdpvi.data import Graph

LEAST_DISPERSION = 0.1  # of a sparse graph's. A complete graph has none, and would make any trifle certain.


class Arcs(NamedTuple):
    """A graph's links and missing pairs, one direction at a time, in units of the dispersion.

    A pair's count, or its hidden exposure, is the sum over its two directions.
    """

    counts: Any  # (E,) for each row of `Graph.links`
    hidden: Any  # (M,) the exposure of each row of `Graph.missing`
    sent: Any  # (N,) and
    received: Any  # (N,), each divided by the square root of the total

    @classmethod
    def of(cls, graph: Graph, dispersion: Any = None) -> "Arcs":
        """In NumPy, unless the arguments are traced. By default the dispersion is estimated."""
        xp: Any = jnp if is_traced(graph, dispersion) else np
        weights = xp.ones(len(graph.links)) if graph.weights is None else graph.weights
        unit = _or_one(xp.max(weights, initial=0))  # Dividing by it keeps the squares from overflowing.
        counts = weights / unit / (1 if graph.directed else 2)
        size = {"minlength" if xp is np else "length": graph.num_nodes}
        sent, received = (xp.bincount(ends, counts, **size) / xp.sqrt(_or_one(counts.sum())) for ends in graph.links.T)
        scale = _dispersion(xp, graph, counts, sent, received) if dispersion is None else dispersion / unit
        sent, received = sent / xp.sqrt(scale), received / xp.sqrt(scale)
        return cls(counts / scale, sent[graph.missing[:, 0]] * received[graph.missing[:, 1]], sent, received)

    @property
    def totals(self) -> tuple[Any, Any]:
        """The exposure and the count of all observed pairs."""
        exposure = self.sent.sum() * self.received.sum() - (self.sent * self.received).sum() - self.hidden.sum()
        return exposure * (exposure > 0), self.counts.sum()


@dataclass(frozen=True)
class Network:
    """On the host, in units of the dispersion.

    Attributes:
        counts: (N, N) symmetric.
        hidden: (N, N) symmetric: the exposure of the pairs that are missing.
        sent, received: (N,) each divided by the square root of the total.
        totals: (2,) the exposure and the count of all observed pairs.
    """

    counts: sparse.csr_array
    hidden: sparse.csr_array
    sent: np.ndarray
    received: np.ndarray
    totals: np.ndarray

    @classmethod
    def of(cls, graph: Graph, dispersion: float | None = None) -> "Network":
        """With the weights divided by `dispersion`, which by default is estimated."""
        arcs = Arcs.of(graph, dispersion)
        counts = matrix_of(graph.links, arcs.counts, graph.num_nodes)
        hidden = matrix_of(graph.missing, arcs.hidden, graph.num_nodes)
        return cls(
            (counts + counts.T).tocsr(), (hidden + hidden.T).tocsr(), arcs.sent, arcs.received, np.array(arcs.totals)
        )

    @cached_property
    def degrees(self) -> np.ndarray:
        """(N,) the sum of each node's counts."""
        return self.counts.sum(1)

    @cached_property
    def distinct_degrees(self) -> tuple[np.ndarray, np.ndarray]:
        """Each degree, and how many nodes have it."""
        return np.unique(self.degrees, return_counts=True)

    @cached_property
    def upper(self) -> sparse.coo_array:
        """The counts, with each pair once."""
        return sparse.coo_array(sparse.triu(self.counts))

    @cached_property
    def unobserved(self) -> sparse.csr_array:
        """(N, N) the exposure that the sums over all pairs must leave out: of missing pairs and of self-loops."""
        return (self.hidden + sparse.diags_array(2 * self.sent * self.received)).tocsr()

    @cached_property
    def _single_counts(self) -> sparse.csr_array:
        return self.counts.astype(np.float32)

    def neighbours(self, memberships: np.ndarray) -> np.ndarray:
        """(N, K) the sum over j of x_ij memberships_jk, in their dtype."""
        return (self._single_counts if memberships.dtype == np.float32 else self.counts) @ memberships

    def exposures(self, memberships: np.ndarray) -> np.ndarray:
        """(N, K) the same sum of c_ij over the observed pairs, without visiting them."""
        ends = np.array([self.sent, self.received], memberships.dtype)
        sums = ends[::-1].T @ (ends @ memberships)
        sums -= 2 * ends.prod(0)[:, None] * memberships
        if self.hidden.nnz:
            sums -= self.hidden @ memberships
        return sums


def matrix_of(pairs: np.ndarray, values: np.ndarray, num_nodes: int) -> sparse.csr_array:
    return sparse.csr_array((values, tuple(np.asarray(pairs).T)), (num_nodes, num_nodes))


def _dispersion(xp: Any, graph: Graph, counts: Any, sent: Any, received: Any) -> Any:
    """How much more the counts vary than Poisson counts would: sum (x_ij - c_ij)^2 / sum x_ij.

    Dividing by it makes the likelihood a quasi-likelihood, to which the unit of the weights does not matter. Without
    weights it is about one less the density, which is what a Bernoulli variance has over a Poisson one.
    """
    if not len(counts):
        return 1.0
    sources, targets = graph.links.T
    if graph.directed:  # Sorted by pair, the two directions of one are neighbours.
        low, high = xp.minimum(sources, targets), xp.maximum(sources, targets)
        order = xp.lexsort((high, low))
        paired = (xp.diff(low[order]) == 0) & (xp.diff(high[order]) == 0)
        squares = (counts**2).sum() + 2 * (paired * counts[order][1:] * counts[order][:-1]).sum()
    else:
        squares = 2 * (counts**2).sum()
    own = sent * received
    products = (counts * (sent[sources] * received[targets] + received[sources] * sent[targets])).sum()
    chance_squares = (sent**2).sum() * (received**2).sum() + own.sum() ** 2 - 2 * (own**2).sum()
    fit = counts.sum() / _or_one(sent.sum() * received.sum() - own.sum())  # The exposure lacks the self-loops.
    residual = squares - 2 * fit * products + fit**2 * chance_squares
    return _or_one(xp.maximum(residual, LEAST_DISPERSION * squares)) / _or_one(counts.sum())


def _or_one(x: Any) -> Any:
    return x + (x == 0)
