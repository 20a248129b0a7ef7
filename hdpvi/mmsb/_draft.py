"""Whole-graph statistics being edited into a proposal, on the host."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

LEAST_USAGE = 1e-3  # A node with less of a deleted community has nothing to hand on.
DENSE = 0.02  # the share of pairs that are linked
HOPEFUL = 3


@dataclass(frozen=True)
class Draft:
    """The K communities of a blockmodel, as a move edits them. Each edit returns a new draft.

    Attributes:
        usage: (N, K) how often each node is expected to act in each community.
        blocks: (2, K, K) the expected links and non-links between communities.
        names: (K,) numbers that follow the communities through every move.
        adjacency: (N, N) the graph's links.
    """

    usage: np.ndarray
    blocks: np.ndarray
    names: np.ndarray
    adjacency: sparse.csr_array

    @property
    def memberships(self) -> np.ndarray:
        """(N, K) each node's shares."""
        return self.usage / np.maximum(self.usage.sum(1, keepdims=True), 1e-300)

    @property
    def sizes(self) -> np.ndarray:
        """(K,) in nodes."""
        return self.memberships.sum(0)

    def take(self, places: np.ndarray) -> "Draft":
        """Some of the communities, in the order given."""
        blocks = self.blocks[:, places][:, :, places]
        return replace(self, usage=self.usage[:, places], blocks=blocks, names=self.names[places])

    def by_size(self) -> "Draft":
        return self.take(np.argsort(-self.sizes, kind="stable"))

    def merged(self, first: int, second: int) -> "Draft":
        """The community named `first` absorbs the one named `second`."""
        keep, drop = (int(np.flatnonzero(self.names == name)[0]) for name in (first, second))
        keep -= keep > drop
        rest = self.take(np.flatnonzero(self.names != second))
        rest.usage[:, keep] += self.usage[:, drop]
        joined = np.delete(np.eye(len(self.names)), drop, axis=1)  # (K, K - 1) where each goes
        joined[drop, keep] = 1
        return replace(rest, blocks=joined.T @ self.blocks @ joined)

    def without(self, name: int) -> "Draft":
        """Each node's share of the community goes to those that its neighbours are in."""
        lost = self.usage[:, self.names == name][:, 0]
        rest = self.take(np.flatnonzero(self.names != name))
        nodes = np.flatnonzero(lost > LEAST_USAGE)
        nearby = self.adjacency[nodes] @ rest.usage + rest.usage[nodes] + 1e-6
        rest.usage[nodes] += lost[nodes, None] * nearby / nearby.sum(1, keepdims=True)
        return rest

    @property
    def _num_hopeful(self) -> int:
        """How many proposals a move may make with no evidence for them.

        A sparse graph gets none: its ELBO would merge distinct communities, since it charges heavily for every small
        membership, and the fit would predict far worse.
        """
        return HOPEFUL if self.adjacency.nnz > DENSE * len(self.usage) ** 2 else 0
