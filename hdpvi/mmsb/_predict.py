"""What a posterior says about nodes and pairs."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hdpvi._foundation.checks import instance, is_traced
from hdpvi._foundation.devices.precision import precisely
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data._internal import rows_of
from hdpvi.mmsb._model import HDPMMSB, Posterior, check_pair


def memberships(posterior: Posterior) -> Any:
    """(N, K) E[pi], renormalised over the fitted communities. Row i is node `posterior.node_ids[i]`."""
    return precisely(_memberships, instance("posterior", posterior, Posterior).replace(ids=None))


def block_probabilities(model: HDPMMSB, posterior: Posterior) -> Any:
    """(K, K) E[w]: the probability of a link, by the communities of sender and receiver."""
    check_pair(model, posterior)
    return precisely(_block_probabilities, model, posterior.replace(ids=None))


def link_probability(model: HDPMMSB, posterior: Posterior, pairs: Any) -> Any:
    """(n,) E[pi_i]^T E[w] E[pi_j] (Eq. 29) for (n, 2) pairs of node ids."""
    check_pair(model, posterior)
    if is_traced(pairs) and posterior.ids is not None:
        raise TypeError("traced pairs cannot be looked up by id: pass row numbers and posterior.replace(ids=None)")
    rows = pairs if is_traced(pairs) else rows_of("pairs", pairs, posterior.ids, len(posterior.theta))
    return precisely(_link_probability, model, posterior.replace(ids=None), rows)


@jax.jit
def _memberships(posterior: Posterior) -> Array:
    theta = jnp.where(posterior._active, posterior.theta[:, :-1], 0)
    return theta / theta.sum(1, keepdims=True)


@jax.jit
def _block_probabilities(model: HDPMMSB, posterior: Posterior) -> Array:
    zeros, ones = model._pseudocounts + posterior.blocks
    means = ones / (zeros + ones)
    return jnp.where(jnp.eye(len(means), dtype=bool), means, model.epsilon) if model.assortative else means


@jax.jit
def _link_probability(model: HDPMMSB, posterior: Posterior, rows: Array) -> Array:
    right = _memberships(posterior)
    left = dot(right, _block_probabilities(model, posterior))
    return jax.lax.map(lambda pair: (left[pair[0]] * right[pair[1]]).sum(), rows, batch_size=4096)
