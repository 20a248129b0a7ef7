"""The pure steps of the degree-corrected model, on its public posterior. Posteriors and graphs have no node ids."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy
from jax.typing import DTypeLike

from hdpvi.data import Graph
from hdpvi.mmsb._corrected import overlapping, separate
from hdpvi.mmsb._corrected.model import DegreeCorrected, DegreeCorrectedPosterior, DegreeCorrectedStatistics
from hdpvi.mmsb._corrected.terms import Data, Rates
from hdpvi.mmsb._starts import guess


@partial(jax.jit, static_argnames=("capacity", "size", "start"))
def init(
    key: Array, model: DegreeCorrected, graph: Graph, capacity: int, size: int, start: str
) -> DegreeCorrectedPosterior:
    """The arrays have a column for each of the `size` communities, and no spare ones."""
    usage = guess(key, graph, size, start, True)[0] + overlapping.TINY
    memberships = lax.stop_gradient(usage / usage.sum(1, keepdims=True)).astype(float)
    data = Data.traced(graph, lax.stop_gradient(model.dispersion), memberships.dtype)
    zero = jnp.zeros(())
    blank = DegreeCorrectedPosterior(None, None, None, zero, zero, graph.links, graph.directed)
    if model.overlapping:
        return _updated(blank, overlapping.begin(data, memberships, jnp.int32(size), zero + overlapping.FIRST_ALPHA))
    return _updated(blank, separate.begin(data, memberships, jnp.int32(size))[0])


@partial(jax.jit, static_argnames="dtype")
def local_step(
    model: DegreeCorrected, posterior: DegreeCorrectedPosterior, graph: Graph, dtype: DTypeLike
) -> DegreeCorrectedStatistics:
    data = Data.traced(graph, model.dispersion, dtype)
    memberships = jnp.asarray(posterior.memberships, dtype)
    size = jnp.int32(posterior.num_communities)
    if model.overlapping:
        usage, within, entropy = overlapping.local_step(data, _overlapping_factors(data, posterior))
        return DegreeCorrectedStatistics(usage, within, entropy, data)
    factors, before = separate.begin(data, memberships, size)
    long_step, short_step = (separate.local_step(data, factors, jnp.asarray(step)) for step in separate.STEP_SIZES)
    overshot = separate.begin(data, long_step, size)[1] < before - separate.OVERSHOOT * graph.num_nodes
    moved = jnp.where(overshot, short_step, long_step)
    return DegreeCorrectedStatistics(moved, data.counts.within(moved), -xlogy(moved, moved).sum(dtype=float), data)


@jax.jit
def global_step(
    model: DegreeCorrected, posterior: DegreeCorrectedPosterior, statistics: DegreeCorrectedStatistics
) -> tuple[DegreeCorrectedPosterior, Array]:
    """The new posterior, and its ELBO."""
    data, size = statistics._graph, jnp.int32(posterior.num_communities)
    factors: Any
    if model.overlapping:
        sums = overlapping.Statistics(statistics.usage, statistics.within, statistics.entropy)
        factors, value = overlapping.global_step(data, sums, _overlapping_factors(data, posterior).prior, size)
    else:
        factors, value = separate.begin(data, statistics.usage, size)
    return _updated(posterior, factors), value


@partial(jax.jit, static_argnames="dtype")
def elbo(model: DegreeCorrected, posterior: DegreeCorrectedPosterior, data: Any, dtype: DTypeLike) -> Array:
    if isinstance(data, Graph) and not model.overlapping:
        memberships = jnp.asarray(posterior.memberships, dtype)
        return separate.begin(Data.traced(data, model.dispersion, dtype), memberships, jnp.int32(memberships.shape[1]))[
            1
        ]
    return global_step(
        model, posterior, local_step(model, posterior, data, dtype) if isinstance(data, Graph) else data
    )[1]


def steppable(model: DegreeCorrected, posterior: DegreeCorrectedPosterior, graph: Graph) -> DegreeCorrectedPosterior:
    """A fit's posterior, with the fields and dtypes that a step gives it."""
    posterior = posterior.replace(memberships=jnp.asarray(posterior.memberships, float), rates=None)
    if not model.overlapping or posterior.counts is not None:
        return posterior
    return _updated(
        posterior, _overlapping_factors(Data.traced(graph, model.dispersion, jnp.result_type(float)), posterior)
    )


def _overlapping_factors(data: Data, posterior: DegreeCorrectedPosterior) -> overlapping.Factors:
    memberships = jnp.asarray(posterior.memberships, data.degrees.dtype)
    size = jnp.int32(posterior.num_communities)
    if posterior.counts is None:  # Saved format 2 held only the means.
        return overlapping.begin(data, memberships, size, jnp.maximum(posterior.alpha, overlapping.ALPHAS[0]))
    prior = posterior.alpha * posterior.weights
    usage = jnp.maximum(memberships * (data.degrees[:, None] + posterior.alpha) - prior, 0).astype(memberships.dtype)
    shapes = 1 + posterior.counts
    return overlapping.Factors(
        usage, prior, Rates(shapes, shapes / jnp.append(posterior.within, posterior.between)), size
    )


def _updated(
    posterior: DegreeCorrectedPosterior, factors: separate.Factors | overlapping.Factors
) -> DegreeCorrectedPosterior:
    means = factors.rates.mean
    posterior = posterior.replace(memberships=factors.memberships, within=means[:-1], between=means[-1], rates=None)
    if isinstance(factors, separate.Factors):
        return posterior
    alpha = factors.prior.sum()
    return posterior.replace(alpha=alpha, counts=factors.rates.shape - 1, weights=factors.prior / alpha)
