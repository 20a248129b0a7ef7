"""Nodes with shares in communities: the updates and the objective of `_corrected/overlapping.py`, on the host.

A node that has never acted in a community has a potential exp(digamma(alpha beta_k)) there, which is as good as zero.
So only the M entries of the usage that matter are kept, and a lap costs the links times the communities that their
two ends share.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import digamma, gammaln, xlogy

from hdpvi.data._internal import ranges
from hdpvi.mmsb._corrected.overlapping import ALPHAS, FIRST_ALPHA, LEAST_WEIGHT, TINY
from hdpvi.mmsb._host.separate import gamma_rates
from hdpvi.mmsb._network import Network
from hdpvi.mmsb._partition import label_evidence, rate_evidence

LEAST_USAGE = 0.03  # of a link, or of a node's degree if that is less. A smaller entry is dropped.
SHRINKAGE = 0.7  # The entries are listed again once no more than this share of them matter.


class Support(NamedTuple):
    """The entries, and the T ways in which the two ends of one of the E links can act in the same community."""

    nodes: np.ndarray  # (M,) in order
    communities: np.ndarray  # (M,)
    links: np.ndarray  # (T,) and
    ends: np.ndarray  # (2, T) the entries of those links' two nodes

    @classmethod
    def of(cls, network: Network, kept: np.ndarray) -> "Support":
        """From an (N, K) mask."""
        nodes, communities = np.nonzero(kept)
        lengths = kept.sum(1)
        pairs = network.upper.row, network.upper.col
        fewer, more = np.where(lengths[pairs[0]] <= lengths[pairs[1]], pairs, pairs[::-1])
        links = np.repeat(np.arange(len(fewer)), lengths[fewer])
        own = ranges((lengths.cumsum() - lengths)[fewer], lengths[fewer])
        places = np.full(kept.shape, -1, np.int32)
        places[nodes, communities] = np.arange(len(nodes))
        other = places[more[links], communities[own]]
        shared = other >= 0
        return cls(nodes, communities, links[shared], np.array([own[shared], other[shared]]))

    def only(self, kept: np.ndarray) -> "Support":
        shared = kept[self.ends[0]] & kept[self.ends[1]]
        ends = (kept.cumsum() - 1)[self.ends.compress(shared, 1)]
        return Support(self.nodes[kept], self.communities[kept], self.links[shared], ends)


class Overlapping(NamedTuple):
    support: Support
    usage: np.ndarray  # (M,) the expected ends of links at which a node acts in a community
    prior: np.ndarray  # (K,) alpha beta
    within: np.ndarray  # (2, K) the expected exposure and count within each community
    elbo: float
    num_nodes: int
    dtype: np.dtype  # of the memberships

    @property
    def size(self) -> int:
        return len(self.prior)

    @property
    def memberships(self) -> np.ndarray:
        """(N, K) E[pi]."""
        shares = np.tile(self.prior.astype(self.dtype), (self.num_nodes, 1))
        shares[self.support.nodes, self.support.communities] += self.usage
        shares /= shares.sum(1, keepdims=True)
        return shares


def begin(network: Network, memberships: np.ndarray, alpha: float = FIRST_ALPHA) -> Overlapping:
    """As if the ends of each link drew their communities without regard to one another."""
    least = np.minimum(LEAST_USAGE / np.maximum(network.degrees, 1), memberships.max(1))
    support = Support.of(network, memberships >= least[:, None])
    shares = memberships[support.nodes, support.communities].astype(float)
    shares /= np.bincount(support.nodes, shares)[support.nodes]
    sums = network.exposures(memberships), network.neighbours(memberships)
    within = np.array([(memberships * each).sum(0, dtype=float) / 2 for each in sums])
    prior = alpha * _weights(memberships.sum(0, dtype=float))
    return Overlapping(
        support, network.degrees[support.nodes] * shares, prior, within, -np.inf, len(memberships), memberships.dtype
    )


def lap(network: Network, state: Overlapping) -> Overlapping:
    """A local step and a global step."""
    kept = state.usage >= LEAST_USAGE * np.minimum(network.degrees, 1)[state.support.nodes]
    if kept.mean() <= SHRINKAGE:
        state = state._replace(support=state.support.only(kept), usage=state.usage[kept])
    usage, counts, entropy = _local_step(network, state)
    size = state.size
    communities = state.support.communities
    degrees, repeats = network.distinct_degrees

    gained = digamma(usage + state.prior[communities]) - digamma(state.prior)[communities]
    tables = np.maximum(state.prior * np.bincount(communities, gained, size), 0)
    slope = repeats @ (digamma(degrees + state.prior.sum()) - digamma(state.prior.sum()))
    alpha = np.clip(tables.sum() / max(slope, TINY), *ALPHAS)
    prior = alpha * _weights(tables)

    ends_term = (gammaln(usage + prior[communities]) - gammaln(prior)[communities]).sum()
    ends_term -= repeats @ (gammaln(degrees + alpha) - gammaln(alpha))
    weights_term = label_evidence(tables) + np.log1p(len(network.degrees)) - xlogy(tables, prior / alpha).sum()
    within = np.array([_exposures(network, state.support, usage, prior), counts])
    between = network.totals - within.sum(1)
    rate_term = rate_evidence(within, size).sum() + rate_evidence(between, 1) - rate_evidence(network.totals, 1)
    elbo = float(entropy + ends_term + weights_term + rate_term)
    return state._replace(usage=usage, prior=prior, within=within, elbo=elbo)


def _local_step(network: Network, state: Overlapping) -> tuple[np.ndarray, np.ndarray, float]:
    """The usage, the (K,) counts within communities and the entropy of the best q(s, r) over the entries."""
    nodes, communities, links, ends = state.support
    pairs = network.upper
    logits = digamma(state.usage + state.prior[communities]) - digamma(network.degrees + state.prior.sum())[nodes]
    p = np.exp(np.maximum(logits, -300))
    p /= np.bincount(nodes, p)[nodes]
    shapes, rates = gamma_rates(state.within, network.totals)
    log_rates = digamma(shapes) - np.log(rates)
    between = np.exp(log_rates[-1])
    excess = np.exp(log_rates[:-1]) - between

    together = p[ends[0]] * p[ends[1]]
    homes = communities[ends[0]]
    excesses = together * excess[homes]
    normalizers = np.maximum(between + np.bincount(links, excesses, pairs.nnz), TINY)
    scaled = pairs.data / normalizers
    shares = scaled[links]
    excesses *= shares
    partners = np.bincount(pairs.row, scaled, pairs.shape[0]) + np.bincount(pairs.col, scaled, pairs.shape[0])
    first, second = (np.bincount(end, excesses, len(p)) for end in ends)
    usage = np.maximum(between * p * partners[nodes] + first + second, 0)
    counts = np.bincount(homes, together * shares, state.size) * (between + excess)
    log_potentials = xlogy(usage, p).sum() + np.append(counts, network.totals[1] - counts.sum()) @ log_rates
    return usage, counts, pairs.data @ np.log(normalizers) - log_potentials


def _exposures(network: Network, support: Support, usage: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """(K,) the sum of c_ij pi_ik pi_jk over the observed pairs, where pi_i = (usage_i + prior) / (degree_i + alpha)."""
    scales = 1 / (network.degrees + prior.sum())
    own = sparse.csr_array((usage * scales[support.nodes], support[:2]), (len(scales), len(prior)))

    def summed(ends: np.ndarray) -> np.ndarray:
        return ends @ own + (ends @ scales) * prior

    def paired(exposures: sparse.csr_array) -> np.ndarray:
        reached = exposures @ scales
        return (own * (exposures @ own)).sum(0) + 2 * prior * (reached @ own) + prior**2 * (reached @ scales)

    return summed(network.sent) * summed(network.received) - paired(network.unobserved) / 2


def _weights(tables: np.ndarray) -> np.ndarray:
    floored = np.maximum(tables / max(tables.sum(), TINY), LEAST_WEIGHT)
    return floored / floored.sum()
