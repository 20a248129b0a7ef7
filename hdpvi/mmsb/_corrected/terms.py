"""What the two forms of the degree-corrected model share: sums over links, q(w), and the top-level sticks.

Arrays have room for C communities, of which the first `size` are active. Those of N x C follow the dtype of the
graph's counts, and sums over nodes are in the widest float that is enabled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from hdpvi._foundation.devices import tuning
from hdpvi._foundation.numerics.special import digamma, gammaln, log_beta
from hdpvi.data import Graph
from hdpvi.mmsb._network import Arcs, Network
from hdpvi.mmsb._partition import COMMUNITIES_PER_GAMMA


class Entries(NamedTuple):
    """A sparse matrix in chunks. Each array is (chunks, entries), and padding has the value zero."""

    rows: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array, dtype: np.dtype) -> "Entries":
        chunk = tuning.current().link_chunk
        entries = matrix.tocoo()

        def chunked(x: np.ndarray, dtype: np.dtype | type) -> Array:
            return jax.device_put(np.pad(x.astype(dtype), (0, -len(x) % chunk)).reshape(-1, chunk))

        return cls(chunked(entries.row, np.int32), chunked(entries.col, np.int32), chunked(entries.data, dtype))

    @classmethod
    def both_ways(cls, pairs: Array, values: Array) -> "Entries":
        """The symmetric matrix to which each of the (n, 2) pairs adds its value in both directions."""
        chunk = tuning.current().link_chunk
        fields = pairs.ravel(), pairs[:, ::-1].ravel(), jnp.repeat(values, 2)
        return cls(*(jnp.pad(x, (0, -len(x) % chunk)).reshape(-1, chunk) for x in fields))

    def times(self, x: Array) -> Array:
        """The product with an (N, C) array."""

        def add(total: Array, chunk: Entries) -> tuple[Array, None]:
            return total.at[chunk.rows].add(chunk.values[:, None] * x[chunk.columns]), None

        return lax.scan(add, jnp.zeros_like(x), self)[0]

    def within(self, x: Array) -> Array:
        """(C,) the sum of value_ij x_ik x_jk over the unordered pairs of a symmetric matrix."""

        def add(total: Array, chunk: Entries) -> tuple[Array, None]:
            return total + (chunk.values[:, None] * x[chunk.rows] * x[chunk.columns]).sum(0, dtype=float), None

        return lax.scan(add, jnp.zeros(x.shape[1]), self)[0] / 2


class Data(NamedTuple):
    """A `Network` on the device."""

    counts: Entries
    hidden: Entries
    sent: Array  # (N,)
    received: Array  # (N,)
    degrees: Array  # (N,)
    totals: Array  # (2,)

    @classmethod
    def of(cls, network: Network, dtype: np.dtype) -> "Data":
        return cls(
            counts=Entries.of(network.counts, dtype),
            hidden=Entries.of(network.hidden, dtype),
            sent=jax.device_put(network.sent.astype(dtype)),
            received=jax.device_put(network.received.astype(dtype)),
            degrees=jax.device_put(network.degrees.astype(dtype)),
            totals=jax.device_put(network.totals),
        )

    @classmethod
    def traced(cls, graph: Graph, dispersion: Any, dtype: Any) -> "Data":
        """The same sums from a graph that may be traced, for the pure steps."""
        arcs = Arcs.of(graph, dispersion)
        counts, hidden, sent, received = (jnp.asarray(x, dtype) for x in arcs)
        links = Entries.both_ways(graph.links, counts)
        degrees = links.times(jnp.ones((graph.num_nodes, 1), dtype))[:, 0]
        return cls(links, Entries.both_ways(graph.missing, hidden), sent, received, degrees, jnp.stack(arcs.totals))

    def exposure(self, memberships: Array) -> Array:
        """(N, C) the sum of c_ij pi_jk over the observed pairs of node i, without visiting them."""
        sent = self.sent[:, None]
        received = self.received[:, None]
        all_sent = over_nodes(jnp.multiply, memberships, sent).astype(memberships.dtype)
        all_received = over_nodes(jnp.multiply, memberships, received).astype(memberships.dtype)
        everyone = sent * all_received + received * all_sent
        return everyone - 2 * sent * received * memberships - self.hidden.times(memberships)

    def exposure_within(self, memberships: Array) -> Array:
        """(C,) the sum of c_ij pi_ik pi_jk over the observed pairs."""
        sent = over_nodes(jnp.multiply, memberships, self.sent[:, None])
        received = over_nodes(jnp.multiply, memberships, self.received[:, None])
        loops = over_nodes(lambda x, own: own * x**2, memberships, (self.sent * self.received)[:, None])
        return sent * received - loops - self.hidden.within(memberships)


class Rates(NamedTuple):
    """q(w) = Gamma(shape, rate). Each array is (C + 1,): within each community, and last between communities."""

    shape: Array
    rate: Array

    @property
    def mean(self) -> Array:
        return self.shape / self.rate

    @property
    def mean_log(self) -> Array:
        return digamma(self.shape) - jnp.log(self.rate)


def over_nodes(term: Callable[..., Array], *arrays: Array) -> Array:
    """(C,) the sum over the rows of `term(*arrays)`, a block at a time, so that no temporary is N x C."""
    num_nodes, room = arrays[0].shape
    height = _block_height(arrays[0])

    def add(block: Array, total: Array) -> Array:
        top = jnp.minimum(block * height, num_nodes - height)  # The last block overlaps the one before.
        new = top + jnp.arange(height) >= block * height
        terms = term(*(lax.dynamic_slice_in_dim(x, top, height) for x in arrays))
        return total + jnp.where(new[:, None], terms, 0).sum(0, dtype=float)

    return lax.fori_loop(0, -(-num_nodes // height), add, jnp.zeros(room))


def for_each_node(function: Callable[[Array], Array], x: Array) -> Array:
    """`function(x)`, for one that maps each row to a row, a block at a time."""
    height = _block_height(x)

    def fill(block: Array, result: Array) -> Array:
        top = jnp.minimum(block * height, len(x) - height)
        return lax.dynamic_update_slice_in_dim(result, function(lax.dynamic_slice_in_dim(x, top, height)), top, 0)

    return lax.fori_loop(0, -(-len(x) // height), fill, jnp.zeros_like(x))


def _block_height(x: Array) -> int:
    return min(len(x), tuning.current().node_block_cells // x.shape[1] + 1)


def best_rates(data: Data, exposure: Array, count: Array, size: Array) -> tuple[Rates, Array]:
    """The best q(w) for the (C,) sums within communities, and with it E[log p(x, w) / q(w)] less one community's.

    For a prior with mean m, q(w) = Gamma(1 + count, 1 / m + exposure), and the term is log Gamma(shape) -
    shape log rate - log m. It is zero for a community with no exposure and no count.
    """
    means = jnp.append(jnp.full(len(count), size, float), 1)
    exposure = jnp.maximum(jnp.append(exposure, data.totals[0] - exposure.sum()), 0)
    count = jnp.maximum(jnp.append(count, data.totals[1] - count.sum()), 0)
    rates = Rates(1 + count, 1 / means + exposure)
    single = Rates(1 + data.totals[1], 1 + data.totals[0])
    return rates, (_log_normalizer(rates) - jnp.log(means)).sum() - _log_normalizer(single)


def best_sticks(tables: Array, size: Array, num_nodes: int) -> tuple[Array, Array]:
    """E[log beta] under the best q(u) for (C,) draws from beta, and E[log p(draws, u) / q(u)] less one community's.

    With the largest first, q(u_k) = Beta(1 + n_k, gamma + n_>k), and the term is the sum of log B(those) / B(1, gamma).
    """
    gamma = jnp.maximum(size / COMMUNITIES_PER_GAMMA, 1.0).astype(float)
    place = jnp.arange(len(tables))
    after = (tables < tables[:, None]) | ((tables == tables[:, None]) & (place > place[:, None]))  # [k, l]: l follows k
    taken = 1 + tables
    left = gamma + jnp.where(after, tables, 0).sum(1)
    log_whole = digamma(taken + left)
    passed = jnp.where(after, (digamma(left) - log_whole)[:, None], 0).sum(0)
    evidence = (log_beta(taken, left) + jnp.log(gamma)).sum()
    return digamma(taken) - log_whole + passed, evidence + np.log1p(num_nodes)


def _log_normalizer(rates: Rates) -> Array:
    return gammaln(rates.shape) - rates.shape * jnp.log(rates.rate)
