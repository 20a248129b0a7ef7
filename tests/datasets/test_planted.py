import numpy as np
import pytest

from hdpvi.datasets import planted_graph, planted_partition, toy_graph


def adjacency(pairs, memberships):
    assert (pairs[:, 0] < pairs[:, 1]).all()
    assert len(np.unique(pairs, axis=0)) == len(pairs)
    np.testing.assert_allclose(memberships.sum(axis=1), 1)
    linked = np.zeros((len(memberships),) * 2, bool)
    linked[*pairs.T] = True
    return linked


def test_toy_links_are_as_frequent_as_when_each_pair_draws_its_communities():
    pairs, memberships = toy_graph(num_nodes=400, concentration=0.2, epsilon=0.05)
    rng, upper = np.random.default_rng(1), np.triu_indices(400, 1)
    sender, receiver = (rng.multinomial(1, memberships[nodes]).argmax(axis=1) for nodes in upper)
    expected, linked = np.where(sender == receiver, 0.8, 0.05), adjacency(pairs, memberships)[upper]
    for group in np.array_split(np.argsort((memberships @ memberships.T)[upper]), 5):
        assert linked[group].mean() == pytest.approx(expected[group].mean(), abs=0.015)


def test_planted_links_follow_the_dot_product_of_memberships():
    pairs, memberships = planted_graph(num_nodes=2000, num_links=10_000, num_communities=4, overlap=0.4)
    assert len(pairs) == 10_000
    assert np.count_nonzero(memberships.max(axis=1) == 0.5) == 800
    linked, weight = adjacency(pairs, memberships), np.triu(memberships @ memberships.T, 1)
    for level in 0, 0.25, 0.5, 1:
        assert linked[weight == level].mean() == pytest.approx(level * 10_000 / weight.sum(), rel=0.1)


@pytest.mark.parametrize(("num_communities", "overlap"), [(1, 0.5), (3, 0), (3, 0.6), (20, 1)])
def test_every_possible_link_can_be_asked_for_and_no_more(num_communities, overlap):
    sizes = {"num_nodes": 15, "num_communities": num_communities, "overlap": overlap}
    memberships = planted_graph(num_links=1, **sizes).memberships
    possible = np.argwhere(np.triu(memberships @ memberships.T, 1))
    assert planted_graph(num_links=len(possible), **sizes).pairs.tolist() == possible.tolist()
    with pytest.raises(ValueError, match=f"only {len(possible)} pairs"):
        planted_graph(num_links=len(possible) + 1, **sizes)


@pytest.mark.parametrize("bad", [{"num_nodes": 0}, {"concentration": 0}, {"within": 1.5}, {"seed": -1}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        toy_graph(**bad)


@pytest.mark.parametrize("tail", [None, 2])
def test_a_planted_partition_has_its_degrees_and_mixing(tail):
    pairs, memberships = planted_partition(sizes=(3000, 3000), mean_degree=10, mixing=0.4, tail=tail)
    ends = memberships.argmax(1)[pairs]
    degrees = np.bincount(pairs.ravel())
    assert len(np.unique(pairs, axis=0)) == len(pairs)
    assert degrees.mean() == pytest.approx(10, rel=0.03)
    assert np.mean(ends[:, 0] != ends[:, 1]) == pytest.approx(0.2, abs=0.01)
    assert (degrees.max() > 100) == bool(tail)
