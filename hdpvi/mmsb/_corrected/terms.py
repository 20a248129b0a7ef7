"""What the two forms of the degree-corrected model share: sums over links, q(w), and the top-level sticks.

Arrays have room for C communities, of which the first `size` are active. Those of N x C follow the dtype of the
graph's counts, and sums over nodes are in the widest float that is enabled.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from hdpvi._foundation.devices import tuning
from hdpvi._foundation.numerics.special import digamma, gammaln, log_beta
from hdpvi.mmsb._network import Network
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
            return jnp.asarray(np.pad(x.astype(dtype), (0, -len(x) % chunk)).reshape(-1, chunk))

        return cls(chunked(entries.row, np.int32), chunked(entries.col, np.int32), chunked(entries.data, dtype))

    def times(self, x: Array) -> Array:
        """The product with an (N, C) array."""

        def add(total: Array, chunk: Entries) -> tuple[Array, None]:
            return total.at[chunk.rows].add(chunk.values[:, None] * x[chunk.columns]), None

        return lax.scan(add, jnp.zeros_like(x), self)[0]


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
        per_node = (jnp.asarray(x.astype(dtype)) for x in (network.sent, network.received, network.degrees))
        matrices = Entries.of(network.counts, dtype), Entries.of(network.hidden, dtype)
        return cls(*matrices, *per_node, jnp.asarray(network.totals))  # type: ignore[call-arg]

    def exposure(self, memberships: Array) -> Array:
        """(N, C) the sum of c_ij pi_jk over the observed pairs of node i, without visiting them."""
        sent = self.sent[:, None]
        received = self.received[:, None]
        all_sent = over_nodes(sent * memberships).astype(memberships.dtype)
        all_received = over_nodes(received * memberships).astype(memberships.dtype)
        everyone = sent * all_received + received * all_sent
        return everyone - 2 * sent * received * memberships - self.hidden.times(memberships)

    def exposure_within(self, memberships: Array) -> Array:
        """(C,) the sum of c_ij pi_ik pi_jk over the observed pairs."""
        sent = self.sent[:, None] * memberships
        received = self.received[:, None] * memberships
        unobserved = sent * received + memberships * self.hidden.times(memberships) / 2
        return over_nodes(sent) * over_nodes(received) - over_nodes(unobserved)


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


def over_nodes(x: Array) -> Array:
    return x.sum(0, dtype=float)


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
