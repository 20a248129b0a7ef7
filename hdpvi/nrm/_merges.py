"""Merges of clusters that a stream opened twice."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.numerics.special import log_rising
from hdpvi._foundation.numerics.stable import dot
from hdpvi.emissions import Family
from hdpvi.emissions._internal import mean_log_likelihoods, takes_documents
from hdpvi.nrm._model import NRMMixture, Posterior
from hdpvi.nrm._steps import SUMS


def redundant_pairs(model: NRMMixture, posterior: Posterior, threshold: float) -> list[tuple[int, int]]:
    """Separate (kept, absorbed) pairs that are more alike than `threshold` and more probably one cluster than two."""
    partners, similarity = map(np.asarray, _best_partners(model, posterior))
    pairs, touched = [], set[int]()
    for slot in np.argsort(-similarity)[: (similarity > threshold).sum()]:
        if (
            touched.isdisjoint(pair := (int(partners[slot]), int(slot)))
            and _log_odds(model, posterior, np.array(pair)) > 0
        ):
            pairs.append(pair)
            touched.update(pair)
    return pairs


@driver_jit()
def _best_partners(model: NRMMixture, posterior: Posterior) -> tuple[Array, Array]:
    """For each cluster, the larger one that best explains its rows, and their similarity.

    That is the share of the cluster's own gain in log-likelihood over the prior mean that its partner achieves.
    """
    fits = _fits(model.family, posterior.statistics)
    gains = fits - fits[:, jnp.argmin(posterior.births), None]
    rank = jnp.argsort(jnp.argsort(posterior.sizes))
    allowed = posterior.active & posterior.active[:, None] & (rank > rank[:, None])
    similarity = jnp.where(allowed, gains / jnp.maximum(jnp.diag(gains), 1e-9)[:, None], -jnp.inf)
    return similarity.argmax(1), similarity.max(1)


def _fits(family: Family, statistics: Array) -> Array:
    """(C, C) the log-likelihood of one cluster's rows under another's mean parameters, less `log_base`."""
    if takes_documents(family):
        return mean_log_likelihoods(family, statistics)
    return dot(statistics.T, jax.vmap(family.mean_weights, 1, 1)(statistics))


@driver_jit()
def _log_odds(model: NRMMixture, posterior: Posterior, pair: Any) -> Array:
    """log p(the pair is one cluster) - log p(it is two), given U at its mode."""
    statistics, sizes = (
        jnp.concatenate([x[pair], x[pair].sum(0)[None]]) for x in (posterior.statistics.T, posterior.sizes)
    )
    terms = jax.vmap(model.family.log_evidence)(statistics) + log_rising(1 - model.sigma, jnp.maximum(sizes - 1, 0))
    log_new = model._log_new_weight(posterior._log_u(model))
    return terms[2] - terms[0] - terms[1] - log_new


def merge_columns(x: np.ndarray, pairs: list[tuple[int, int]]) -> np.ndarray:
    """A copy in which, along the last axis, each kept slot has absorbed its partner."""
    x, (kept, absorbed) = np.array(x), np.transpose(pairs)
    x[..., kept] += x[..., absorbed]
    x[..., absorbed] = 0
    return x


def merged(posterior: Posterior, pairs: list[tuple[int, int]]) -> Posterior:
    births, (kept, absorbed) = np.array(posterior.births), np.transpose(pairs)
    births[kept], births[absorbed] = np.minimum(births[kept], births[absorbed]), -1
    sums = {name: merge_columns(getattr(posterior, name), pairs) for name in SUMS}
    return posterior.replace(**sums, births=births)
