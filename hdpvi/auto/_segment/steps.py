"""The compiled steps of `segment`, in 64-bit mode.

Compiling them takes longer than running them on most recordings, so no two hold the same work. The features are
encoded once, only the global step finds the chain, and log space is compiled only for a chain that needs it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi import hdp, hmm
from hdpvi._foundation.devices import tuning
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi.data import Sequences
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Observations, observe
from hdpvi.hmm._internal import Chain, best_rows, expected_chain, global_terms, local_terms, summarize, update
from hdpvi.markov._internal import Method, for_this_backend, scatter_rows, smooth_once


class Rows(NamedTuple):
    """Features as a family sees them. It has no lags."""

    family: Family
    observations: Observations
    lanes: Array  # (steps, lanes) the row at each


def _few_features(family: Family, features: Sequences, *_: object) -> bool:
    return features.values.size <= tuning.BRIEF_CELLS


def _few_transitions(model: hmm.HDPHMM, posterior: hmm.Posterior, *_: object) -> bool:
    return len(posterior.sticks.rho) <= tuning.BRIEF_STATES


def _few_rows(chain: Chain, rows: Rows, method: Method, log_space: bool = False) -> bool:
    """Only where the native kernel does the arithmetic, likelihoods included. In plain JAX it needs the optimiser."""
    native = method == "native" and not log_space and rows.observations.known is None
    return native and rows.lanes.size * len(chain.active) <= tuning.BRIEF_CELLS


@driver_jit(brief=_few_features)
def encode(family: Family, features: Sequences, known: object = None) -> Rows:
    return Rows(family, observe(family, features, features.values.dtype, known), features.lanes)


def global_step(
    model: hmm.HDPHMM, sticks: hdp.Sticks, num_states: int, statistics: hmm.Statistics
) -> tuple[hmm.Posterior, Chain, Array]:
    """`hmm.global_step` from `sticks`, with the posterior's chain and the terms of the ELBO that involve no data."""
    return _global_step(model, hmm.Posterior(sticks, None, None, np.int32(num_states)), statistics)


def local_step(chain: Chain, rows: Rows) -> tuple[hmm.Statistics, Array]:
    """`hmm.local_step`, with the other terms of the ELBO."""
    method = for_this_backend("auto")
    statistics, terms, exact = _local_step(chain, rows, method, False)
    return (statistics, terms) if exact else _local_step(chain, rows, method, True)[:2]


def marginals(chain: Chain, rows: Rows) -> np.ndarray:
    """(N, C) each row's probabilities."""
    method = for_this_backend("auto")
    table, exact = _marginals(chain, rows, method, False)
    return np.asarray(table if exact else _marginals(chain, rows, method, True)[0])


def viterbi(chain: Chain, rows: Rows) -> np.ndarray:
    """(N,) each row's state on the most probable paths."""
    return np.asarray(_viterbi(chain, rows, for_this_backend("auto")))


chain_of = driver_jit(brief=_few_transitions)(expected_chain)


@driver_jit(brief=_few_transitions)
def _global_step(
    model: hmm.HDPHMM, start: hmm.Posterior, statistics: hmm.Statistics
) -> tuple[hmm.Posterior, Chain, Array]:
    posterior = update(model, start, statistics)
    chain = expected_chain(model, posterior)
    return posterior, chain, global_terms(model, posterior, chain)


@driver_jit("method", "log_space", brief=_few_rows)
def _local_step(chain: Chain, rows: Rows, method: Method, log_space: bool) -> tuple[hmm.Statistics, Array, Array]:
    lanes = rows.observations.lanes(rows.lanes)
    statistics, details = summarize(rows.family, chain, rows.observations, lanes, method=method, log_space=log_space)
    return statistics, local_terms(chain, statistics), details.exact


@driver_jit("method", "log_space", brief=_few_rows)
def _marginals(chain: Chain, rows: Rows, method: Method, log_space: bool) -> tuple[Array, Array]:
    inputs, lanes = rows.observations.inputs, rows.observations.lanes(rows.lanes)
    potentials, load = chain.on(rows.family, rows.observations)
    table = jnp.zeros((len(inputs), len(chain.active)), inputs.dtype)
    out = smooth_once(potentials, lanes, load, scatter_rows, table, log_space=log_space, method=method)
    return out.visited, out.exact


@driver_jit("method", brief=_few_rows)
def _viterbi(chain: Chain, rows: Rows, method: Method) -> Array:
    return best_rows(rows.family, chain, rows.observations, rows.lanes, method)
