"""Sums over the pairs of a graph, without an N x N array.

With memberships p and block potentials F, q(s_ij = k, r_ij = l) = p_ik F_kl p_jl / Z_ij. Every statistic follows
from the sums over j of p_j / Z_ij, and the same over i. For non-links these are matrix products, a tile of rows
at a time. Links, and the pairs to leave out of a tile, are read from the graph's sorted lists in chunks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.devices import tuning
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data import Graph


class Sums(NamedTuple):
    sending: Array  # (N, C) sum over j of p_j / Z_ij
    receiving: Array | None  # (N, C) sum over i of p_i / Z_ij; None where symmetry makes it `sending`
    log_normalizer: Array  # sum of log Z_ij


def over_pairs(
    pairs: Array, first: Any, stop: Any, visit: Callable[[Any, Array, Array, Array], Any], carry: Any
) -> Any:
    """Call visit(carry, senders, receivers, valid) on chunks of all pairs, or those from [first, stop)."""
    if not len(pairs):
        return carry
    whole = first is None  # Then the number of chunks is static, and the loop can be differentiated.
    low, high = (0, len(pairs)) if whole else jnp.searchsorted(pairs[:, 0], jnp.array([first, stop], jnp.int32))
    size = min(tuning.current().link_chunk, len(pairs))

    def step(chunk: Array, carry: Any) -> Any:
        index = low + chunk * size + jnp.arange(size, dtype=jnp.int32)
        return visit(carry, pairs[index, 0], pairs[index, 1], index < high)

    return lax.fori_loop(0, (high - low + size - 1) // size, step, carry)


def neighbour_sums(graph: Graph, x: Array, reverse: bool = False) -> Array:
    """The adjacency matrix, or its transpose, times the (N, C) array `x`."""

    def add(total: Array, senders: Array, receivers: Array, valid: Array) -> Array:
        target, source = (receivers, senders) if reverse else (senders, receivers)
        return total.at[target].add(jnp.where(valid[:, None], x[source], 0))

    return over_pairs(graph.links, None, None, add, jnp.zeros_like(x))


def link_sums(graph: Graph, p: Array, log_blocks: Array, first: Any, stop: Any, symmetric: bool) -> Sums:
    """Over the links from the senders in [first, stop), with Z_ij = p_i^T F p_j (Eq. 49)."""
    left = dot(p, jnp.exp(log_blocks).astype(p.dtype))

    def add(sums: Sums, senders: Array, receivers: Array, valid: Array) -> Sums:
        normalizers = jnp.maximum((left[senders] * p[receivers]).sum(1), 1e-30)
        weights = jnp.where(valid, 1 / normalizers, 0)[:, None]
        return Sums(
            sums.sending.at[senders].add(weights * p[receivers]),
            None if sums.receiving is None else sums.receiving.at[receivers].add(weights * p[senders]),
            sums.log_normalizer + jnp.where(valid, jnp.log(normalizers), 0).sum(dtype=float),
        )

    return over_pairs(graph.links, first, stop, add, _nothing(p, symmetric))


def non_link_sums(
    graph: Graph, p: Array, log_blocks: Array, first: Any, stop: Any, num_rows: int, symmetric: bool
) -> Sums:
    """Over all observed non-links from the senders in [first, stop), of which there are at most `num_rows`."""
    size = graph.num_nodes
    left = dot(p, jnp.expm1(log_blocks).astype(p.dtype))
    tiles = -(-num_rows // max(tuning.current().pair_tile_cells // size, tuning.current().least_tile_rows))
    height = -(-num_rows // tiles)

    def add(tile: Array, sums: Sums) -> Sums:
        top = ((first if first is not None else 0) + tile * height).astype(jnp.int32)
        rows = top + jnp.arange(height, dtype=jnp.int32)

        def leave_out(absent: Array, senders: Array, receivers: Array, valid: Array) -> Array:
            return absent.at[jnp.where(valid, senders - top, height), receivers].set(True, mode="drop")

        absent = rows[:, None] == jnp.arange(size)
        for pairs in (graph.links, graph.missing):
            absent = over_pairs(pairs, top, top + height, leave_out, absent)
        weights, logs = _weights_and_logs(dot(left[rows], p.T), absent)
        inside = (rows < stop)[:, None]
        return Sums(
            sums.sending.at[rows].add(jnp.where(inside, dot(weights, p), 0), mode="drop"),
            None if sums.receiving is None else sums.receiving + dot(weights.T, jnp.where(inside, p[rows], 0)),
            sums.log_normalizer + jnp.where(inside[:, 0], logs, 0).sum(dtype=float),
        )

    return lax.fori_loop(0, tiles, jax.checkpoint(add), _nothing(p, symmetric))


def sampled_non_link_sums(
    key: Array, graph: Graph, p: Array, log_blocks: Array, group_size: int, symmetric: bool
) -> Sums:
    """An unbiased estimate of `non_link_sums`, from the pairs within random groups of nodes."""
    size = graph.num_nodes
    groups = -(-size // group_size)
    height = -(-size // groups)
    tiles = -(-groups // max(tuning.current().pair_tile_cells // height**2, 1))
    room = tiles * -(-groups // tiles)
    place = jax.random.permutation(key, size).astype(jnp.int32)
    slot, group = jnp.divmod(place, groups)
    larger = size - groups * (height - 1)
    sampled = larger * height * (height - 1) + (groups - larger) * (height - 1) * (height - 2)

    grouped = jnp.zeros((room, height, p.shape[1]), p.dtype).at[group, slot].set(p)
    # An empty slot has no membership, so it adds nothing to any sum.
    absent = jnp.tile(jnp.eye(height, dtype=bool), (room, 1, 1))
    for senders, receivers in (graph.links.T, graph.missing.T):
        together = jnp.where(group[senders] == group[receivers], group[senders], room)
        absent = absent.at[together, slot[senders], slot[receivers]].set(True, mode="drop")

    def within(tile: list[Array]) -> Sums:
        members, absent = tile
        left = dot(members, jnp.expm1(log_blocks).astype(p.dtype))
        weights, logs = _weights_and_logs(dot(left, members.mT), absent)
        return Sums(dot(weights, members), None if symmetric else dot(weights.mT, members), logs.sum(dtype=float))

    tiled = lax.map(within, [x.reshape(tiles, -1, *x.shape[1:]) for x in (grouped, absent)])
    sending, receiving = jax.tree.map(lambda x: x.reshape(grouped.shape)[group, slot], tiled[:2])
    sums = Sums(sending, receiving, tiled.log_normalizer.sum())
    return jax.tree.map(lambda x: x * (size * (size - 1) / max(sampled, 1)), sums)


def _weights_and_logs(excess: Array, absent: Array) -> tuple[Array, Array]:
    """1 / Z and the row sums of log Z, from Z - 1, which keeps its digits where Z is near one."""
    excess = jnp.where(absent, 0, jnp.maximum(excess, jnp.finfo(excess.dtype).eps - 1))
    return jnp.where(absent, 0, 1 / (1 + excess)), jnp.log1p(excess).sum(-1)


def _nothing(p: Array, symmetric: bool) -> Sums:
    return Sums(jnp.zeros_like(p), None if symmetric else jnp.zeros_like(p), jnp.zeros(()))
