"""Coordinate ascent on the paper's ELBO: the local step, the global step, and the bound itself."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from hdpvi import hdp
from hdpvi._foundation.numerics.special import digamma, log_beta
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data import Graph
from hdpvi.hdp._internal import improve_sticks
from hdpvi.mmsb import _pairs
from hdpvi.mmsb._model import HDPMMSB, Posterior, Statistics
from hdpvi.mmsb._pairs import Sums


class Potentials(NamedTuple):
    log_memberships: Array  # (N, C) E[log pi]; zero for inactive communities
    log_blocks: Array  # (2, C, C) E[log (1 - w)] and E[log w]
    active: Array  # (C,)


@partial(jax.jit, static_argnames="dtype")
def local_step(model: HDPMMSB, posterior: Posterior, graph: Graph, dtype: DTypeLike) -> Statistics:
    return summarize(expected_potentials(model, posterior), graph, dtype)


@partial(jax.jit, static_argnames="dtype")
def elbo(model: HDPMMSB, posterior: Posterior, data: Any, dtype: DTypeLike) -> Array:
    # q(s, r) is optimal, so holding it fixed leaves the gradient as it is.
    statistics = (
        data if isinstance(data, Statistics) else local_step(*jax.lax.stop_gradient((model, posterior)), data, dtype)
    )
    return bound(model, posterior, expected_potentials(model, posterior), statistics)


@jax.jit
def global_step(model: HDPMMSB, posterior: Posterior, statistics: Statistics) -> tuple[Posterior, Array]:
    """The new posterior, and its ELBO."""
    posterior = update(model, posterior, statistics, differentiable=True)
    return posterior, bound(model, posterior, expected_potentials(model, posterior), statistics)


@partial(jax.jit, static_argnames=("move_sticks", "differentiable"))
def update(
    model: HDPMMSB, posterior: Posterior, statistics: Statistics, move_sticks: bool = True, differentiable: bool = False
) -> Posterior:
    """The global step. Statistics that rounding has left just below zero count as zero."""
    usage = jnp.maximum(jnp.asarray(statistics.usage, float), 0)
    blocks = jnp.maximum(jnp.asarray(statistics.blocks, float), 0)
    rows = model._rows(posterior.num_communities, len(usage))
    sticks = improve_sticks(rows, usage, posterior.sticks, differentiable) if move_sticks else posterior.sticks
    theta = model.alpha * sticks.expected_weights(posterior.num_communities) + jnp.pad(usage, ((0, 0), (0, 1)))
    if not posterior.directed:  # Both directions of a pair bear on one entry of w.
        blocks = jnp.where(jnp.eye(blocks.shape[1], dtype=bool), blocks, blocks + blocks.swapaxes(1, 2))
    return posterior.replace(sticks=sticks, theta=theta, blocks=blocks)


def expected_potentials(model: HDPMMSB, posterior: Posterior) -> Potentials:
    shapes = model._pseudocounts + posterior.blocks
    log_blocks = digamma(shapes) - digamma(shapes.sum(0))
    if model.assortative:
        between = jnp.array([jnp.log1p(-model.epsilon), jnp.log(model.epsilon)])[:, None, None]
        log_blocks = jnp.where(jnp.eye(shapes.shape[1], dtype=bool), log_blocks, between)
    rows = model._rows(posterior.num_communities, len(posterior.theta))
    return Potentials(hdp.expected_log_rows(rows, posterior.theta)[:, :-1], log_blocks, posterior._active)


def summarize(
    potentials: Potentials,
    graph: Graph,
    dtype: DTypeLike,
    senders: tuple[Array | int, Array | int, int] | None = None,
    sample: tuple[Array, int] | None = None,
) -> Statistics:
    """Statistics of the pairs from `senders` (first, stop, a bound on their number), by default all.

    With `sample` (a key and a group size), those of the non-links are estimated.
    """
    first, stop, num_rows = senders or (None, graph.num_nodes, graph.num_nodes)
    symmetric = senders is None and not graph.directed
    log_absent, log_present = potentials.log_blocks
    log_p = jax.nn.log_softmax(potentials.log_memberships, where=potentials.active)
    p = jnp.exp(log_p).astype(dtype)
    if sample is None:
        non_links = _pairs.non_link_sums(graph, p, log_absent, first, stop, num_rows, symmetric)
    else:
        key, group_size = sample
        non_links = _pairs.sampled_non_link_sums(key, graph, p, log_absent, group_size, symmetric)
    links = _pairs.link_sums(graph, p, log_present, first, stop, symmetric)

    weight = 1.0 if graph.directed else 0.5  # An undirected pair is met from both ends.
    non_link_usage, non_link_blocks = _expected_counts(p, non_links, log_absent)
    link_usage, link_blocks = _expected_counts(p, links, log_present)
    usage = weight * (non_link_usage + link_usage)
    blocks = weight * jnp.stack([non_link_blocks, link_blocks]).astype(float)

    # H[q] = sum of log Z - E[log potentials] (Eq. 55 and 56, whose sign is misprinted).
    log_normalizer = weight * (non_links.log_normalizer + links.log_normalizer)
    of_memberships = (usage * jnp.where(potentials.active, log_p, 0)).sum()
    of_blocks = (blocks * potentials.log_blocks).sum()
    return Statistics(usage, blocks, log_normalizer - of_memberships - of_blocks)


def _expected_counts(p: Array, sums: Sums, log_factors: Array) -> tuple[Array, Array]:
    """The (N, C) usage and (C, C) blocks of one kind of pair: sums of q(s_ij = k, r_ij = l) = p_ik F_kl p_jl / Z_ij."""
    factors = jnp.exp(log_factors).astype(p.dtype)
    sent = dot(sums.sending, factors.T)
    received = sent if sums.receiving is None else dot(sums.receiving, factors)
    return p * (sent + received), factors * dot(p.T, sums.sending)


def bound(model: HDPMMSB, posterior: Posterior, potentials: Potentials, statistics: Statistics) -> Array:
    """The ELBO of `posterior`, whose expectations are `potentials`, with the q(s, r) behind `statistics`:

    E[log p(s, r | pi)] + E[log p(y | s, r, w)] + H[q(s, r)] - KL(q(w) || p(w)) + L_HDP
    """
    of_memberships = (statistics.usage * potentials.log_memberships).sum()
    of_blocks = (statistics.blocks * potentials.log_blocks).sum()
    rows = model._rows(posterior.num_communities, len(posterior.theta))
    expected = of_memberships + of_blocks + statistics.entropy
    return (
        expected - _block_divergence(model, posterior, potentials) + hdp.l_hdp(rows, posterior.sticks, posterior.theta)
    )


def _block_divergence(model: HDPMMSB, posterior: Posterior, potentials: Potentials) -> Array:
    """KL(q(w) || p(w)), over the entries of w that are learned."""
    size = len(potentials.active)
    prior = model._pseudocounts
    learned = jnp.eye(size, dtype=bool) if model.assortative else jnp.tri(size, k=size * posterior.directed, dtype=bool)
    evidence = log_beta(*(prior + posterior.blocks)) - log_beta(*prior)
    each = (posterior.blocks * potentials.log_blocks).sum(0) - evidence
    return jnp.where(learned & potentials.active & potentials.active[:, None], each, 0).sum()
