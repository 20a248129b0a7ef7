"""Graphs as sorted lists of pairs."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdpvi._foundation.checks import count
from hdpvi._foundation.pytrees import Struct, static
from hdpvi.data._frames import is_table
from hdpvi.data._link_columns import link_columns
from hdpvi.data._node_ids import NodeIds, as_pairs, names, rows_of


class Graph(Struct):
    """A graph, with or without weights. Build one with `from_edges`, `from_sparse` or `from_networkx`.

    Self-loops are dropped, since the models have none, and a repeated link is one link, with the sum of any
    weights. A pair that is `missing` takes no part in training, even if it is also listed as a link. All other pairs
    are observed non-links.

    Attributes:
        links: (E, 2) row numbers in order, with both directions of an undirected link.
        missing: (M, 2) the unobserved pairs, likewise.
        weights: (E,) the weight or count of each row of `links`; None if they are all the same.

    >>> Graph.from_edges([("a", "b"), ("b", "a"), ("c", "c")])
    Graph(3 nodes, 1 undirected links, 0 missing pairs)
    """

    links: Any
    missing: Any
    num_nodes: int = static()
    directed: bool = static()
    _ids: NodeIds | None = static(default=None)
    weights: np.ndarray | None = None

    @classmethod
    def from_edges(
        cls,
        pairs: Any,
        num_nodes: int | None = None,
        directed: bool = False,
        missing: Any = None,
        weights: ArrayLike | None = None,
    ) -> "Graph":
        """From pairs of node ids, which may be anything hashable.

        The nodes are those that appear in `pairs` or `missing`, in sorted order where they have one. With
        `num_nodes` they are 0 to num_nodes - 1 instead, so that some may have no link. `weights` has a number
        for each pair, none of them negative; ones make a link's weight the number of times that it is listed.

        In a data frame, columns with names such as `source`, `target` and `weight` are found wherever they stand.
        """
        if weights is None and is_table(pairs) and (column := link_columns("pairs", pairs)[1]) is not None:
            weights = usable_weights(column, len(column), "the column of weights")
        pairs = as_pairs("pairs", pairs)
        missing = as_pairs("missing", [] if missing is None else missing)
        weights = None if weights is None else _checked_weights(weights, len(pairs))
        if num_nodes is not None:
            return cls._of(pairs, missing, range(count("num_nodes", num_nodes)), directed, weights)
        parts = [part.ravel() for part in (pairs, missing) if len(part)]
        if not parts:
            raise ValueError("there are no pairs to take the nodes from: give num_nodes")
        kinds = {part.dtype.kind for part in parts}
        if kinds == {"i", "U"}:
            raise ValueError("one of pairs and missing names nodes by numbers and the other by strings")
        if kinds in ({"i"}, {"u"}, {"U"}, {"f"}):
            return cls._of(pairs, missing, np.unique(np.concatenate(parts)), directed, weights)
        nodes = list(dict.fromkeys(node for part in parts for node in part.tolist()))
        return cls._of(pairs, missing, nodes, directed, weights)

    @classmethod
    def from_sparse(cls, matrix: Any, directed: bool | None = None, missing: Any = None) -> "Graph":
        """From a square matrix, sparse or dense, whose non-zero entries are the weights of links.

        By default it is directed unless every link goes both ways.
        """
        from scipy import sparse

        matrix = sparse.coo_array(matrix)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"an adjacency matrix must be square, got shape {matrix.shape}")
        if (bad := ~(np.isfinite(matrix.data) & (matrix.data >= 0))).any():
            entry = f"({matrix.row[bad][0]}, {matrix.col[bad][0]}) is {matrix.data[bad][0]}"
            raise ValueError(f"entry {entry}: links are positive entries, and unobserved pairs go in `missing`")
        entries = matrix.astype(float).tocsr()
        linked = entries != 0
        both_ways = not (linked != linked.T).nnz
        directed = not both_ways if directed is None else directed
        entries = entries.tocoo()
        entries.eliminate_zeros()
        weights = entries.data / 2 if both_ways and not directed else entries.data
        if (weights == weights[:1]).all():
            weights = None
        return cls.from_edges(np.column_stack(entries.coords), matrix.shape[0], directed, missing, weights)

    @classmethod
    def from_networkx(cls, graph: Any, missing: Any = None, weight: str | None = "weight") -> "Graph":
        """From a NetworkX graph, in its order of nodes.

        `weight` names the links' attribute, which is one where it is absent; None ignores it. Parallel links add up.
        Values that cannot be weights are ignored, with a warning.
        """
        pairs = list(graph.edges())
        weights = None
        if weight is not None:
            values = [value for *_, value in graph.edges(data=weight, default=1)]
            weights = usable_weights(values, len(pairs), f"the links' {weight!r}")
        return cls._of(pairs, [] if missing is None else missing, list(graph), graph.is_directed(), weights)

    @classmethod
    def _of(cls, pairs: Any, missing: Any, nodes: Any, directed: bool, weights: np.ndarray | None) -> "Graph":
        size = count("the number of nodes", len(nodes))
        ids = None if isinstance(nodes, range) else NodeIds.of(nodes)
        links = rows_of("pairs", pairs, ids, size)
        return cls._of_rows(links, rows_of("missing", missing, ids, size), size, directed, ids, weights)

    @classmethod
    def _of_rows(
        cls,
        links: np.ndarray,
        missing: np.ndarray,
        size: int,
        directed: bool,
        ids: NodeIds | None,
        weights: np.ndarray | None = None,
    ) -> "Graph":
        hidden, _ = _distinct(missing, None, size, directed)
        codes, weights = _distinct(links, weights, size, directed)
        observed = ~np.isin(codes, hidden, assume_unique=True)
        if weights is not None:
            weights = weights[observed]
            weights = weights if (weights != weights[:1]).any() else None
        links, missing = (np.column_stack(np.divmod(part, size)).astype(np.int32) for part in (codes[observed], hidden))
        return cls(links, missing, size, bool(directed), ids, weights)

    @property
    def node_ids(self) -> np.ndarray:
        """The nodes' ids as they were given, in the order of the rows of every result."""
        return names(self._ids, self.num_nodes)

    @property
    def num_links(self) -> int:
        return len(self.links) // (1 if self.directed else 2)

    @property
    def _shares_of_weights(self) -> np.ndarray | None:
        """The weights with which the rows of `links` would build this graph again."""
        return self.weights if self.weights is None or self.directed else self.weights / 2

    def __repr__(self) -> str:
        kind = "directed" if self.directed else "undirected"
        weighted = "" if self.weights is None else " with weights"
        missing = len(self.missing) // (1 if self.directed else 2)
        return f"Graph({self.num_nodes} nodes, {self.num_links} {kind} links{weighted}, {missing} missing pairs)"

    def largest_component(self) -> "Graph":
        """The largest set of nodes that links join, whatever their direction."""
        from scipy import sparse

        matrix = sparse.coo_array((np.ones(len(self.links)), np.asarray(self.links).T), (self.num_nodes,) * 2)
        labels = sparse.csgraph.connected_components(matrix, directed=False)[1]
        keep = labels == np.bincount(labels).argmax()
        rows = np.cumsum(keep) - 1
        inside = keep[self.links].all(1)
        missing = rows[self.missing[keep[self.missing].all(1)]]
        weights = self._shares_of_weights
        weights = None if weights is None else weights[inside]
        ids = NodeIds.of(self.node_ids[keep])
        return self._of_rows(rows[self.links[inside]], missing, int(keep.sum()), self.directed, ids, weights)

    def hold_out(self, fraction: float = 0.1, seed: int = 0) -> tuple["Graph", np.ndarray, np.ndarray]:
        """Hide a random `fraction` of the links and as many non-links.

        Returns the training graph, the (n, 2) ids of the hidden pairs, and which of them are links.
        """
        rng = np.random.default_rng(seed)
        size = self.num_nodes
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
        missing = np.vstack([self.missing, hidden])
        training = self._of_rows(self.links, missing, size, self.directed, self._ids, self._shares_of_weights)
        return training, self.node_ids[hidden], np.arange(2 * wanted) < wanted


def usable_weights(values: Any, num_pairs: int, origin: str) -> np.ndarray | None:
    """Weights that came with a graph. If they cannot be weights, they are ignored with a warning."""
    try:
        return _checked_weights(values, num_pairs)
    except ValueError as error:
        warnings.warn(f"{origin} is ignored, as if there were no weights: {error}", stacklevel=3)
        return None


def _checked_weights(weights: ArrayLike, num_pairs: int) -> np.ndarray:
    try:
        values = np.asarray(weights, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"weights must be numbers: {error}") from None
    if values.shape != (num_pairs,):
        raise ValueError(f"weights must have shape ({num_pairs},), a number for each pair, got {values.shape}")
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise ValueError(f"weights must be finite and not negative, but number {bad.argmax()} is {values[bad][0]}")
    return values


def _distinct(
    pairs: np.ndarray, weights: np.ndarray | None, size: int, directed: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The sorted codes, source x size + target, of the pairs that are no self-loops, and the total weight of each."""
    proper = pairs[:, 0] != pairs[:, 1]
    sources, targets = pairs[proper].astype(np.int64).T
    codes = sources * size + targets
    if not directed:
        codes = np.concatenate([codes, targets * size + sources])
    if weights is None:
        codes.sort()  # np.unique hashes first, which takes many times as long on millions of links.
        return codes[np.diff(codes, prepend=-1) > 0], None
    codes, places = np.unique(codes, return_inverse=True)
    return codes, np.bincount(places, np.tile(weights[proper], 1 if directed else 2))
