import numpy as np
import pytest

from bench.link_baselines import adamic_adar, personalized_pagerank
from hdpvi import Graph


@pytest.mark.parametrize("directed", [False, True])
def test_scores_agree_with_dense_formulas(directed):
    graph = Graph.from_edges(np.random.default_rng(0).integers(48, size=(100, 2)), 50, directed)
    links, pairs = np.zeros((50, 50), bool), np.transpose(np.triu_indices(50, 1))
    links[*graph.links.T] = True
    near = links | links.T
    expected = [sum(1 / np.log(near[k].sum()) for k in np.flatnonzero(near[i] & near[j])) for i, j in pairs]
    np.testing.assert_allclose(adamic_adar(graph, pairs), expected)

    def stationary(home):
        restart = np.eye(50)[home]
        step = np.array([0.85 * row / row.sum() + 0.15 * restart if row.any() else restart for row in links])
        return np.linalg.matrix_power(step, 256)[home]

    visits = np.array([stationary(home) for home in range(50)])
    np.testing.assert_allclose(personalized_pagerank(graph, pairs), (visits + visits.T)[*pairs.T], atol=1e-9)
