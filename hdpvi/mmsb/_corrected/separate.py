"""The steps when each node is in one community z_i: mean-field inference with q(z) q(w) q(u)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from hdpvi.mmsb._corrected.terms import Data, Rates, best_rates, best_sticks, over_nodes

STEP_SIZES = (0.7, 0.2)  # The second is for when the first overshoots.
OVERSHOOT = 1e-4  # nats per node that a lap must lose for that; less may be rounding


class Factors(NamedTuple):
    memberships: Array  # (N, C) q(z)
    neighbours: Array  # (N, C) the sum over j of x_ij q(z_j = k)
    rates: Rates
    log_weights: Array  # (C,) E[log beta]
    size: Array


def begin(data: Data, memberships: Array, size: Array) -> tuple[Factors, Array]:
    """The global step: the best q(w) and q(u) for this q(z), and the ELBO."""
    neighbours = data.counts.times(memberships)
    count = over_nodes(jnp.multiply, memberships, neighbours) / 2
    rates, rate_term = best_rates(data, data.exposure_within(memberships), count, size)
    log_weights, label_term = best_sticks(over_nodes(jnp.asarray, memberships), size, len(memberships))
    entropy = -over_nodes(xlogy, memberships, memberships).sum()
    return Factors(memberships, neighbours, rates, log_weights, size), rate_term + label_term + entropy


def local_step(data: Data, factors: Factors, step_size: Array) -> Array:
    """Move every q(z_i) a step towards its best, given all the others.

    With w_0 the rate between communities, the best is

        log q(z_i = k) = E[log beta_k] + sum_j q(z_j = k) (x_ij E[log w_kk / w_0] - c_ij E[w_kk - w_0]) + constant

    A whole step for all nodes at once can overshoot, as when two neighbours swap communities for ever.
    """
    memberships = factors.memberships
    dtype = memberships.dtype
    per_link = (factors.rates.mean_log[:-1] - factors.rates.mean_log[-1]).astype(dtype)
    per_exposure = (factors.rates.mean[:-1] - factors.rates.mean[-1]).astype(dtype)
    logits = factors.neighbours * per_link - data.exposure(memberships) * per_exposure
    logits += factors.log_weights.astype(dtype)
    best = jax.nn.softmax(logits, where=jnp.arange(len(per_link)) < factors.size)
    return memberships + step_size.astype(dtype) * (best - memberships)
