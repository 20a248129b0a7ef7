"""The steps when nodes have shares in communities: mean-field inference with q(s, r) q(pi) q(w).

As in the paper's model, the two ends of a link each draw a community. Here the non-links draw none, since a Poisson
count of zero needs no explaining. alpha beta is a point estimate, so the objective is an ELBO given that estimate,
less what it would cost to learn beta.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy

from hdpvi._foundation.numerics.special import digamma, gammaln
from hdpvi.mmsb._corrected.terms import Data, Entries, Rates, best_rates, best_sticks, for_each_node, over_nodes

FIRST_ALPHA = 0.3
ALPHAS = 1e-3, 1e2  # Beyond these, memberships are as good as single, or all alike.
LEAST_WEIGHT = 1e-8  # of a community in beta, which keeps digamma finite in float32
TINY = 1e-30


class Factors(NamedTuple):
    usage: Array  # (N, C) the expected ends of links at which a node acts in a community; q(pi) adds `prior`
    prior: Array  # (C,) alpha beta, and zero for inactive communities
    rates: Rates
    size: Array

    @property
    def memberships(self) -> Array:
        """(N, C) E[pi]."""
        return _expected_shares(self.usage, self.prior)


class Statistics(NamedTuple):
    usage: Array  # (N, C)
    within: Array  # (C,) the expected links whose ends both act in a community
    entropy: Array  # of q(s, r)


def begin(data: Data, memberships: Array, size: Array, alpha: Array) -> Factors:
    """Factors as if the ends of each link drew their communities without regard to one another."""
    count = data.counts.within(memberships)
    rates, _ = best_rates(data, data.exposure_within(memberships), count, size)
    weights = _weights(over_nodes(jnp.asarray, memberships), size)
    return Factors(data.degrees[:, None] * memberships, alpha * weights, rates, size)


def local_step(data: Data, factors: Factors) -> Statistics:
    """The statistics of the best q(s, r), at a cost of links x C.

        q(s_ij = k, r_ij = l) = p_ik F_kl p_jl / Z_ij,  p = exp E[log pi],  F = exp E[log w]

    F is a diagonal on a constant, so F p takes no matrix product.
    """
    dtype = factors.usage.dtype
    active = jnp.arange(len(factors.prior)) < factors.size
    prior = jnp.where(active, factors.prior, 1).astype(dtype)
    p = for_each_node(lambda usage: jax.nn.softmax(digamma(usage + prior), where=active), factors.usage)
    log_rates = factors.rates.mean_log
    within = jnp.exp(log_rates[:-1]).astype(dtype)
    between = jnp.exp(log_rates[-1]).astype(dtype)

    def times_rates(x: Array) -> Array:
        return within * x + between * (x.sum(1, keepdims=True) - x)

    def add(partners: Array, chunk: Entries) -> tuple[Array, Array]:
        theirs = p[chunk.columns]
        normalizers = jnp.maximum((p[chunk.rows] * times_rates(theirs)).sum(1), TINY)
        partners = partners.at[chunk.rows].add((chunk.values / normalizers)[:, None] * theirs)
        return partners, (chunk.values * jnp.log(normalizers)).sum(dtype=float)

    partners, log_normalizers = lax.scan(add, jnp.zeros_like(p), data.counts)  # (N, C) the sum of x_ij p_j / Z_ij
    usage = p * times_rates(partners)
    count = within * over_nodes(jnp.multiply, p, partners) / 2
    all_counts = jnp.append(count, data.totals[1] - count.sum())
    log_potentials = over_nodes(xlogy, usage, p).sum() + (all_counts * log_rates).sum()
    return Statistics(usage, count, log_normalizers.sum() / 2 - log_potentials)


def global_step(data: Data, statistics: Statistics, prior: Array, size: Array) -> tuple[Factors, Array]:
    """A step on alpha beta from `prior`, then q(pi) = Dirichlet(alpha beta + usage), the best q(w), and the objective.

    The step is Minka's (2000), through the expected tables t_k = sum_i a_k (psi(a_k + usage_ik) - psi(a_k)).
    q(pi) leaves out the pull of the exposure, which is the same for all communities when each expects as many links
    as it has. The objective leaves out nothing.
    """
    usage = statistics.usage
    active = jnp.arange(len(prior)) < size
    degrees = data.degrees.astype(float)

    before = jnp.where(active, prior, 1).astype(usage.dtype)
    tables = jnp.where(active, prior * over_nodes(lambda n: digamma(n + before) - digamma(before), usage), 0)
    tables = jnp.maximum(tables, 0)
    slope = (digamma(degrees + prior.sum()) - digamma(prior.sum())).sum()
    alpha = jnp.clip(tables.sum() / jnp.maximum(slope, TINY), *ALPHAS)
    weights = _weights(tables, size)

    after = jnp.where(active, alpha * weights, 1).astype(usage.dtype)
    ends_term = jnp.where(active, over_nodes(lambda n: gammaln(n + after) - gammaln(after), usage), 0).sum()
    ends_term -= (gammaln(degrees + alpha) - gammaln(alpha)).sum()
    weights_term = best_sticks(tables, size, len(usage))[1] - xlogy(tables, weights).sum()

    exposure = data.exposure_within(_expected_shares(usage, alpha * weights))
    rates, rate_term = best_rates(data, exposure, statistics.within, size)
    return Factors(usage, alpha * weights, rates, size), statistics.entropy + ends_term + weights_term + rate_term


def _expected_shares(usage: Array, prior: Array) -> Array:
    theta = usage + prior.astype(usage.dtype)
    return theta / theta.sum(1, keepdims=True)


def _weights(tables: Array, size: Array) -> Array:
    floored = jnp.maximum(tables / jnp.maximum(tables.sum(), TINY), LEAST_WEIGHT)
    weights = jnp.where(jnp.arange(len(tables)) < size, floored, 0)
    return weights / weights.sum()
