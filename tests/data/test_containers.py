"""Every usual container of rows or links is read rightly, or warned of."""

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from hdpvi import Graph, as_sequences
from hdpvi.data._internal import as_graph

STATES = np.repeat([0, 1, 2, 0, 1, 2], 100)
X = 8 * np.eye(3)[STATES] + np.random.default_rng(0).normal(size=(600, 3))
FRAMES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "lazy polars": pl.LazyFrame,
    "arrow": pa.table,
    "records": lambda columns: np.rec.fromarrays(list(columns.values()), names=list(columns)),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_any_frame_is_matched_by_its_names(kind):
    columns = dict(zip("abc", X.T, strict=True))
    data = as_sequences([FRAMES[kind](columns), FRAMES[kind]({name: columns[name] for name in "cab"})])
    assert data.column_names == ("a", "b", "c")
    assert_array_equal(data.values, np.vstack([X, X]))


@pytest.mark.parametrize("frame", [pl.DataFrame, pa.table])
def test_nulls_are_missing_and_text_is_named(frame):
    data = as_sequences(frame({"count": [1, None, 3], "flag": [True, False, None]}))
    assert_array_equal(data.values, [[1, 1], [np.nan, 0], [3, np.nan]])
    with pytest.raises(ValueError, match="column 'name'"):
        as_sequences(frame({"count": [1, 2], "name": ["x", "y"]}))


def test_repeated_names_are_taken_as_they_come():
    assert_array_equal(as_sequences(pd.DataFrame(X, columns=list("aab"))).values, X)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dok", "lil", "dia", "bsr"])
@pytest.mark.parametrize("kind", [sparse.coo_array, sparse.coo_matrix])
def test_every_sparse_format(kind, layout):
    matrix = kind(np.eye(5, k=1)).asformat(layout)
    assert_array_equal(as_sequences([matrix, matrix]).values, np.vstack([np.eye(5, k=1)] * 2))
    assert as_graph(matrix).links.tolist() == [[n, n + 1] for n in range(4)]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (list(X), "600 sequences of 3 steps"),
        (X.T, "3 rows of 600 columns"),
        ([X[:, 0].tolist()] * 2, "2 rows of 600 columns"),
        (np.tile(X, 20).T, "60 rows of 600 columns"),
        (np.stack([X.T] * 10), "3 rows of 600 columns"),
    ],
    ids=["rows", "channels", "lists", "many channels", "trials"],
)
def test_time_along_the_wrong_axis_is_warned_of(data, message):
    with pytest.warns(UserWarning, match=message):
        as_sequences(data)


def test_shapes_that_are_meant_are_not():
    wide = np.random.default_rng(0).normal(size=(20, 600))
    for data in wide, pd.DataFrame(X.T), list(X[..., None]), list(X.T):
        assert as_sequences(data).values.size == np.size(data)
    assert len(as_sequences(X.T, [3])) == 1


KARATE = nx.karate_club_graph()
LINKS = nx.to_pandas_edgelist(KARATE)
GRAPHS = {
    "igraph": lambda: igraph.Graph.from_networkx(KARATE),
    "dense": lambda: nx.to_numpy_array(KARATE),
    "nested lists": lambda: nx.to_numpy_array(KARATE).tolist(),
    "adjacency frame": lambda: nx.to_pandas_adjacency(KARATE)[::-1],
    "pandas": lambda: LINKS,
    "reordered": lambda: LINKS.assign(year=2020)[["year", "weight", "target", "source"]],
    "other ends": lambda: LINKS.set_axis(["a", "b", "count"], axis=1),
    "polars": lambda: pl.from_pandas(LINKS),
    "arrow": lambda: pa.table(LINKS),
    "triples": lambda: KARATE.edges(data="weight"),
    "attributes": lambda: KARATE.edges(data=True),
    "array": lambda: LINKS.to_numpy(),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_any_graph_keeps_its_links_and_weights(name):
    graph, expected = as_graph(GRAPHS[name](), weighted=True), Graph.from_networkx(KARATE)
    assert not graph.directed
    assert_array_equal(graph.links, expected.links)
    assert_array_equal(graph.weights, expected.weights)
    assert as_graph(GRAPHS[name]()).weights is None


def test_names_directions_and_lone_nodes_are_kept():
    named = igraph.Graph(3, [(1, 0)], directed=True, vertex_attrs={"name": list("cab")})
    frame = pd.DataFrame([[0, 0, 0], [1, 0, 0], [0, 0, 0]], list("cab"), list("cab"))
    for graph in as_graph(named), as_graph(frame):
        assert (graph.node_ids.tolist(), graph.links.tolist(), graph.directed) == (list("cab"), [[1, 0]], True)
    assert Graph.from_edges(pd.DataFrame({"to": [0], "from": [1]}), directed=True).links.tolist() == [[1, 0]]


def test_two_rows_are_the_ends():
    assert_array_equal(as_graph(np.array(KARATE.edges).T).links, Graph.from_networkx(KARATE).links)


def test_large_ids_of_two_integer_types_stay_apart():
    ids = (LINKS[["source", "target"]] + 10**18).astype({"target": "uint64"})
    assert Graph.from_edges(ids).node_ids.tolist() == [10**18 + node for node in range(34)]


@pytest.mark.parametrize(
    ("graph", "message"),
    [(LINKS.set_axis(list("abc"), axis=1), "call them 'source'"), (np.ones((9, 5)), r"\(n, n\) for an adjacency")],
)
def test_what_may_be_several_things_is_refused(graph, message):
    with pytest.raises(ValueError, match=message):
        as_graph(graph)
