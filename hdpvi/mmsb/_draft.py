"""Whole-graph statistics being edited into a proposal, on the host."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

LEAST_USAGE = 1e-3  # A node with less of a deleted community has nothing to hand on.
NOTHING = 1e-6  # is added where a node may have no usage or no neighbour to go by
DENSE = 0.02  # the share of pairs that are linked
HOPEFUL = 3
SPREAD = 0.5  # the chance that a walk goes on; with less, laps lose a node's lesser communities before they count
SPREAD_STEPS = 2


@dataclass(frozen=True)
class Draft:
    """The K communities of a blockmodel, as a move edits them. Each edit returns a new draft.

    Attributes:
        usage: (N, K) how often each node is expected to act in each community. For `DegreeCorrected`, its shares.
        blocks: (2, K, K) the expected non-links and links between communities. `DegreeCorrected` needs none.
        names: (K,) numbers that follow the communities through every move.
        adjacency: (N, N) the graph's links.
    """

    usage: np.ndarray
    blocks: np.ndarray | None
    names: np.ndarray
    adjacency: sparse.csr_array

    @property
    def memberships(self) -> np.ndarray:
        """(N, K) each node's shares."""
        return self.usage / np.maximum(self.usage.sum(1, keepdims=True), np.finfo(self.usage.dtype).tiny)

    @cached_property
    def labels(self) -> np.ndarray:
        """(N,) the place of each node's main community."""
        return self.usage.argmax(1)

    @cached_property
    def sizes(self) -> np.ndarray:
        """(K,) in nodes."""
        return self.memberships.sum(0, dtype=float)

    def take(self, places: np.ndarray) -> "Draft":
        """Some of the communities, in the order given."""
        blocks = None if self.blocks is None else self.blocks[:, places][:, :, places]
        return replace(self, usage=self.usage.take(places, 1), blocks=blocks, names=self.names[places])

    def by_size(self) -> "Draft":
        return self.take(np.argsort(-self.sizes, kind="stable"))

    def merged(self, first: int, second: int) -> "Draft":
        """The community named `first` absorbs the one named `second`."""
        keep = self._place(first)
        drop = self._place(second)
        keep -= keep > drop
        rest = self.take(np.flatnonzero(self.names != second))
        rest.usage[:, keep] += self.usage[:, drop]
        flows = np.delete(np.eye(len(self.names)), drop, axis=1)
        flows[drop, keep] = 1
        return replace(rest, blocks=self._blocks_after(flows))

    def split(self, name: int, new_name: int, leaving: np.ndarray) -> "Draft":
        """The (N,) share `leaving` of each node's part in a community goes to a new one."""
        place = self._place(name)
        moved = (self.usage[:, place] * leaving).astype(self.usage.dtype)
        usage = np.column_stack([self.usage, moved])
        usage[:, place] -= moved
        share = moved.sum() / (self.usage[:, place].sum() + NOTHING)
        flows = np.eye(len(self.names), len(self.names) + 1)
        flows[place, [place, -1]] = 1 - share, share
        return replace(self, usage=usage, blocks=self._blocks_after(flows), names=np.append(self.names, new_name))

    def without(self, name: int) -> "Draft":
        """Each node's share of the community goes to those that its neighbours are in."""
        lost = self.usage[:, self._place(name)]
        rest = self.take(np.flatnonzero(self.names != name))
        nodes = np.flatnonzero(lost > LEAST_USAGE)
        nearby = self.adjacency[nodes].astype(lost.dtype) @ rest.usage + rest.usage[nodes] + NOTHING
        rest.usage[nodes] += lost[nodes, None] * nearby / nearby.sum(1, keepdims=True)
        return rest

    def spread(self) -> "Draft":
        """Each node takes on the communities in which a short random walk from it ends."""
        degrees = self.adjacency.sum(1)
        onward = np.where(degrees > 0, SPREAD, 0)
        step = sparse.diags_array(onward / np.where(degrees > 0, degrees, 1)) @ self.adjacency
        step = step.astype(self.usage.dtype)
        own = self.memberships * (1 - onward[:, None]).astype(self.usage.dtype)
        shares = self.memberships
        for _ in range(SPREAD_STEPS):
            shares = step @ shares
            shares += own
        return replace(self, usage=shares * self.usage.sum(1, keepdims=True))

    def _place(self, name: int) -> int:
        return int(np.flatnonzero(self.names == name)[0])

    def _blocks_after(self, flows: np.ndarray) -> np.ndarray | None:
        """`flows` (K, K') has the share of each community that goes to each new one."""
        return None if self.blocks is None else flows.T @ self.blocks @ flows

    @property
    def _num_hopeful(self) -> int:
        """How many proposals a move of the paper's model may make with no sign of look-alikes.

        A sparse graph gets none: its ELBO would merge distinct communities, since it charges heavily for every small
        membership, and the fit would predict far worse.
        """
        return HOPEFUL if is_dense(self.adjacency) else 0


def is_dense(adjacency: sparse.csr_array) -> bool:
    return adjacency.nnz > DENSE * adjacency.shape[0] ** 2
