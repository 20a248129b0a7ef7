"""`communities`: the communities of a graph, with no model to state."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from hdpvi import mmsb
from hdpvi._foundation.checks import check_sizes, random_key
from hdpvi._foundation.devices.precision import is_eager
from hdpvi.auto._communities.result import Communities
from hdpvi.data import Graph
from hdpvi.data._internal import as_graph

MOST_COMMUNITIES = 1000
MOST_MEMBERSHIPS = 10**8  # nodes x communities, for a fit of about 6 GB in float32
LEAST_CAP = 16  # on the communities, however many the nodes
LINK_LAPS = 5 * 10**7  # links x laps that a fit may take; on a large real graph, small moves succeed almost for ever
LAPS = 30, 2000  # the least and the most that this allows
CLEAR_OVERLAP = 1.2  # times the evidence for separate communities
COMPARED_TO = 1e-3  # of that evidence, or nats per node if more: a lap with overlap that gains less has settled
POWERS = {1: "as they are", 1 / 2: "by their square roots", 1 / 4: "by their fourth roots"}
EVEN_ENOUGH = 0.5  # the effective share of the links, (sum w)^2 / (E sum w^2), that weights must leave


def communities(
    graph: Any, key: Array | None = None, max_communities: int | None = None, progress: bool | None = None
) -> Communities:
    """Find the communities of a graph: sets of nodes that link to one another more than their degrees explain.

    It fits a degree-corrected HDP blockmodel, and chooses by the evidence how many communities there are and whether
    they overlap. A graph that has none gets one. To fit a model of your own choosing, use `mmsb.fit`.

    Args:
        graph: a `Graph`, pairs of node ids, a SciPy sparse matrix or a NetworkX graph. Its weights and directions
            are used. A greater weight must mean a closer tie, and their unit does not matter.
        key: for the order in which nodes are visited. By default it is the same every time.
        max_communities: a cap on their number: by default 1,000, or 10^8 / nodes if that is less.
        progress: whether to show a bar; by default only in a terminal or a notebook.

    Returns:
        A `Communities`. Print it for a table, or call its `plot`.

    >>> cliques = [(i, j) for i in range(11) for j in range(i) if i // 6 == j // 6]
    >>> communities([*cliques, (0, 6)]).labels.tolist()
    [0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1]
    """
    if not is_eager(key, graph):
        raise TypeError("communities loops in Python and cannot be traced")
    key = jax.random.key(0) if key is None else random_key(key)
    check_sizes("communities", max_communities, None)
    graph, about_weights = _evened(as_graph(graph, weighted=True))
    cap = max_communities or int(np.clip(MOST_MEMBERSHIPS // graph.num_nodes, LEAST_CAP, MOST_COMMUNITIES))
    max_laps = int(np.clip(LINK_LAPS // max(graph.num_links, 1), *LAPS))
    fit = partial(mmsb.fit, key, graph=graph, max_communities=cap, max_laps=max_laps, progress=progress)

    def was_interrupted(result: mmsb.Result) -> bool:
        return not result.converged and len(result.elbo_trace) < max_laps

    best = separate = fit(mmsb.DegreeCorrected())
    if separate.num_communities > 1 and not was_interrupted(separate):
        # Overlap can also stand for structure within communities, and would then cut them up. So the separate
        # communities fix the number, unless overlap explains far more than they do.
        model = mmsb.DegreeCorrected(overlapping=True)
        tolerance = COMPARED_TO * max(separate.elbo / graph.num_nodes, 1)
        shared = fit(model, start=mmsb.memberships(separate.posterior), moves=False, tolerance=tolerance)
        if shared.elbo > CLEAR_OVERLAP * separate.elbo and not was_interrupted(shared):
            shared = fit(model, start=mmsb.memberships(shared.posterior), tolerance=tolerance)
        all_used = len(np.unique(mmsb.memberships(shared.posterior).argmax(1))) == shared.num_communities
        best = shared if shared.elbo > separate.elbo and all_used else separate
    return Communities(best, _describe(best, graph, cap) + about_weights)


def _evened(graph: Graph) -> tuple[Graph, str]:
    """The graph with a root of its weights, if a few heavy links would drown out the rest; and a sentence on it."""
    if graph.weights is None:
        return graph, ""
    for power, how in POWERS.items():
        weights = (graph.weights / graph.weights.max()) ** power
        positive = weights[weights > 0]
        if positive.mean() ** 2 >= EVEN_ENOUGH * (positive**2).mean():
            return graph.replace(weights=weights), f" Weights count {how}."
    return graph.replace(weights=None), " Weights are ignored, as a few links have nearly all of them."


def _describe(result: mmsb.Result, graph: Graph, cap: int) -> str:
    """What was chosen, in a sentence or two."""
    if result.num_communities == 1:
        text = "No division of the nodes explains the links better than their degrees alone."
        return text if cap > 1 else "No more were allowed."
    shares = mmsb.memberships(result.posterior)
    assert isinstance(result.model, mmsb.DegreeCorrected)
    if result.model.overlapping:
        text = f"They overlap: on average a node has {shares.max(1).mean():.0%} of its share in its main one"
    else:
        text = "Each node is in one"
    text += f". They explain the links better than degrees alone by {result.elbo / graph.num_links:.2g} nats each."
    if result.num_communities == cap:
        text += " There may be more: raise max_communities."
    return text
