import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from hdpvi import Graph

nodes = st.sampled_from(
    [
        st.integers(0, 6),
        st.integers(-50, 10**12),
        st.text("ab7", max_size=2),
        st.integers(0, 3) | st.tuples(st.text("12", max_size=1)),
    ]
)
pair_lists = nodes.flatmap(lambda node: st.tuples(*[st.lists(st.tuples(node, node), min_size=1, max_size=12)] * 2))


def named(graph, pairs):
    return {tuple(pair) for pair in graph.node_ids[pairs].tolist()}


@given(pair_lists, st.booleans())
def test_pairs_come_back_as_given_less_loops_repeats_and_missing(lists, directed):
    graph = Graph.from_edges(lists[0], directed=directed, missing=lists[1])
    links, missing = (
        {pair[::step] for pair in pairs for step in (1, 1 if directed else -1) if pair[0] != pair[1]} for pairs in lists
    )
    assert (named(graph, graph.links), named(graph, graph.missing)) == (links - missing, missing)
    assert set(graph.node_ids.tolist()) == {node for pairs in lists for pair in pairs for node in pair}
    assert graph.links.tolist() == sorted(graph.links.tolist())


@pytest.mark.parametrize("directed", [False, True])
def test_every_source_gives_the_same_graph(directed):
    source = nx.gnp_random_graph(12, 0.4, seed=0, directed=directed)
    expected = Graph.from_edges(source.edges(), 12, directed)
    frame = pd.DataFrame(list(source.edges())).astype(float)
    for graph in (
        Graph.from_networkx(source),
        Graph.from_sparse(nx.to_scipy_sparse_array(source)),
        Graph.from_edges(frame, directed=directed),
    ):
        assert (graph.directed, graph.num_links, graph.links.tolist()) == (
            directed,
            source.number_of_edges(),
            expected.links.tolist(),
        )


def test_the_largest_component_keeps_its_ids():
    graph = Graph.from_edges([("x", "y"), ("c", "b"), ("a", "b")], missing=[("a", "c"), ("a", "x")]).largest_component()
    assert (graph.node_ids.tolist(), graph.num_links, named(graph, graph.missing)) == (
        list("abc"),
        2,
        {("a", "c"), ("c", "a")},
    )


@pytest.mark.parametrize("directed", [False, True])
def test_held_out_pairs_are_true_distinct_and_hidden(directed):
    source = nx.relabel_nodes(nx.gnp_random_graph(30, 0.2, seed=0, directed=directed), str)
    graph = Graph.from_networkx(source)
    training, pairs, truth = graph.hold_out(0.25)
    assert truth.tolist() == [source.has_edge(*pair) for pair in pairs]
    assert truth.sum() == (~truth).sum() == round(graph.num_links / 4) == graph.num_links - training.num_links
    assert len(training.missing) == len(pairs) * (1 if directed else 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Graph.from_edges([(1, 2)], missing=[("1", "2")]), "numbers and the other by strings"),
        (lambda: Graph.from_edges([]), "num_nodes"),
        (lambda: Graph.from_edges([(0, 1), (1, 5)], 5), "row 1 of pairs names node 5"),
        (lambda: Graph.from_edges([(0, -1)], 5), "node -1"),
        (lambda: Graph.from_edges([(0, 1, 2.5)]), "pairs of nodes"),
        (lambda: Graph.from_edges([(0, 1), (None, 2)]), "row 1 of pairs has a missing node"),
        (lambda: Graph.from_edges(np.array([[0, np.nan]])), "missing node"),
        (lambda: Graph.from_sparse(sparse.eye(2, 3)), "square"),
        (lambda: Graph.from_sparse(-sparse.eye(2)), r"entry \(0, 0\)"),
        (lambda: Graph.from_networkx(nx.complete_graph(6)).hold_out(), "non-links"),
        (lambda: Graph.from_networkx(nx.path_graph(30)).hold_out(1.5), "fraction"),
    ],
)
def test_bad_graphs_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_weights_add_up_and_follow_their_links():
    graph = Graph.from_edges([(0, 1), (1, 0), (1, 2), (2, 2), (2, 3), (7, 8)], weights=[1, 2, 4, 9, 5, 6])
    assert graph.weights.tolist() == [3, 3, 4, 4, 5, 5, 6, 6]
    assert graph.largest_component().weights.tolist() == [3, 3, 4, 4, 5, 5]
    training = graph.hold_out(0.25)[0]
    known = dict(zip(map(tuple, graph.links), graph.weights, strict=True))
    assert training.weights.tolist() == [known[tuple(link)] for link in training.links]
    assert Graph.from_edges([(0, 1), (1, 2)], weights=[3, 3]).weights is None


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_a_matrix_and_networkx_give_the_same_weights(kind):
    source = kind([(0, 1, {"weight": 2.5}), (1, 2, {})])
    expected = [2.5, 1] if source.is_directed() else [2.5, 2.5, 1, 1]
    assert Graph.from_networkx(source).weights.tolist() == expected
    assert Graph.from_sparse(nx.to_scipy_sparse_array(source)).weights.tolist() == expected
    assert Graph.from_networkx(source, weight=None).weights is None
    source.add_edge(2, 3, weight=-1)
    with pytest.warns(UserWarning, match="'weight' is ignored"):
        assert Graph.from_networkx(source).num_links == 3


@pytest.mark.parametrize(("weights", "message"), [([1], "shape"), ([1, -1], "negative"), (["a", 1], "numbers")])
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        Graph.from_edges([(0, 1), (1, 2)], weights=weights)
