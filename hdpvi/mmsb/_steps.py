"""Coordinate ascent on the ELBO: the local step, the global step, and the bound itself."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hdpvi import hdp
from hdpvi._foundation.checks import count, instance
from hdpvi._foundation.devices.precision import precisely
from hdpvi._foundation.numerics.special import digamma, log_beta
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data import Graph
from hdpvi.data._internal import as_graph
from hdpvi.hdp._internal import improve_sticks
from hdpvi.mmsb import _pairs
from hdpvi.mmsb._model import HDPMMSB, Posterior, Statistics, check_pair
from hdpvi.mmsb._pairs import Sums


class Potentials(NamedTuple):
    log_memberships: Array  # (N, C) E[log pi]; zero for inactive communities
    log_blocks: Array  # (2, C, C) E[log (1 - w)] and E[log w]
    active: Array  # (C,)


def local_step(model: HDPMMSB, posterior: Posterior, graph: Any) -> Statistics:
    """The statistics of the best q(s, r) given `posterior` (Eq. 27), at a cost of order N^2 K."""
    return _local_step(*_anonymous(model, posterior, graph), dtype=jnp.result_type(float))


def global_step(model: HDPMMSB, posterior: Posterior, statistics: Statistics) -> Posterior:
    """The best q(pi) and q(w) for whole-graph `statistics`, after a step on q(u) from that of `posterior`."""
    check_pair(model, posterior)
    return update(
        model, posterior.replace(ids=None), instance("statistics", statistics, Statistics), differentiable=True
    ).replace(ids=posterior.ids)


def laps(model: HDPMMSB, posterior: Posterior, graph: Any, num_laps: int) -> tuple[Posterior, Array]:
    """`num_laps` local and global steps as one compiled call: the posterior, and the ELBO after each."""
    after, trace = _laps(*_anonymous(model, posterior, graph), count("num_laps", num_laps))
    return after.replace(ids=posterior.ids), trace


@partial(jax.jit, static_argnums=3)
def _laps(model: HDPMMSB, posterior: Posterior, graph: Graph, num_laps: int) -> tuple[Posterior, Array]:
    def lap(posterior: Posterior, _: None) -> tuple[Posterior, Array]:
        statistics = local_step(model, posterior, graph)
        posterior = global_step(model, posterior, statistics)
        return posterior, bound(model, posterior, expected_potentials(model, posterior), statistics)

    return jax.lax.scan(lap, posterior, length=num_laps)


def elbo(model: HDPMMSB, posterior: Posterior, data: Any) -> Any:
    """The evidence lower bound in nats, for a graph (with the best q(s, r)) or the `Statistics` of a local step."""
    check_pair(model, posterior)
    arguments = (
        (model, posterior.replace(ids=None), data)
        if isinstance(data, Statistics)
        else _anonymous(model, posterior, data)
    )
    return precisely(partial(_elbo, dtype=jnp.result_type(float)), *arguments)


def _anonymous(model: HDPMMSB, posterior: Posterior, data: Any) -> tuple[HDPMMSB, Posterior, Graph]:
    """Checked arguments without node ids, which would make each graph compile anew."""
    check_pair(model, posterior)
    graph = as_graph(data)
    if (graph.num_nodes, graph.directed, graph._ids) != (len(posterior.theta), posterior.directed, posterior.ids):
        raise ValueError("the posterior is for a graph with other nodes or another direction than this one")
    return model, posterior.replace(ids=None), graph.replace(_ids=None)


@partial(jax.jit, static_argnames="dtype")
def _local_step(model: HDPMMSB, posterior: Posterior, graph: Graph, dtype: Any) -> Statistics:
    return summarize(expected_potentials(model, posterior), graph, dtype)


@partial(jax.jit, static_argnames="dtype")
def _elbo(model: HDPMMSB, posterior: Posterior, data: Any, dtype: Any) -> Array:
    # q(s, r) is optimal, so holding it fixed leaves the gradient as it is.
    statistics = (
        data if isinstance(data, Statistics) else _local_step(*jax.lax.stop_gradient((model, posterior)), data, dtype)
    )
    return bound(model, posterior, expected_potentials(model, posterior), statistics)


@partial(jax.jit, static_argnames=("move_sticks", "differentiable"))
def update(
    model: HDPMMSB, posterior: Posterior, statistics: Statistics, move_sticks: bool = True, differentiable: bool = False
) -> Posterior:
    usage, blocks = (jnp.maximum(jnp.asarray(x, float), 0) for x in (statistics.usage, statistics.blocks))
    rows = model._rows(posterior.num_communities, len(usage))
    sticks = improve_sticks(rows, usage, posterior.sticks, differentiable) if move_sticks else posterior.sticks
    theta = model.alpha * sticks.expected_weights(posterior.num_communities) + jnp.pad(usage, ((0, 0), (0, 1)))
    if not posterior.directed:  # Both directions of a pair bear on one entry of w.
        blocks = jnp.where(jnp.eye(blocks.shape[1], dtype=bool), blocks, blocks + blocks.swapaxes(1, 2))
    return posterior.replace(sticks=sticks, theta=theta, blocks=blocks)


def expected_potentials(model: HDPMMSB, posterior: Posterior) -> Potentials:
    rows, shapes = model._rows(posterior.num_communities, len(posterior.theta)), model._pseudocounts + posterior.blocks
    log_blocks = digamma(shapes) - digamma(shapes.sum(0))
    if model.assortative:
        between = jnp.array([jnp.log1p(-model.epsilon), jnp.log(model.epsilon)])[:, None, None]
        log_blocks = jnp.where(jnp.eye(shapes.shape[1], dtype=bool), log_blocks, between)
    return Potentials(hdp.expected_log_rows(rows, posterior.theta)[:, :-1], log_blocks, posterior._active)


def summarize(
    potentials: Potentials,
    graph: Graph,
    dtype: Any,
    senders: tuple[Any, Any, int] | None = None,
    sample: tuple[Array, int] | None = None,
) -> Statistics:
    """Statistics of the pairs from `senders` (first, stop, a bound on their number), by default all.

    With `sample` (a key and a group size), those of the non-links are estimated.
    """
    first, stop, num_rows = senders or (None, graph.num_nodes, graph.num_nodes)
    symmetric, log_blocks = senders is None and not graph.directed, potentials.log_blocks
    log_p = jax.nn.log_softmax(potentials.log_memberships, where=potentials.active)
    p = jnp.exp(log_p).astype(dtype)
    if sample is None:
        non_links = _pairs.non_link_sums(graph, p, log_blocks[0], first, stop, num_rows, symmetric)
    else:
        non_links = _pairs.sampled_non_link_sums(sample[0], graph, p, log_blocks[0], sample[1], symmetric)
    links = _pairs.link_sums(graph, p, log_blocks[1], first, stop, symmetric)

    def expected(sums: Sums, factors: Array) -> tuple[Array, Array]:
        sent = dot(sums.sending, factors.T)
        return sent + (sent if sums.receiving is None else dot(sums.receiving, factors)), factors * dot(
            p.T, sums.sending
        )

    parts = list(map(expected, (non_links, links), jnp.exp(log_blocks).astype(dtype)))
    weight = 1.0 if graph.directed else 0.5
    usage, blocks = (
        weight * p * (parts[0][0] + parts[1][0]),
        weight * jnp.stack([part[1] for part in parts]).astype(float),
    )
    # H[q] = sum of log Z - E[log potentials] (Eq. 55 and 56, whose sign is misprinted).
    log_normalizer = weight * (non_links.log_normalizer + links.log_normalizer)
    entropy = log_normalizer - (usage * jnp.where(potentials.active, log_p, 0)).sum() - (blocks * log_blocks).sum()
    return Statistics(usage, blocks, entropy)


def bound(model: HDPMMSB, posterior: Posterior, potentials: Potentials, statistics: Statistics) -> Array:
    """The ELBO of `posterior`, whose expectations are `potentials`, with the q(s, r) behind `statistics`."""
    size, prior = len(potentials.active), model._pseudocounts
    learned = jnp.eye(size, dtype=bool) if model.assortative else jnp.tri(size, k=size * posterior.directed, dtype=bool)
    evidence = log_beta(*(prior + posterior.blocks)) - log_beta(*prior)
    kl = (posterior.blocks * potentials.log_blocks).sum(0) - evidence
    kl = jnp.where(learned & potentials.active & potentials.active[:, None], kl, 0).sum()
    expected = (statistics.usage * potentials.log_memberships).sum() + (statistics.blocks * potentials.log_blocks).sum()
    rows = model._rows(posterior.num_communities, len(posterior.theta))
    return expected + statistics.entropy - kl + hdp.l_hdp(rows, posterior.sticks, posterior.theta)
