"""What `communities` returns."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hdpvi import mmsb, plot
from hdpvi._foundation.printing import counted, table
from hdpvi._foundation.pytrees import Struct, static

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Communities(Struct, saved_as="auto.Communities"):
    """The K communities of N nodes, the largest first. `hdpvi.save` writes it whole, the links included.

    Attributes:
        result: the fitted blockmodel, for the functions of `mmsb` that read a fit.
        description: what was chosen.
        alternatives: up to three other answers, from fine to coarse: other levels, and roles where those explain the
            links better. Each is a `Communities`.
    """

    result: mmsb.Result
    description: str = static()
    alternatives: tuple[Communities, ...] = dataclasses.field(default=(), kw_only=True)

    @property
    def num_communities(self) -> int:
        return self.result.num_communities

    @property
    def node_ids(self) -> np.ndarray:
        """(N,) the node of each row, as the graph gave it."""
        return self._posterior.node_ids

    @property
    def memberships(self) -> np.ndarray:
        """(N, K) each node's shares if the communities overlap, and otherwise the probability that it is in each."""
        return self._posterior.memberships

    @cached_property
    def labels(self) -> np.ndarray:
        """(N,) each node's main community."""
        return self.memberships.argmax(1)

    def link_probability(self, pairs: Any) -> np.ndarray:
        """(n,) the probability of a link for (n, 2) pairs of node ids. See `mmsb.link_probability`."""
        return mmsb.link_probability(self.result.model, self._posterior, pairs)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the links, with the nodes ordered by community. See `hdpvi.plot.adjacency`."""
        return plot.adjacency(self._posterior.links, self.memberships, ax=ax)

    @property
    def _posterior(self) -> mmsb.DegreeCorrectedPosterior:
        assert isinstance(self.result.posterior, mmsb.DegreeCorrectedPosterior)
        return self.result.posterior

    def __repr__(self) -> str:
        """A line for each community: what share of its nodes' links stay inside, and its best-linked node."""
        size = self.num_communities
        links = self._posterior.links
        ends = self.labels[links]
        nodes = np.bincount(self.labels, minlength=size)
        inside = 2 * np.bincount(ends[ends[:, 0] == ends[:, 1], 0], minlength=size)
        degrees = np.bincount(links.ravel(), minlength=len(self.labels))
        hubs = np.lexsort((-degrees, self.labels)).take(nodes.cumsum() - nodes, mode="clip")
        columns = {
            "nodes": (nodes, ","),
            "links inside": (inside / np.maximum(np.bincount(self.labels, degrees, size), 1), ".0%"),
            "membership": (np.bincount(self.labels, self.memberships.max(1), size) / np.maximum(nodes, 1), ".0%"),
            "best linked": ([str(node) for node in self.node_ids[hubs]], "s"),
        }
        heading = f"{self._counted()} among {counted(len(self.labels), 'node')}."
        lines = [
            f"{heading} {self.description}",
            table("community" if self._posterior.rates is None else "role", columns),
        ]
        for number, other in enumerate(self.alternatives):
            largest = np.bincount(other.labels).max() / len(other.labels)
            lines.append(f"alternatives[{number}]: {other._counted()}, the largest with {largest:.0%} of the nodes.")
        return "\n".join(lines)

    def _counted(self) -> str:
        size = self.num_communities
        if self._posterior.rates is not None:
            return counted(size, "role")
        return f"{size:,} communit{'y' if size == 1 else 'ies'}"
