from contextlib import nullcontext

import jax
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment

import hdpvi
from bench.communities import grqc_split
from hdpvi import Graph, datasets, metrics, mmsb
from hdpvi.mmsb._engine import Engine
from hdpvi.mmsb._starts import of_memberships
from tests.support import compilations, rising_laps

KEY, MODEL = jax.random.key(0), mmsb.HDPMMSB()
TOY = datasets.toy_graph()
GRAPH = Graph.from_edges(TOY.pairs, 200)


def misplaced(true, posterior):
    """The share of membership that is in the wrong community, after the best matching."""
    fitted = mmsb.memberships(posterior)
    rows, columns = linear_sum_assignment(-true.T @ fitted)
    return 1 - np.minimum(true[:, rows], fitted[:, columns]).sum() / len(true)


@pytest.mark.parametrize(
    "options", [{}, {"start": "random"}, {"num_batches": 20}, {"schedule": mmsb.Stochastic(non_links=50)}], ids=str
)
def test_the_toy_graph_has_six_communities(options):
    with nullcontext() if "schedule" in options else rising_laps():
        result = mmsb.fit(KEY, MODEL, GRAPH, max_communities=20, **options)
    assert (result.num_communities, result.converged) == (6, True)
    assert misplaced(TOY.memberships, result.posterior) < 0.1
    exact = "schedule" not in options
    assert_allclose(result.elbo, mmsb.elbo(MODEL, result.posterior, GRAPH), rtol=1e-5 if exact else 0.1)


def test_memoized_laps_never_lower_the_elbo():
    """Straight on the engine, since `fit` would not keep a lap that did."""
    with jax.enable_x64():
        engine = Engine(KEY, MODEL, GRAPH, np.dtype(np.float32), 20, None)
        shares = jax.numpy.asarray(np.random.default_rng(0).dirichlet(np.ones(20), 200))
        state, trace = engine.begin(*jax.jit(of_memberships)(GRAPH, shares), 20), []
        for _ in range(15):
            state = engine.lap(state)
            trace.append(float(state.objective))
    assert np.diff(trace).min() > 0


def test_the_full_model_recovers_a_bipartite_graph():
    rng = np.random.default_rng(0)
    side = rng.integers(2, size=120)
    graph = Graph.from_edges(np.argwhere(np.triu(rng.random((120, 120)) < 0.2 * (side != side[:, None]))), 120)
    result = mmsb.fit(KEY, mmsb.HDPMMSB(assortative=False), graph, max_communities=10)
    assert metrics.hamming_distance(side, mmsb.memberships(result.posterior).argmax(1)) == 0
    assert_allclose(mmsb.block_probabilities(result.model, result.posterior), [[0, 0.2], [0.2, 0]], atol=0.03)


def test_ids_loops_repeats_and_isolated_nodes_survive_a_fit_and_a_save(tolerance, tmp_path):
    source = nx.MultiGraph(nx.relabel_nodes(nx.barbell_graph(8, 0), lambda node: f"n{node}"))
    source.add_edges_from([("n0", "n0"), ("n0", "n1")])
    source.add_node(("alone", 1))
    hdpvi.save(tmp_path / "fit", mmsb.fit(KEY, MODEL, source))
    result = hdpvi.load(tmp_path / "fit")
    assert result.posterior.node_ids.tolist() == list(source)
    within, between, alone = mmsb.link_probability(
        MODEL, result.posterior, [("n0", "n1"), ("n0", "n15"), ("n0", ("alone", 1))]
    )
    assert within > 0.8
    assert max(between, alone) < 0.2
    assert "17 nodes" in str(result)
    with pytest.raises(ValueError, match="row 0 of pairs names node 'n99'"):
        mmsb.link_probability(MODEL, result.posterior, [("n0", "n99")])


@pytest.mark.parametrize("size", [1, 30])
def test_a_graph_with_no_links(size):
    result = mmsb.fit(KEY, MODEL, Graph.from_edges([], size))
    assert np.isfinite(result.elbo)
    assert size == 1 or mmsb.link_probability(MODEL, result.posterior, [(0, 1)]) < 0.05


def test_a_second_fit_repeats_itself_and_compiles_nothing():
    first = mmsb.fit(KEY, MODEL, GRAPH, max_communities=20)
    with compilations() as compiled:
        again = mmsb.fit(KEY, MODEL, GRAPH, max_communities=20)
        mmsb.fit(
            KEY,
            mmsb.HDPMMSB(alpha=0.3),
            Graph.from_edges(np.char.add("n", TOY.pairs.astype(str))),
            max_communities=20,
            max_laps=5,
        )
    assert not compiled
    assert_array_equal(again.posterior.theta, first.posterior.theta)


@pytest.mark.ci
@pytest.mark.parametrize("seed", [0, 1])
def test_four_plain_communities_are_not_merged_into_one(seed):
    """The ELBO alone prefers one."""
    true = np.arange(200) // 50
    linked = np.random.default_rng(seed).random((200, 200)) < np.where(true[:, None] == true, 0.15, 0.01)
    result = mmsb.fit(KEY, MODEL, Graph.from_edges(np.argwhere(np.triu(linked, 1)), 200))
    assert result.num_communities == 4
    assert metrics.hamming_distance(true, mmsb.memberships(result.posterior).argmax(1)) < 0.08


@pytest.mark.ci
def test_births_reach_the_toy_graph_from_two_communities():
    result = mmsb.fit(KEY, MODEL, GRAPH, init_communities=2, max_communities=20)
    assert result.num_communities == 6
    assert misplaced(TOY.memberships, result.posterior) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(("size", "least"), [(20, (0.5, 0, 0)), (100, (0.87, 0.95, 0.92))])
def test_link_prediction_on_grqc(shared, size, least):
    """What the paper's model reaches with any key. The recall that users should get is asked of `hdpvi.communities`."""
    graph, pairs, truth = grqc_split()
    scores = mmsb.link_probability(MODEL, mmsb.fit(KEY, MODEL, graph, max_communities=size).posterior, pairs)
    figures = [score(truth, scores) for score in (metrics.recall_at_precision, metrics.average_precision, metrics.auc)]
    assert (np.array(figures) >= least).all(), figures


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mmsb.HDPMMSB(alpha=0), "alpha"),
        (lambda: mmsb.HDPMMSB(epsilon=1), "epsilon"),
        (lambda: mmsb.HDPMMSB(zeros=0), "zeros"),
        (lambda: mmsb.fit(KEY, MODEL, GRAPH, communities=3), "communities"),
        (lambda: mmsb.fit(KEY, MODEL, GRAPH, start="kmeans"), "start"),
        (lambda: mmsb.fit(KEY, MODEL, GRAPH, max_communities=3, init_communities=4), "init_communities"),
        (lambda: mmsb.fit(KEY, MODEL, np.eye(3)), "shape"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
