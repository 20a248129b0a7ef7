"""What `communities` returns."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hdpvi import mmsb, plot
from hdpvi._foundation.printing import counted, table
from hdpvi._foundation.pytrees import Struct, static
from hdpvi.auto._communities.newcomers import memberships_in
from hdpvi.auto._communities.tables import by_community, by_node
from hdpvi.auto._notebook import as_html
from hdpvi.data._internal import as_frame, as_graph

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

    def to_frame(self, *, library: str | None = None) -> Any:
        """A data frame of each `node` by its id, its main `community`, and its `membership` in that.

        `library` is as for `Segmentation.to_frame`.
        """
        return as_frame(by_node(self.node_ids, self.memberships), library)

    def predict(self, graph: Any, *, library: str | None = None) -> Any:
        """`to_frame` for the nodes of another graph, in any form that `communities` takes.

        A fitted node keeps its community, and a new one gets the likeliest given its links. One with no path to a
        fitted node gets -1. Weights are not used.
        """
        graph = as_graph(graph)
        return as_frame(by_node(graph.node_ids, memberships_in(graph, self.result)), library)

    def describe(self, *, library: str | None = None) -> Any:
        """A data frame with a row for each `community`, of the nodes whose main one it is.

        | Columns | Hold |
        |---|---|
        | `nodes`, `share` | how many they are |
        | `mean_degree`, `inside_share` | their links in either direction, and the share of those that stay inside |
        | `membership` | their mean membership in it |
        | `best_linked` | the one with most links |
        | `nearest` | the other community that they have most links with, or -1 |
        """
        return as_frame(self._table(), library)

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

    def _table(self) -> dict[str, Any]:
        return by_community(self.node_ids, self.memberships, self._posterior.links, self._posterior.directed)

    def _heading(self) -> str:
        return f"{self._counted()} among {counted(len(self.labels), 'node')}. {self.description}"

    def _notes(self) -> list[str]:
        lines = []
        for number, other in enumerate(self.alternatives):
            largest = np.bincount(other.labels).max() / len(other.labels)
            lines.append(f"alternatives[{number}]: {other._counted()}, the largest with {largest:.0%} of the nodes.")
        return lines

    def __repr__(self) -> str:
        """A line for each community: what share of its nodes' links stay inside, and its best-linked node."""
        described = self._table()
        kind = "community" if self._posterior.rates is None else "role"
        columns = {
            kind: (described["community"], ""),
            "nodes": (described["nodes"], ","),
            "links inside": (described["inside_share"], ".0%"),
            "membership": (described["membership"], ".0%"),
            "best linked": ([str(node) for node in described["best_linked"]], "s"),
        }
        return "\n".join([self._heading(), table(kind, columns), *self._notes()])

    def _repr_html_(self) -> str:
        return as_html(self._heading(), self._table(), self._notes(), self.plot)

    def _counted(self) -> str:
        size = self.num_communities
        if self._posterior.rates is not None:
            return counted(size, "role")
        return f"{size:,} communit{'y' if size == 1 else 'ies'}"
