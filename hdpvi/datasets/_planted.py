"""Undirected graphs generated from communities."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdpvi._foundation.checks import count, real
from hdpvi.datasets._printing import summary
from hdpvi.datasets._seeding import generator


class PlantedGraph(NamedTuple):
    """A generated graph with the memberships that it was drawn from.

    A node may have no links, so pass ``num_nodes=len(memberships)`` to `hdpvi.Graph.from_edges`.

    Attributes:
        pairs: (E, 2) node indices: each undirected link once, the lower index first.
        memberships: (N, K) shares of each node in each community. A row sums to 1.
    """

    pairs: np.ndarray
    memberships: np.ndarray

    def __repr__(self) -> str:
        return summary(self)


def toy_graph(
    seed: int = 0,
    *,
    num_nodes: int = 200,
    num_communities: int = 6,
    concentration: float = 0.05,
    within: float = 0.8,
    epsilon: float = 1e-5,
) -> PlantedGraph:
    """Generate a graph from the assortative mixed-membership blockmodel, at a cost that follows the pairs of nodes.

    Memberships are drawn from Dirichlet(`concentration`). For each pair, each node draws a community from its
    memberships, and they link with probability `within` if the two agree and `epsilon` if not.

    Args:
        seed: The same seed gives the same data.
        num_nodes: N.
        num_communities: K.
        concentration: Larger values mix each node's memberships more.
        within: The probability of a link within a community.
        epsilon: That between two communities.

    Returns:
        The links, and the memberships that they were drawn from.

    >>> toy_graph().memberships.shape
    (200, 6)
    """
    rng = generator(seed, num_nodes=num_nodes, num_communities=num_communities)
    _check_shares(within=within, epsilon=epsilon)
    real("concentration", concentration, above=0)
    memberships = rng.dirichlet(np.full(num_communities, concentration), num_nodes)
    pairs = []
    for node, shares in enumerate(memberships):
        agree = memberships[node + 1 :] @ shares
        others = node + 1 + np.flatnonzero(rng.random(len(agree)) < within * agree + epsilon * (1 - agree))
        pairs.append(np.column_stack([np.full_like(others, node), others]))
    return PlantedGraph(np.concatenate(pairs), memberships)


def planted_graph(
    seed: int = 0,
    *,
    num_nodes: int = 100_000,
    num_links: int = 1_000_000,
    num_communities: int = 50,
    overlap: float = 0.1,
) -> PlantedGraph:
    """Generate a large sparse graph with exactly `num_links` links, at a cost that follows the links.

    A share `overlap` of the nodes belong half to each of two communities, and the rest wholly to one. Links are drawn
    without replacement, a pair's chance being proportional to the dot product of its memberships.

    Args:
        seed: The same seed gives the same data.
        num_nodes: N.
        num_links: How many distinct undirected links to draw.
        num_communities: K.
        overlap: The share of the nodes that are in two communities.

    Returns:
        The links, and the memberships that they were drawn from.

    >>> planted_graph(num_nodes=1000, num_links=5000, num_communities=10).pairs.shape
    (5000, 2)
    """
    rng = generator(seed, num_nodes=num_nodes, num_links=num_links, num_communities=num_communities)
    _check_shares(overlap=overlap)
    homes = np.tile(rng.permutation(num_nodes) % num_communities, (2, 1))  # the community of each half of each node
    if num_communities > 1:
        split = rng.choice(num_nodes, round(overlap * num_nodes), replace=False)
        homes[1, split] = (homes[0, split] + rng.integers(1, num_communities, len(split))) % num_communities
    memberships = np.zeros((num_nodes, num_communities))
    np.add.at(memberships, (np.arange(num_nodes), homes), 0.5)
    if num_links > (room := _count_pairs_with_a_common_home(homes)):
        raise ValueError(f"num_links is {num_links:,}, but only {room:,} pairs of nodes share a community")

    members = np.argsort(homes, axis=None, kind="stable") % num_nodes
    sizes = np.bincount(homes.ravel())
    starts = sizes.cumsum() - sizes
    codes = np.empty(0, np.int64)
    while len(codes) < num_links:
        community = rng.choice(len(sizes), num_links + num_links // 10, p=sizes**2 / (sizes @ sizes))
        low, high = np.sort(members[starts[community] + rng.integers(sizes[community], size=(2, len(community)))], 0)
        codes = np.append(codes, (low * num_nodes + high)[low < high])
        codes = codes[np.sort(np.unique(codes, return_index=True)[1])[:num_links]]  # the first to be drawn
    return PlantedGraph(np.column_stack(np.divmod(np.sort(codes), num_nodes)), memberships)


def planted_partition(
    seed: int = 0,
    *,
    sizes: Sequence[int] = (400, 200, 100, 50, 25, 25),
    mean_degree: float = 12.0,
    mixing: float = 0.25,
    tail: float | None = None,
) -> PlantedGraph:
    """Generate a graph with one community for each node, at a cost that follows the links.

    Repeats and self-loops are dropped, so degrees fall a little short of `mean_degree`.

    Args:
        seed: of the generator.
        sizes: the nodes in each community. A single size gives a random graph.
        mean_degree: links for each node.
        mixing: the share of the links that join any two nodes; the rest join two of one community.
        tail: ends are drawn in proportion to the nodes' propensities. Those follow a Pareto law of this index, cut off
            at the square root of the number of nodes, or are equal if it is None.

    Returns:
        The (E, 2) pairs, and the (N, K) true memberships.

    >>> planted_partition(sizes=(30, 20)).memberships.sum(0)
    array([30., 20.])
    """
    rng = generator(seed, num_communities=len(sizes))
    _check_shares(mixing=mixing)
    sizes = [count("each size", size) for size in sizes]
    labels = np.repeat(np.arange(len(sizes)), sizes)
    num_nodes = len(labels)
    num_links = round(real("mean_degree", mean_degree, least=0) * num_nodes / 2)
    propensities = np.ones(num_nodes)
    if tail is not None:
        propensities = np.minimum(1 + rng.pareto(real("tail", tail, above=0), num_nodes), np.sqrt(num_nodes))

    # The nodes lie along a line, each as long as its propensity. An end is a point on it.
    stops = propensities.cumsum()
    borders = np.append(0, stops[np.cumsum(sizes) - 1])
    sources = np.searchsorted(stops, rng.uniform(0, stops[-1], num_links))
    anywhere = rng.random(num_links) < mixing
    low = np.where(anywhere, 0, borders[labels[sources]])
    high = np.where(anywhere, stops[-1], borders[labels[sources] + 1])
    first, second = np.sort([sources, np.searchsorted(stops, rng.uniform(low, high))], 0)
    codes = np.sort((first * num_nodes + second)[first < second])
    codes = codes[np.diff(codes, prepend=-1) > 0]
    return PlantedGraph(np.column_stack(np.divmod(codes, num_nodes)), np.eye(len(sizes))[labels])


def _count_pairs_with_a_common_home(homes: np.ndarray) -> int:
    split = homes[:, homes[0] != homes[1]]
    members = np.bincount(np.append(homes[0], split[1]))
    _, twins = np.unique(np.sort(split, axis=0), axis=1, return_counts=True)
    return int(members @ (members - 1) - twins @ (twins - 1)) // 2  # nodes with the same two homes were counted twice


def _check_shares(**shares: float) -> None:
    for name, value in shares.items():
        if not 0 <= real(name, value) <= 1:
            raise ValueError(f"{name} must be between 0 and 1, not {value!r}")
