"""Where a fit starts: a spectral clustering spread along the links, or the paper's random memberships."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi import hdp
from hdpvi._foundation.numerics.clustering import kmeans
from hdpvi._foundation.numerics.draws import log_gamma_draw
from hdpvi._foundation.numerics.linalg import eigh
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data import Graph
from hdpvi.mmsb._model import HDPMMSB, Posterior, Statistics
from hdpvi.mmsb._pairs import neighbour_sums
from hdpvi.mmsb._steps import update

STARTS = ("spectral", "random")
POWER_ROUNDS = 10  # of orthogonalisation; a start needs the eigenvectors only roughly
PRODUCTS_IN_ROUND = 4  # More would let the leading eigenvector swamp the others in float32.
LEAST_STRENGTH = 1e-3  # A direction this much weaker than the first is rounding error.
SPREAD = 0.2  # the chance that a random walk from a node takes another step
SPREAD_STEPS = 4  # after which SPREAD to that power is left
DOUBT = 0.1  # the share of a node that is spread over all communities, where they are not assortative
TINY = 1e-30  # keeps an empty row or column from dividing by zero


@partial(jax.jit, static_argnames=("capacity", "size", "start"))
def init(key: Array, model: HDPMMSB, graph: Graph, capacity: int, size: int, start: str) -> Posterior:
    model = lax.stop_gradient(model)
    usage, blocks = guess(key, graph, size, start, model.assortative)
    extra = capacity - size
    statistics = Statistics(jnp.pad(usage, ((0, 0), (0, extra))), jnp.pad(blocks, ((0, 0), (0, extra), (0, extra))))
    return update(model, blank(model.gamma, statistics.usage, jnp.int32(size), graph.directed), statistics)


def blank(gamma: Any, usage: Any, num_communities: Any, directed: bool) -> Posterior:
    """All that `update` needs of a posterior: a first q(u), as if each node had one table. NumPy stays NumPy."""
    tables = (usage / usage.sum(1, keepdims=True).clip(TINY)).sum(0) + 1
    later = (num_communities - np.arange(len(tables), dtype=usage.dtype)).clip(0)
    left = (tables * (later > 0))[::-1].cumsum()[::-1]
    sticks = hdp.Sticks(tables / (left.clip(tables) + gamma), len(usage) * (later + 1) + gamma)
    return Posterior(sticks, None, None, num_communities, directed)


def guess(key: Array, graph: Graph, size: int, start: str, assortative: bool) -> tuple[Array, Array]:
    """The usage and blocks of statistics to start from."""
    if start == "random":  # theta ~ Gamma(5, 2), and q(w) at its prior.
        return 2 * jnp.exp(log_gamma_draw(key, jnp.full((graph.num_nodes, size), 5.0))), jnp.zeros((2, size, size))

    embedding_key, cluster_key = jax.random.split(key)
    degrees = _around(graph, jnp.ones((graph.num_nodes, 1), jnp.float32))
    embedding = _embed(embedding_key, graph, degrees, size, assortative)
    labels = kmeans(cluster_key, embedding, degrees[:, 0] > 0, size, standardize=False)
    own = jnp.where(degrees > 0, labels[:, None] == jnp.arange(size), 1 / size).astype(jnp.float32)
    memberships = _spread(graph, degrees, own) if assortative else (1 - DOUBT) * own + DOUBT / size
    return of_memberships(graph, memberships[:, jnp.argsort(-memberships.sum(0))])


def _around(graph: Graph, x: Array) -> Array:
    """For each node, the sum of the (N, C) `x` over its links, whichever way they point."""
    return neighbour_sums(graph, x) + (neighbour_sums(graph, x, reverse=True) if graph.directed else 0)


def _spread(graph: Graph, degrees: Array, own: Array) -> Array:
    """The communities in which a short random walk from each node ends.

    Laps move memberships slowly, and cannot give a node a community that it does not have. So each node starts with
    those of its neighbourhood.
    """

    def step(_: Array, memberships: Array) -> Array:
        neighbours = jnp.where(degrees > 0, _around(graph, memberships) / jnp.maximum(degrees, 1), own)
        return (1 - SPREAD) * own + SPREAD * neighbours

    return lax.fori_loop(0, SPREAD_STEPS, step, own)


def of_memberships(graph: Graph, memberships: Array) -> tuple[Array, Array]:
    """Usage and blocks as if each pair drew its communities without regard to its link."""
    weight = 1.0 if graph.directed else 0.5
    sizes = memberships.sum(0, dtype=float)
    links = dot(memberships.T, neighbour_sums(graph, memberships)).astype(float)
    non_links = jnp.maximum(jnp.outer(sizes, sizes) - dot(memberships.T, memberships) - links, 0)
    return 2 * weight * (graph.num_nodes - 1) * memberships.astype(float), weight * jnp.stack([non_links + 1, links])


def _embed(key: Array, graph: Graph, degrees: Array, size: int, assortative: bool) -> Array:
    """Unit rows that span the leading eigenvectors of the regularised, normalised adjacency matrix.

    Assortative communities show in its largest eigenvalues. Other blocks show in the largest singular values, of
    either sign, and for a directed graph on both sides.
    """
    scale = 1 / jnp.sqrt(degrees + (0.1 if assortative else 1) * degrees.mean() + 1e-6)

    def product(_: Array, x: Array) -> Array:
        if assortative:
            return scale * _around(graph, scale * x) + 0.5 * x
        if not graph.directed:
            return scale * _around(graph, scale * x)
        sides = [
            neighbour_sums(graph, scale**2 * neighbour_sums(graph, scale * x, back), not back) for back in (False, True)
        ]
        return scale * (sides[0] + sides[1])

    def whiten(x: Array) -> tuple[Array, Array]:
        values, vectors = eigh(dot(x.T, x))
        strength = jnp.sqrt(jnp.maximum(values, 0) / (values[-1] + TINY))
        return dot(x, vectors * jnp.where(strength > LEAST_STRENGTH, 1 / jnp.sqrt(jnp.abs(values) + TINY), 0)), strength

    def orthogonalise(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return whiten(lax.fori_loop(0, PRODUCTS_IN_ROUND if assortative else 1, product, carry[0]))

    first = jax.random.normal(key, (graph.num_nodes, size), jnp.float32), jnp.ones(size, jnp.float32)
    vectors, strength = lax.fori_loop(0, POWER_ROUNDS * (1 if assortative else 2), orthogonalise, first)
    rows = vectors * strength  # Directions that are only noise count for less.
    return rows / (jnp.linalg.norm(rows, axis=1, keepdims=True) + TINY)
