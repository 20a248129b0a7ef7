"""The communities of nodes that were not fitted, from their links to those that were."""

import numpy as np
from scipy import sparse
from scipy.special import softmax

from hdpvi import mmsb
from hdpvi.data import Graph


def memberships_in(graph: Graph, result: mmsb.Result) -> np.ndarray:
    """(N, K) for the nodes of another graph, with NaN for any that has no path to a fitted node.

    A fitted node keeps its own. With n_k nodes in community k and block probabilities W, a link from k ends at a node
    j with probability proportional to (W pi_j)_k / (W n)_k. A new node gets the posterior of its community given its
    links, under the prior n_k. Nodes further away follow, by their links to those that are then placed.
    """
    fitted = np.asarray(mmsb.memberships(result.posterior), float)
    places = {str(node): row for row, node in enumerate(result.posterior.node_ids.tolist())}
    rows = np.array([places.get(str(node), -1) for node in graph.node_ids.tolist()])
    if (rows < 0).all():
        raise ValueError(f"none of these nodes was fitted: those have ids such as {next(iter(places))!r}")
    is_placed = rows >= 0
    memberships = np.where(is_placed[:, None], fitted[rows], np.nan)

    tiny = np.finfo(float).tiny
    sizes = fitted.sum(0) + tiny
    blocks = np.asarray(mmsb.block_probabilities(result.model, result.posterior), float) + tiny
    links = sparse.csr_array((np.ones(len(graph.links)), np.asarray(graph.links).T), (len(rows), len(rows)))
    directions = [(links, blocks), (links.T.tocsr(), blocks.T)] if graph.directed else [(links, blocks)]
    neighbours = (links + links.T).tocsr()
    latest = np.flatnonzero(is_placed)
    while len(reached := np.unique(neighbours[latest].indices)) and len(new := reached[~is_placed[reached]]):
        logits = np.log(sizes)
        for ends, rates in directions:
            logits = logits + ends[new][:, latest] @ np.log(memberships[latest] @ rates.T / (rates @ sizes) + tiny)
        memberships[new] = softmax(logits, axis=1)
        is_placed[new] = True
        latest = new
    return memberships
