import jax
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hdpvi
from bench import levels
from bench.communities import grqc_split, labelled_graph
from hdpvi import Graph, datasets, metrics, mmsb
from tests.support import compilations

NODES = 150
SIZES = 60, 40, 30, 20
TRUE = np.repeat(np.arange(4), SIZES)


def planted(seed=0, **options):
    return datasets.planted_partition(seed, **{"sizes": SIZES, "mean_degree": 14, "mixing": 0.15} | options).pairs


def random_pairs(seed=0, **options):
    return planted(seed, sizes=[NODES], **options)


def test_the_karate_club_is_found_printed_drawn_and_saved(tmp_path):
    club = nx.relabel_nodes(nx.karate_club_graph(), lambda node: f"member {node}")
    hdpvi.save(tmp_path / "found", hdpvi.communities(club))
    found = hdpvi.load(tmp_path / "found")
    assert metrics.adjusted_mutual_information([side for _, side in club.nodes(data="club")], found.labels) > 0.7
    assert found.node_ids.tolist() == list(club)
    assert isinstance(found.result, mmsb.Result)
    assert_array_equal(mmsb.memberships(found.result.posterior), found.memberships)
    assert_allclose(found.memberships.sum(1), 1, rtol=1e-5)
    near, far = found.link_probability([("member 4", "member 5"), ("member 4", "member 29")])
    assert near > 5 * far
    for text in "2 communities among 34 nodes", "Weights count as they are", "member 33", "member 0":
        assert text in repr(found)
    assert "Degree-corrected" in str(found.result)
    pytest.importorskip("matplotlib").use("agg")
    from matplotlib.figure import Figure

    assert found.plot(ax=Figure().subplots()).images


@pytest.mark.parametrize("tail", [None, 1.5])
@pytest.mark.parametrize("mean_degree", [1.5, 3, 6, 12])
def test_a_random_graph_has_one_community(mean_degree, tail):
    found = hdpvi.communities(Graph.from_edges(random_pairs(mean_degree=mean_degree, tail=tail), NODES))
    assert (found.num_communities, found.result.elbo) == (1, 0)


def test_links_that_go_both_ways_or_have_random_weights_are_no_evidence():
    pairs = random_pairs(mean_degree=6)
    weights = np.random.default_rng(0).exponential(1000, len(pairs))
    assert hdpvi.communities(Graph.from_edges(pairs, NODES, weights=weights)).num_communities == 1
    assert hdpvi.communities(Graph.from_edges([*pairs, *pairs[:, ::-1]], NODES, directed=True)).num_communities == 1


def test_weights_alone_can_show_the_communities_in_any_unit():
    pairs = random_pairs(mean_degree=13)
    rng = np.random.default_rng(0)
    sides = np.arange(NODES) % 2
    weights = 1 + rng.poisson(np.where(np.ptp(sides[pairs], axis=1), 0.2, 9))
    found, scaled = (hdpvi.communities(Graph.from_edges(pairs, NODES, weights=weights * unit)) for unit in (1, 1e-200))
    assert metrics.hamming_distance(sides, found.labels) < 0.03
    assert_allclose(found.result.elbo, scaled.result.elbo, rtol=1e-3)


@pytest.mark.parametrize(("spread", "words"), [(2, "roots"), (12, "ignored")])
def test_a_few_heavy_links_do_not_drown_the_rest(spread, words):
    pairs = planted()
    found = hdpvi.communities(
        Graph.from_edges(pairs, weights=np.random.default_rng(0).lognormal(0, spread, len(pairs)))
    )
    assert metrics.hamming_distance(TRUE, found.labels) < 0.03
    assert words in found.description


def test_a_directed_graph_predicts_by_direction():
    found = hdpvi.communities(Graph.from_edges(planted(), directed=True))  # Links go from lower to higher numbers.
    assert metrics.hamming_distance(TRUE, found.labels) < 0.02
    forward, back = found.link_probability([(0, 59), (59, 0)])
    assert forward > 3 * back


def test_components_and_lone_nodes():
    found = hdpvi.communities(Graph.from_edges(planted(sizes=(60, 50, 30), mixing=0), NODES))
    assert found.labels[:140].tolist() == [0] * 60 + [1] * 50 + [2] * 30
    assert found.memberships[140:].max() < 0.5


def test_overlap_is_found_where_there_is_some_and_only_there():
    pairs, true = datasets.planted_graph(num_nodes=NODES, num_links=1000, num_communities=5, overlap=0.3)
    found = hdpvi.communities(pairs)
    assert "overlap" in found.description
    assert metrics.overlapping_nmi(true, found.memberships) > 0.85
    assert not hdpvi.communities(planted()).result.model.overlapping


def test_a_cap_holds_and_is_reported():
    found = hdpvi.communities(planted(), max_communities=3)
    assert found.num_communities == 3
    assert "raise max_communities" in found.description


@pytest.mark.parametrize(
    ("pairs", "size"), [([], 1), ([], NODES), ([(0, 1)], NODES), ([(0, k) for k in range(NODES)], NODES)]
)
def test_graphs_with_nothing_to_find(pairs, size):
    found = hdpvi.communities(Graph.from_edges(pairs, size))
    assert found.labels.tolist() == [0] * size
    assert "1 community among" in repr(found)
    assert 0 <= found.link_probability([(0, size - 1)])[0] < 1


@pytest.mark.parametrize("size", [1, 2, 4, 9, 100])
def test_a_stated_number_is_exact(size):
    found = hdpvi.communities(planted(), num_communities=size)
    assert found.num_communities == len(np.unique(found.labels)) == size
    assert size == 4 or 4 in [other.num_communities for other in found.alternatives]


def test_a_stated_number_needs_no_links():
    assert sorted(hdpvi.communities(Graph.from_edges([], 3), num_communities=3).labels) == [0, 1, 2]


def test_a_coarser_level_is_offered_printed_and_saved(tmp_path):
    groups = np.arange(200) // 20
    chances = np.where(groups[:, None] == groups, 0.7, np.where(groups[:, None] // 5 == groups // 5, 0.05, 0.005))
    pairs = np.argwhere(np.triu(np.random.default_rng(0).random((200, 200)) < chances, 1))
    hdpvi.save(tmp_path / "found", hdpvi.communities(pairs))
    found = hdpvi.load(tmp_path / "found")
    assert metrics.hamming_distance(groups, found.labels) == 0
    assert metrics.hamming_distance(groups // 5, found.alternatives[-1].labels) == 0
    assert "2 communities, the largest with 50% of the nodes." in repr(found)


def test_two_sides_are_offered_as_roles(tmp_path):
    sides = np.arange(80) < 30
    pairs = np.argwhere(np.triu(np.random.default_rng(0).random((80, 80)) < 0.3 * (sides[:, None] != sides), 1))
    hdpvi.save(tmp_path / "found", hdpvi.communities(pairs))
    found = hdpvi.load(tmp_path / "found")
    [roles] = found.alternatives
    assert (found.num_communities, metrics.hamming_distance(sides, roles.labels)) == (1, 0)
    assert "alternatives[0]: 2 roles" in repr(found)
    blocks = mmsb.block_probabilities(roles.result.model, roles.result.posterior)
    assert_allclose(blocks, [[0, 0.3], [0.3, 0]], atol=0.07)
    across, within = mmsb.link_probability(
        roles.result.model, roles.result.posterior.replace(closure=0), [(0, 79), (0, 1)]
    )
    assert across > 20 * within


def test_new_graphs_compile_nothing():
    hdpvi.communities([(0, 1)])
    with compilations() as compiled:
        found = hdpvi.communities(
            datasets.planted_graph(num_nodes=131, num_links=900, num_communities=4, overlap=0.3).pairs
        )
        assert "overlap" in repr(found)
        assert found.link_probability([(0, 1)]) > 0
    assert not compiled


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_communities": 0}, "max_communities"),
        ({"key": 0}, "key"),
        ({"num_communities": 0}, "num_communities"),
        ({"num_communities": 3}, "has 2 nodes"),
        ({"num_communities": 2, "max_communities": 1}, "at least that"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hdpvi.communities([(0, 1)], **options)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("name", "least"),
    [("karate", 0.55), ("dolphins", 0.56), ("polbooks", 0.54), ("polblogs", 0.62), ("football", 0.88)],
)
def test_labelled_graphs(shared, name, least):
    """But for karate, each bar is the better of Leiden's and Infomap's scores, less 0.02."""
    graph, labels = labelled_graph(name)
    assert metrics.adjusted_mutual_information(labels, hdpvi.communities(graph).labels) >= least


@pytest.mark.ci
def test_overlapping_lfr(shared):
    graph, cover = labelled_graph("lfr")
    assert metrics.overlapping_nmi(cover, hdpvi.communities(graph).memberships) >= 0.95


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("seed", range(3))
def test_link_prediction_on_grqc(shared, seed):
    graph, pairs, truth = grqc_split()
    scores = hdpvi.communities(graph, jax.random.key(seed)).link_probability(pairs)
    assert metrics.auc(truth, scores) >= 0.965
    assert metrics.recall_at_precision(truth, scores) >= 0.91


@pytest.mark.slow
def test_the_labelled_collection(shared):
    scores = levels._means([each.scores(given=False) for each in levels.graphs()])
    assert scores["no options"] >= 0.39
    assert scores["best offered"] >= 0.43
