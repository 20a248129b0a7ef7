"""Coordinate ascent on the ELBO: the local step, the global step, and the bound itself."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from hdpvi import hdp
from hdpvi._foundation.checks import count, instance
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Observations, checked, observe, working_dtype
from hdpvi.hmm._model import HDPHMM, Posterior, Statistics, check_pair
from hdpvi.markov._internal import Lanes, Load, Method, Potentials, Tally, smooth, smooth_once


class Chain(NamedTuple):
    """The hidden Markov chain that a local step runs on."""

    log_rows: Array  # (C + 1, C) the start distribution, then the transitions
    weights: Array  # (C, F)
    active: Array  # (C,)

    def potentials(self, dtype: DTypeLike) -> Potentials:
        rows = jnp.where(jnp.append(True, self.active)[:, None] & self.active, self.log_rows, -jnp.inf).astype(dtype)
        return Potentials(rows[0], rows[1:])

    def on(self, family: Family, observations: Observations) -> tuple[Potentials, Load]:
        return self.potentials(observations.inputs.dtype), observations.loader(family, self.weights, self.active)


class Details(NamedTuple):
    """What a local step learns beside its statistics."""

    labels: Array  # (N,) each row's most probable state, or -1 if no lane holds it
    log_scales: Array  # (steps, lanes) how well each row was predicted
    exact: Array  # false if q(z), though valid, is not the optimal one


def local_step(model: HDPHMM, posterior: Posterior, data: Any, *, method: Method = "auto") -> Statistics:
    """The statistics of the best q(z) given `posterior` (Eq. 22). `method` is that of `markov.forward_backward`."""
    model = check_pair(model, posterior)
    data = checked(model.family, data, cells=True)
    return _local_step(model, posterior, data, working_dtype(data), method)


@partial(jax.jit, static_argnums=(3, 4))
def _local_step(model: HDPHMM, posterior: Posterior, data: Any, dtype: DTypeLike, method: Method) -> Statistics:
    return _statistics(
        method, model.family, expected_chain(model, posterior), observe(model.family, data, dtype), data._lanes
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _statistics(method: Method, family: Family, chain: Chain, observations: Observations, rows: Array) -> Statistics:
    return summarize(family, chain, observations, observations.lanes(rows), method=method)[0]


@_statistics.defjvp
def _statistics_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Statistics, Statistics]:
    def in_log_space(family: Family, chain: Chain, observations: Observations, rows: Array) -> Statistics:
        return summarize(family, chain, observations, observations.lanes(rows), method="sequential", log_space=True)[0]

    return jax.jvp(in_log_space, primals, tangents)


@jax.jit
def global_step(model: HDPHMM, posterior: Posterior, statistics: Statistics) -> Posterior:
    """The best q(u), q(pi) and q(phi) for whole-data `statistics`; `posterior` is where L-BFGS starts."""
    check_pair(model, posterior)
    return update(model, posterior, instance("statistics", statistics, Statistics), differentiable=True)


def update(model: HDPHMM, posterior: Posterior, statistics: Statistics, differentiable: bool = False) -> Posterior:
    rows = model._rows(posterior.num_states, len(statistics.emissions))
    sticks, theta = hdp.update(rows, statistics.counts, posterior.sticks, differentiable=differentiable)
    return Posterior(sticks, theta, statistics.emissions, posterior.num_states)


def laps(
    model: HDPHMM, posterior: Posterior, data: Any, num_laps: int, *, method: Method = "auto"
) -> tuple[Posterior, Array]:
    """`num_laps` local and global steps as one compiled call: the posterior, and the ELBO after each."""
    model = check_pair(model, posterior)
    data = checked(model.family, data, cells=True)
    after, trace = _laps(model, posterior, data, count("num_laps", num_laps), working_dtype(data), method)
    return after._noted(column_names=model.family.column_names or data.column_names), trace


@partial(jax.jit, static_argnums=(3, 4, 5))
def _laps(
    model: HDPHMM, posterior: Posterior, data: Any, num_laps: int, dtype: DTypeLike, method: Method
) -> tuple[Posterior, Array]:
    observations = observe(model.family, data, dtype)

    def lap(carry: tuple[Posterior, Chain], _: None) -> tuple[tuple[Posterior, Chain], Array]:
        statistics = _statistics(method, model.family, carry[1], observations, data._lanes)
        posterior = global_step(model, carry[0], statistics)
        chain = expected_chain(model, posterior)
        return (posterior, chain), bound(model, posterior, chain, statistics)

    (posterior, _), trace = jax.lax.scan(lap, (posterior, expected_chain(model, posterior)), length=num_laps)
    return posterior, trace


def expected_chain(model: HDPHMM, posterior: Posterior) -> Chain:
    """E[log pi] and E[weights]."""
    rows = model._rows(posterior.num_states, len(posterior.emission_statistics))
    weights = jax.vmap(model.family.expected_weights)(posterior.emission_statistics)
    return Chain(hdp.expected_log_rows(rows, posterior.theta)[:, :-1], weights, posterior._active)


def summarize(
    family: Family,
    chain: Chain,
    observations: Observations,
    lanes: Lanes,
    *,
    method: Method = "auto",
    log_space: bool | None = None,
    with_labels: Array | None = None,
) -> tuple[Statistics, Details]:
    """Forward-backward and statistics in one pass.

    With `log_space=False`, q(z) is the posterior of the chain whose tiny transitions are raised to a floor. That
    is a valid q(z), and the entropy is its own, so the ELBO is still exact. None gives the optimal q(z).
    `with_labels` may be traced, so that one program serves the laps that need labels and those that do not.
    """
    potentials, load = chain.on(family, observations)
    run = smooth if log_space is None else partial(smooth_once, log_space=log_space)
    tally = Tally(partial(observations.gather, family, weights=chain.weights), with_labels)
    no_labels = jnp.full(0 if with_labels is None else len(observations.observed), -1, jnp.int32)
    out = run(potentials, lanes, load, tally, (jnp.zeros(chain.weights.shape), no_labels), method=method)
    emissions, labels = out.visited
    counts = jnp.vstack([out.start_counts, out.transition_counts])
    # H[q(z)] = log Z - E[log potentials], with the potentials rounded just as the recursion saw them. If rows can be
    # outliers, this also holds the entropy of whether they are, and the outliers' densities; likewise for missing cells.
    rounded_weights = chain.weights.astype(observations.inputs.dtype)
    expected = _inner(counts, jnp.vstack(out.potentials)) + _inner(emissions, rounded_weights)
    log_base = jnp.where(lanes.present, observations.log_base[lanes.rows] * lanes.weights, 0).sum()
    statistics = Statistics(counts, emissions, (out.log_scales * lanes.weights).sum(dtype=float) - expected, log_base)
    return statistics, Details(labels, out.log_scales, out.exact)


def global_terms(model: HDPHMM, posterior: Posterior, chain: Chain) -> Array:
    """L_HDP - KL(q(phi) || p(phi)): the part of the ELBO that does not involve the data."""
    statistics = posterior.emission_statistics
    kl = (statistics * chain.weights).sum(1) - jax.vmap(model.family.log_evidence)(statistics)
    rows = model._rows(posterior.num_states, len(statistics))
    return hdp.l_hdp(rows, posterior.sticks, posterior.theta) - jnp.where(chain.active, kl, 0).sum()


def bound(model: HDPHMM, posterior: Posterior, chain: Chain, statistics: Statistics) -> Array:
    """The ELBO (Eq. 15) of `posterior`, whose expected chain is `chain`, with the q(z) behind `statistics`."""
    expected = _inner(statistics.counts, chain.log_rows) + _inner(statistics.emissions, chain.weights)
    return expected + statistics.entropy + statistics.log_base + global_terms(model, posterior, chain)


def _inner(statistics: Array, potentials: Array) -> Array:
    return (statistics * jnp.where(jnp.isfinite(potentials), potentials, 0)).sum()
