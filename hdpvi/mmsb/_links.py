"""The links that a posterior of the paper's model expects."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hdpvi._foundation.checks import is_traced
from hdpvi._foundation.devices.precision import call_in_float64
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data._internal import rows_of
from hdpvi.mmsb._model import HDPMMSB, Posterior, active_shares

PAIRS_AT_ONCE = 4096  # This bounds the memory, at so many rows of memberships.


def block_probabilities(model: HDPMMSB, posterior: Posterior) -> Any:
    return call_in_float64(_block_probabilities, model, posterior.replace(ids=None))


def link_probability(model: HDPMMSB, posterior: Posterior, pairs: Any) -> Any:
    if is_traced(pairs) and posterior.ids is not None:
        raise TypeError("traced pairs cannot be looked up by id: pass row numbers and posterior.replace(ids=None)")
    rows = pairs if is_traced(pairs) else rows_of("pairs", pairs, posterior.ids, len(posterior.theta))
    return call_in_float64(_link_probability, model, posterior.replace(ids=None), rows)


@jax.jit
def _block_probabilities(model: HDPMMSB, posterior: Posterior) -> Array:
    zeros, ones = model._pseudocounts + posterior.blocks
    means = ones / (zeros + ones)
    return jnp.where(jnp.eye(len(means), dtype=bool), means, model.epsilon) if model.assortative else means


@jax.jit
def _link_probability(model: HDPMMSB, posterior: Posterior, rows: Array) -> Array:
    right = active_shares(posterior)
    left = dot(right, _block_probabilities(model, posterior))
    return jax.lax.map(lambda pair: (left[pair[0]] * right[pair[1]]).sum(), rows, batch_size=PAIRS_AT_ONCE)
