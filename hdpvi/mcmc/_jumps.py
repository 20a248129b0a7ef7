"""Conditional updates of the Markov jump process with failed transitions (Dawson, Huang and Morrison, 2017).

Rates pi_jk ~ Gamma(a_jk, 1), with a = alpha beta + kappa on the diagonal. An attempt succeeds with probability
phi_jk. Given the holding times u_j, both the rates and the failed attempts integrate out:

    p(z, log u | a, phi) = prod_jk  Gamma(a + n) / Gamma(a)  (u phi)^n  (1 + u phi)^-(a + n)  /  prod_j Gamma(n_j)

Every update here uses that form, which mixes faster than conditioning on the rates. Arrays are (C + 1, C), with
the start distribution in row 0, where phi is one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hdpvi._foundation.numerics.draws import log_gamma_draw, poisson_draw
from hdpvi._foundation.numerics.slice_sampling import slice_sample
from hdpvi._foundation.numerics.stable import logsumexp
from hdpvi.mcmc._transitions import (
    LEAST_PSEUDOCOUNT,
    Concentrations,
    Hyperpriors,
    sample_row_concentrations,
    sample_top_level,
    total_rising,
)


class Jumps(NamedTuple):
    counts: Array  # n
    allowed: Array  # false where phi is zero, and in the rows that no jump leaves
    shapes: Array  # a
    log_times: Array  # (C + 1, 1) log u

    def exposure(self, log_similarity: Array) -> Array:
        """log(1 + u_j phi_jk)."""
        return jnp.where(self.allowed, jax.nn.softplus(self.log_times + log_similarity), 0)

    def terms(self, log_similarity: Array) -> Array:
        """Each entry's part of the log probability above, less its Gamma functions."""
        x = jnp.where(self.allowed, self.log_times + log_similarity, 0)
        return jnp.where(self.allowed, -self.counts * jax.nn.softplus(-x) - self.shapes * jax.nn.softplus(x), 0)


def prior_shapes(values: Concentrations, log_weights: Array) -> Array:
    return jnp.maximum(jnp.add(*values.pseudocounts(log_weights))[:, :-1], LEAST_PSEUDOCOUNT)


def sample_holding_times(key: Array, counts: Array, shapes: Array, log_totals: Array, log_similarity: Array) -> Jumps:
    """u given the total rates of success (Eq. 11), then again with the rates integrated out, to free their scale."""
    gamma_key, slice_key = jax.random.split(key)
    visited = counts.sum(1, keepdims=True) > 0
    log_times = jnp.where(
        visited, log_gamma_draw(gamma_key, jnp.maximum(counts.sum(1), 1))[:, None] - log_totals[:, None], 0
    )
    jumps = Jumps(counts, visited & (log_similarity > -jnp.inf), shapes, log_times)
    width = 5 + 2 / jnp.maximum(jnp.where(jumps.allowed, shapes, 0).sum(1, keepdims=True), 0.01)
    log_times = slice_sample(
        slice_key, lambda x: jumps._replace(log_times=x).terms(log_similarity).sum(1, keepdims=True), log_times, width
    )
    return jumps._replace(log_times=log_times)


def sample_concentrations(
    key: Array, values: Concentrations, priors: Hyperpriors, log_weights: Array, jumps: Jumps, log_similarity: Array
) -> tuple[Concentrations, Array]:
    """alpha and kappa, then gamma and log beta.

    The failed attempts bear on beta only through the tables that they open. Those are Poisson, with mean
    alpha beta_k log((1 + u_j) / (1 + u_j phi_jk)), so they are drawn directly, whatever the number of attempts.
    """
    alpha_key, tables_key, top_key = jax.random.split(key, 3)
    exposure = jumps.exposure(log_similarity)

    def log_likelihood(values: Concentrations) -> Array:
        shapes = prior_shapes(values, log_weights)
        return total_rising(shapes, jumps.counts, constants=False) - (shapes * exposure).sum()

    values = sample_row_concentrations(alpha_key, values, priors, log_likelihood)
    wasted = jnp.where(jumps.allowed.any(1, keepdims=True), jax.nn.softplus(jumps.log_times) - exposure, 0)
    failed = poisson_draw(tables_key, (values.pseudocounts(log_weights)[0][:, :-1] * jnp.maximum(wasted, 0)).sum(0))
    return sample_top_level(top_key, values, priors, log_weights, jumps.counts, True, failed)


def sample_rates(key: Array, jumps: Jumps, log_similarity: Array) -> tuple[Array, Array, Array]:
    """The normalised log transitions, each row's log total rate of success, and the (C, C) failed attempts."""
    rates_key, failures_key = jax.random.split(key)
    log_rates = log_gamma_draw(rates_key, jumps.shapes + jumps.counts) - jumps.exposure(log_similarity)
    successes = log_rates + log_similarity
    log_attempts = jnp.where(jumps.allowed.any(1, keepdims=True), log_rates + jumps.log_times, -jnp.inf)
    failures = poisson_draw(failures_key, (jnp.exp(jnp.minimum(log_attempts, 69)) * -jnp.expm1(log_similarity))[1:])
    return jax.nn.log_softmax(successes), logsumexp(successes), failures
