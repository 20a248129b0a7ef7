"""`communities`: the communities of a graph, with no model to state."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from hdpvi import mmsb
from hdpvi._foundation.checks import check_sizes, count, random_key
from hdpvi._foundation.devices import memory
from hdpvi._foundation.devices.memory import Need
from hdpvi._foundation.devices.precision import is_eager
from hdpvi._foundation.printing import counted
from hdpvi.auto._communities import choice
from hdpvi.auto._communities.result import Communities
from hdpvi.auto._communities.search import Fit, Search
from hdpvi.auto._communities.settings import SETTINGS
from hdpvi.data import Graph
from hdpvi.data._internal import as_graph
from hdpvi.memoized._internal import Monitor
from hdpvi.mmsb._internal import Network, Results

POWERS = {1: "as they are", 1 / 2: "by their square roots", 1 / 4: "by their fourth roots"}
BYTES_PER_LINK = 200
COPIES_OF_MEMBERSHIPS = 12  # among the best fit, a trial and a lap's temporaries


def communities(
    graph: Any,
    key: Array | None = None,
    max_communities: int | None = None,
    progress: bool | None = None,
    *,
    num_communities: int | None = None,
) -> Communities:
    """Find the communities of a graph: sets of nodes that link to one another more than their degrees explain.

    It fits degree-corrected Poisson blockmodels by variational inference, and chooses by the evidence how many
    communities there are and whether they overlap. A graph that has none gets one. Graphs often have several true
    levels, so look at the result's `alternatives` too. To fit a model of your own choosing, use `mmsb.fit`.

    Args:
        graph: a `Graph`, pairs of node ids, a SciPy sparse matrix or a NetworkX graph. Its weights and directions
            are used. A greater weight must mean a closer tie, and their unit does not matter.
        key: for the order in which nodes are visited. By default it is the same every time.
        max_communities: a cap on their number: by default 1,000, or 10^8 / nodes if that is less.
        progress: whether to show a bar; by default only in a terminal or a notebook.
        num_communities: exactly how many communities to find.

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
    num_communities = None if num_communities is None else count("num_communities", num_communities)
    monitor = Monitor(progress, None, None)
    graph, about_weights = _evened(as_graph(graph, weighted=True))
    if num_communities and num_communities > (max_communities or num_communities):
        raise ValueError(f"num_communities is {num_communities}, so max_communities must be at least that")
    if num_communities and num_communities > graph.num_nodes:
        raise ValueError(f"num_communities is {num_communities}, but the graph has {counted(graph.num_nodes, 'node')}")
    affordable = np.clip(SETTINGS.most_memberships // graph.num_nodes, SETTINGS.least_cap, SETTINGS.most_communities)
    cap = max_communities or max(int(affordable), num_communities or 1)
    dtype = jax.dtypes.canonicalize_dtype(float)
    memory.check(*_needs(graph, min(cap, graph.num_nodes), dtype))
    dispersion, network = _network(graph)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    results = Results(graph, network, dispersion)
    search = Search(rng, network, dtype, cap, lambda size: monitor.show(f"{size} communities"))

    def closure(fit: Fit) -> float:
        return float(described(fit)._posterior.closure)

    def described(fit: Fit) -> Communities:
        fitted = results.of(fit.state, fit.trace, fit.converged)
        return Communities(fitted, _describe(fitted, graph, cap, num_communities) + about_weights)

    def run() -> Communities:
        favoured = search.favoured()
        answer = favoured if num_communities is None else search.of_size(num_communities, favoured, SETTINGS.most_laps)
        monitor.report("comparing models", partial(described, answer), dict, 0)
        if num_communities is None:
            answer = choice.natural(search, favoured, closure)
        else:
            answer = choice.of_size(search, answer, favoured, closure)
        others = choice.alternatives(search, answer, favoured)
        return described(answer).replace(alternatives=tuple(map(described, others)))

    return monitor.run(run)


def _needs(graph: Graph, size: int, dtype: np.dtype) -> list[Need]:
    memberships = graph.num_nodes * size * dtype.itemsize * COPIES_OF_MEMBERSHIPS
    return [
        Need(
            memberships,
            f"the memberships of {graph.num_nodes:,} nodes in {size:,} communities",
            "lower max_communities",
        ),
        Need(graph.num_links * BYTES_PER_LINK, f"{graph.num_links:,} links", "fit a part of the graph"),
    ]


def _network(graph: Graph) -> tuple[float | None, Network]:
    """The dispersion, if it must be stated, and the counts in its units.

    Degrees predict far more than one link between two hubs, and such pairs would make every other link count for
    little. So the dispersion is at most that of a sparse graph with these weights, sum w^2 / sum w.
    """
    network = Network.of(graph)
    counts = network.counts.data
    if not counts.any() or counts @ counts >= counts.sum():
        return None, network
    total = len(graph.links) if graph.weights is None else graph.weights.sum()
    estimated = total / (1 if graph.directed else 2) / network.totals[1]
    dispersion = float(estimated * (counts @ counts) / counts.sum())
    return dispersion, Network.of(graph, dispersion)


def _evened(graph: Graph) -> tuple[Graph, str]:
    """The graph with a root of its weights, if a few heavy links would drown out the rest; and a sentence on it."""
    if graph.weights is None:
        return graph, ""
    for power, how in POWERS.items():
        weights = (graph.weights / graph.weights.max()) ** power
        positive = weights[weights > 0]
        if positive.mean() ** 2 >= SETTINGS.even_enough * (positive**2).mean():
            return graph.replace(weights=weights), f" Weights count {how}."
    return graph.replace(weights=None), " Weights are ignored, as a few links have nearly all of them."


def _describe(result: mmsb.Result, graph: Graph, cap: int, stated: int | None) -> str:
    """What was chosen, in a sentence or two."""
    if result.num_communities == 1:
        text = "No division of the nodes explains the links better than their degrees alone."
        return text if cap > 1 and not stated else "No more were allowed."
    shares = mmsb.memberships(result.posterior)
    assert isinstance(result.model, mmsb.DegreeCorrected)
    assert isinstance(result.posterior, mmsb.DegreeCorrectedPosterior)
    if result.posterior.rates is not None:
        text = "They are roles: each node is in one, and every pair of them has its own rate of links"
    elif result.model.overlapping:
        text = f"They overlap: on average a node has {shares.max(1).mean():.0%} of its share in its main one"
    else:
        text = "Each node is in one"
    gain = result.elbo / max(graph.num_links, 1)
    text += (
        f". They explain the links {'better' if gain > 0 else 'worse'} than degrees alone by {abs(gain):.2g} nats each."
    )
    if result.num_communities == cap and not stated:
        text += " There may be more: raise max_communities."
    return text
