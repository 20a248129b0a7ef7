"""What a posterior says about data: paths, marginals, the ELBO and the likelihood.

Called directly, these work in float64 wherever that is cheap and return NumPy arrays. Under jit, vmap or grad
they follow the caller's 64-bit mode.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.devices.precision import is_eager, precisely
from hdpvi.data import Sequences
from hdpvi.emissions import Family
from hdpvi.emissions._internal import checked, observe, too_coarse, working_dtype
from hdpvi.hmm._model import HDPHMM, Posterior, Statistics, check_pair
from hdpvi.hmm._parameters import mean_chain
from hdpvi.hmm._steps import Chain, bound, expected_chain, global_terms
from hdpvi.markov._internal import best_states, by_row, load_all, log_normalizers, scatter_rows, smooth


def viterbi(model: HDPHMM, posterior: Posterior, data: Any, *, method: str = "auto") -> Any:
    """The most probable states under q(z): (B, T), in the input's order and rows, with -1 in the padding."""
    return _decode(_viterbi, model, posterior, data, method)


def marginals(model: HDPHMM, posterior: Posterior, data: Any, *, method: str = "auto") -> Any:
    """q(z_t = k): (B, T, K), with zeros in the padding."""
    return _decode(_marginals, model, posterior, data, method)


def log_likelihood(model: HDPHMM, posterior: Posterior, data: Any, *, method: str = "auto") -> Any:
    """(B,) log p(sequence) under the HMM that `hmm.parameters` describes, with the states summed out."""
    return _decode(_log_likelihood, model, posterior, data, method)


def elbo(model: HDPHMM, posterior: Posterior, data: Any, *, method: str = "auto") -> Any:
    """The evidence lower bound in nats, constants included.

    `data` is either sequences, for which the best q(z) is found, or the `Statistics` of a local step.
    """
    if isinstance(data, Statistics):
        model = check_pair(model, posterior)
        return precisely(_bound, model, posterior, data)
    return _decode(_elbo, model, posterior, data, method)


def _decode(function: Callable[..., Array], model: HDPHMM, posterior: Posterior, x: Any, method: str) -> Any:
    model = check_pair(model, posterior)
    data = checked(model.family, x)
    dtype = working_dtype(data)
    if dtype == np.float32 and is_eager(model, posterior, data) and precisely(_needs_float64, model, posterior):
        dtype = np.dtype(np.float64)
    return precisely(partial(function, dtype=dtype, method=method), model, posterior, data)


@jax.jit
def _needs_float64(model: HDPHMM, posterior: Posterior) -> Array:
    statistics = posterior.emission_statistics
    sizes = posterior.theta[:, :-1].sum(0) - model.kappa
    return too_coarse(np.float32, jax.vmap(model.family.mean_weights)(statistics), statistics, sizes)


_compiled = partial(jax.jit, static_argnames=("dtype", "method"))


@_compiled
def _viterbi(model: HDPHMM, posterior: Posterior, data: Sequences, dtype: Any, method: str) -> Array:
    model, posterior, data = jax.lax.stop_gradient((model, posterior, data))
    observations = observe(model.family, data, dtype)
    potentials, load = expected_chain(model, posterior).on(model.family, observations)
    lanes = observations.lanes(data._lanes)
    states = by_row(best_states(potentials, lanes, load, method), lanes, len(data.values))
    return data._pad(observations.fill_conditioned(states), -1)


@_compiled
def _marginals(model: HDPHMM, posterior: Posterior, data: Sequences, dtype: Any, method: str) -> Array:
    model, posterior, data = jax.lax.stop_gradient((model, posterior, data))
    observations, chain = observe(model.family, data, dtype), expected_chain(model, posterior)
    potentials, load = chain.on(model.family, observations)
    table = jnp.zeros((len(data.values), len(chain.active)), dtype)
    out = smooth(potentials, observations.lanes(data._lanes), load, scatter_rows, table, method=method)
    return data._pad(observations.fill_conditioned(out.visited) if model.family.num_lags else out.visited, 0)


@_compiled
def _log_likelihood(model: HDPHMM, posterior: Posterior, data: Sequences, dtype: Any, method: str) -> Array:
    return _per_sequence(model.family, mean_chain(model, posterior), data, dtype, method)


@_compiled
def _elbo(model: HDPHMM, posterior: Posterior, data: Sequences, dtype: Any, method: str) -> Array:
    chain = expected_chain(model, posterior)
    # The KL term must see the same rounded weights as the recursion, for their errors to cancel.
    chain = chain._replace(weights=chain.weights.astype(dtype))
    return _per_sequence(model.family, chain, data, dtype, method).sum() + global_terms(model, posterior, chain)


@jax.jit
def _bound(model: HDPHMM, posterior: Posterior, statistics: Statistics) -> Array:
    return bound(model, posterior, expected_chain(model, posterior), statistics)


def _per_sequence(family: Family, chain: Chain, data: Sequences, dtype: Any, method: str) -> Array:
    """(B,) log-normalisers of `chain` on the sequences, differentiable in both."""
    observations = observe(family, data, dtype)
    potentials, load = chain.on(family, observations)
    values = load_all(load, len(data.values), len(chain.active))
    totals = log_normalizers(method, len(data), potentials, values, observations.lanes(data._lanes), data._sequence)
    return totals + jax.ops.segment_sum(observations.log_base, data._sequence, len(data))
