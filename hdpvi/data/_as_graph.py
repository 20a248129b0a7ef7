"""A `Graph` from whatever holds one."""

from typing import Any

import numpy as np

from hdpvi.data._frames import column_labels, columns_of, is_table
from hdpvi.data._graph import Graph, usable_weights
from hdpvi.data._link_columns import link_columns, named_ends
from hdpvi.data._node_ids import NodeIds, as_pairs


def as_graph(graph: Any, weighted: bool = False) -> Graph:
    """From a graph of NetworkX or igraph, an adjacency matrix, or a list or a table of links.

    It keeps their weights only if `weighted`.
    """
    if not isinstance(graph, Graph):
        graph = _converted(graph, weighted)
    return graph if weighted or graph.weights is None else graph.replace(weights=None)


def _converted(graph: Any, weighted: bool) -> Graph:
    if hasattr(graph, "get_edgelist"):
        return _of_igraph(graph, weighted)
    if hasattr(graph, "is_directed"):
        return Graph.from_networkx(graph, weight="weight" if weighted else None)
    if hasattr(graph, "tocoo"):
        return Graph.from_sparse(graph)
    if is_table(graph):
        return _of_table(graph, weighted)
    if hasattr(graph, "__array__"):
        return _of_array(np.asarray(graph))
    if isinstance(graph, str | bytes) or not hasattr(graph, "__iter__"):
        raise TypeError(
            "graph must be a list or a table of links, an adjacency matrix, or a graph of NetworkX or igraph, "
            f"got {type(graph).__name__}. hdpvi.io.read_edges reads a file"
        )
    return _of_list(list(graph))


def _of_igraph(graph: Any, weighted: bool) -> Graph:
    """The nodes are called by their `name`, if each has its own."""
    pairs = graph.get_edgelist()
    weights = None
    if weighted and "weight" in graph.es.attributes():
        values = [1 if value is None else value for value in graph.es["weight"]]
        weights = usable_weights(values, len(pairs), "the links' 'weight'")
    numbered = Graph.from_edges(pairs, graph.vcount(), graph.is_directed(), weights=weights)
    return _named(numbered, graph.vs["name"] if "name" in graph.vs.attributes() else [])


def _of_table(table: Any, weighted: bool) -> Graph:
    """An adjacency matrix has a row for each column, under the same labels if its rows have any."""
    labels = column_labels(table)
    names = list(map(str, labels))
    columns = columns_of(table)
    if len(labels) > 2 and len(labels) == len(columns[0]) and not named_ends(names):
        rows = list(map(str, table.index)) if hasattr(table, "iloc") else names
        is_labelled = sorted(rows) == sorted(names)
        matrix = np.column_stack(columns)[[rows.index(name) for name in names] if is_labelled else slice(None)]
        if _is_adjacency(matrix):
            return _named(Graph.from_sparse(matrix), labels)
    weights = link_columns("graph", table)[1] if weighted else None
    weights = None if weights is None else usable_weights(weights, len(weights), "the column of weights")
    return Graph.from_edges(as_pairs("graph", table), weights=weights)


def _of_array(array: np.ndarray) -> Graph:
    if _is_adjacency(array):
        return Graph.from_sparse(array)
    if array.shape == (3, 3):
        raise ValueError(
            "graph has shape (3, 3) and a diagonal that is not zero, so it may be a matrix or three links with "
            "weights: say which with Graph.from_sparse or Graph.from_edges"
        )
    if array.ndim == 2 and array.shape[1] == 3 and len(array) != 2:
        return Graph.from_edges(array[:, :2], weights=usable_weights(array[:, 2], len(array), "the third column"))
    if array.ndim == 2 and len(array) == 2 and array.shape[1] > 3:
        return Graph.from_edges(array.T)
    if array.size and array.shape[1:] != (2,):
        raise ValueError(
            "graph must have shape (n, 2) for links, (n, 3) with their weights, or (n, n) for an adjacency matrix, "
            f"got {array.shape}"
        )
    return Graph.from_edges(array)


def _of_list(rows: list[Any]) -> Graph:
    widths = {len(row) if isinstance(row, list | tuple | np.ndarray) else 0 for row in rows}
    if widths == {len(rows)} and len(rows) > 2 and _is_adjacency(matrix := np.array(rows)):
        return Graph.from_sparse(matrix)
    if widths != {3}:
        return Graph.from_edges(rows)
    values = [last.get("weight", 1) if isinstance(last, dict) else last for *_, last in rows]
    weights = usable_weights(values, len(rows), "the third entry of each link")
    return Graph.from_edges([row[:2] for row in rows], weights=weights)


def _is_adjacency(array: np.ndarray) -> bool:
    """Two rows of two are links. Three rows of three may be links with weights, unless the diagonal is zero."""
    is_square = array.ndim == 2 and array.shape[0] == array.shape[1] > 2 and array.dtype.kind in "biuf"
    return is_square and (len(array) > 3 or not array.diagonal().any())


def _named(graph: Graph, names: list[Any]) -> Graph:
    return graph.replace(_ids=NodeIds.of(names)) if len(set(names) - {None}) == graph.num_nodes else graph
