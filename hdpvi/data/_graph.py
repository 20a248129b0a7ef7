"""Graphs as sorted lists of pairs."""

from typing import Any

import numpy as np

from hdpvi._foundation.checks import count
from hdpvi._foundation.pytrees import Struct, static
from hdpvi.data._node_ids import NodeIds, as_pairs, names, rows_of


class Graph(Struct):
    """A graph without weights. Build one with `from_edges`, `from_sparse` or `from_networkx`.

    Self-loops are dropped, since the models have none, and a repeated link counts once. A pair that is `missing`
    takes no part in training, even if it is also listed as a link. All other pairs are observed non-links.

    Attributes:
        links: (E, 2) row numbers in order, with both directions of an undirected link.
        missing: (M, 2) the unobserved pairs, likewise.

    >>> Graph.from_edges([("a", "b"), ("b", "a"), ("c", "c")])
    Graph(3 nodes, 1 undirected links, 0 missing pairs)
    """

    links: Any
    missing: Any
    num_nodes: int = static()
    directed: bool = static()
    _ids: NodeIds | None = static(default=None)

    @classmethod
    def from_edges(
        cls, pairs: Any, num_nodes: int | None = None, directed: bool = False, missing: Any = None
    ) -> "Graph":
        """From pairs of node ids, which may be anything hashable.

        The nodes are those that appear in `pairs` or `missing`, in sorted order where they have one. With
        `num_nodes` they are 0 to num_nodes - 1 instead, so that some may have no link.
        """
        pairs, missing = as_pairs("pairs", pairs), as_pairs("missing", [] if missing is None else missing)
        if num_nodes is not None:
            return cls._of(pairs, missing, range(count("num_nodes", num_nodes)), directed)
        parts = [part.ravel() for part in (pairs, missing) if len(part)]
        if not parts:
            raise ValueError("there are no pairs to take the nodes from: give num_nodes")
        kinds = {part.dtype.kind for part in parts}
        if kinds == {"i", "U"}:
            raise ValueError("one of pairs and missing names nodes by numbers and the other by strings")
        if kinds in ({"i"}, {"u"}, {"U"}, {"f"}):
            return cls._of(pairs, missing, np.unique(np.concatenate(parts)), directed)
        return cls._of(pairs, missing, list(dict.fromkeys(node for part in parts for node in part.tolist())), directed)

    @classmethod
    def from_sparse(cls, matrix: Any, directed: bool | None = None, missing: Any = None) -> "Graph":
        """From a square SciPy matrix whose non-zero entries are links. By default it is directed unless symmetric."""
        from scipy import sparse

        matrix = sparse.coo_array(matrix)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"an adjacency matrix must be square, got shape {matrix.shape}")
        if (bad := ~(np.isfinite(matrix.data) & (matrix.data >= 0))).any():
            entry = f"({matrix.row[bad][0]}, {matrix.col[bad][0]}) is {matrix.data[bad][0]}"
            raise ValueError(f"entry {entry}: links are positive entries, and unobserved pairs go in `missing`")
        linked = matrix.tocsr() != 0
        directed = bool((linked != linked.T).nnz) if directed is None else directed
        return cls.from_edges(np.column_stack(linked.nonzero()), matrix.shape[0], directed, missing)

    @classmethod
    def from_networkx(cls, graph: Any, missing: Any = None) -> "Graph":
        """From a NetworkX graph, in its order of nodes."""
        return cls._of(list(graph.edges()), [] if missing is None else missing, list(graph), graph.is_directed())

    @classmethod
    def _of(cls, pairs: Any, missing: Any, nodes: Any, directed: bool) -> "Graph":
        size = count("the number of nodes", len(nodes))
        ids = None if isinstance(nodes, range) else NodeIds.of(nodes)
        return cls._of_rows(
            rows_of("pairs", pairs, ids, size), rows_of("missing", missing, ids, size), size, directed, ids
        )

    @classmethod
    def _of_rows(
        cls, links: np.ndarray, missing: np.ndarray, size: int, directed: bool, ids: NodeIds | None
    ) -> "Graph":
        def codes(pairs: np.ndarray) -> np.ndarray:
            pairs = pairs[pairs[:, 0] != pairs[:, 1]].astype(np.int64)
            return np.unique((pairs if directed else np.vstack([pairs, pairs[:, ::-1]])) @ [size, 1])

        hidden = codes(missing)
        parts = np.setdiff1d(codes(links), hidden, assume_unique=True), hidden
        links, missing = (np.column_stack(np.divmod(part, size)).astype(np.int32) for part in parts)
        return cls(links, missing, size, bool(directed), ids)

    @property
    def node_ids(self) -> np.ndarray:
        """The nodes' ids as they were given, in the order of the rows of every result."""
        return names(self._ids, self.num_nodes)

    @property
    def num_links(self) -> int:
        return len(self.links) // (1 if self.directed else 2)

    def __repr__(self) -> str:
        kind, missing = ("directed", len(self.missing)) if self.directed else ("undirected", len(self.missing) // 2)
        return f"Graph({self.num_nodes} nodes, {self.num_links} {kind} links, {missing} missing pairs)"

    def largest_component(self) -> "Graph":
        """The largest set of nodes that links join, whatever their direction."""
        from scipy import sparse

        matrix = sparse.coo_array((np.ones(len(self.links)), np.asarray(self.links).T), (self.num_nodes,) * 2)
        labels = sparse.csgraph.connected_components(matrix, directed=False)[1]
        keep = labels == np.bincount(labels).argmax()
        links, missing = ((np.cumsum(keep) - 1)[part[keep[part].all(1)]] for part in (self.links, self.missing))
        return self._of_rows(links, missing, int(keep.sum()), self.directed, NodeIds.of(self.node_ids[keep]))

    def hold_out(self, fraction: float = 0.1, seed: int = 0) -> tuple["Graph", np.ndarray, np.ndarray]:
        """Hide a random `fraction` of the links and as many non-links.

        Returns the training graph, the (n, 2) ids of the hidden pairs, and which of them are links.
        """
        rng, size = np.random.default_rng(seed), self.num_nodes
        wanted = round(fraction * self.num_links) if 0 < fraction < 1 else 0
        if not wanted:
            raise ValueError(
                f"fraction must lie between 0 and 1 and hide at least one of {self.num_links} links, got {fraction}"
            )
        taken = np.vstack([self.links, self.missing]).astype(np.int64) @ [size, 1]
        if size * (size - 1) - len(taken) < wanted * (1 if self.directed else 2):
            raise ValueError(f"the graph has fewer than {wanted} non-links to hide")
        found = np.zeros(0, np.int64)
        while len(found) < wanted:
            pairs = rng.integers(size, size=(2 * wanted + 1000, 2))
            pairs = pairs[pairs[:, 0] != pairs[:, 1] if self.directed else pairs[:, 0] < pairs[:, 1]]
            found = np.union1d(found, np.setdiff1d(pairs @ [size, 1], taken))
        links = self.links if self.directed else self.links[self.links[:, 0] < self.links[:, 1]]
        non_links = np.column_stack(np.divmod(rng.choice(found, wanted, replace=False), size))
        hidden = np.vstack([rng.choice(links, wanted, replace=False), non_links])
        training = self._of_rows(self.links, np.vstack([self.missing, hidden]), size, self.directed, self._ids)
        return training, self.node_ids[hidden], np.arange(2 * wanted) < wanted


def as_graph(graph: Any) -> Graph:
    """A `Graph` from any of the three forms that it can be built from."""
    if isinstance(graph, Graph):
        return graph
    if hasattr(graph, "is_directed"):
        return Graph.from_networkx(graph)
    return Graph.from_sparse(graph) if hasattr(graph, "tocoo") else Graph.from_edges(graph)
