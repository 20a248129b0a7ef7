"""Coordinate ascent on the ELBO: the local step, the global step, and the bound itself."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from hdpvi import hdp
from hdpvi._foundation.checks import count, instance, is_traced
from hdpvi.data import Sequences
from hdpvi.data._internal import Labelled, Names, labelled, numbered
from hdpvi.emissions import Family, Offset
from hdpvi.emissions._internal import Observations, checked, layer, observe, working_dtype
from hdpvi.hmm._model import HDPHMM, Posterior, Statistics, check_pair, check_ungrouped
from hdpvi.hmm._offsets import OffsetStatistics, ShiftedChain, offset_of, shift_entropies, spread_weights
from hdpvi.markov._internal import (
    AnyPotentials,
    GroupPotentials,
    Lanes,
    Load,
    Method,
    Potentials,
    Tally,
    smooth,
    smooth_once,
)


class Chain(NamedTuple):
    """The hidden Markov chain that a local step runs on."""

    log_rows: Array  # (C + 1, C) the start distribution, then the transitions; or (G, C + 1, C)
    weights: Array  # (C, F)
    active: Array  # (C,)
    offsets: OffsetStatistics | None = None

    def potentials(self, dtype: DTypeLike) -> Potentials:
        """With a first axis of groups, if there are any."""
        rows = jnp.where(jnp.append(True, self.active)[:, None] & self.active, self.log_rows, -jnp.inf).astype(dtype)
        return Potentials(rows[..., 0, :], rows[..., 1:, :])

    def on(self, family: Family, observations: Observations) -> tuple[AnyPotentials, Load]:
        """For rows that have no shift."""
        potentials: AnyPotentials = self.potentials(observations.inputs.dtype)
        if observations.groups is not None:
            potentials = GroupPotentials(
                potentials.log_initial, potentials.log_transitions, observations.groups.numbers
            )
        return potentials, observations.loader(family, self.weights, self.active)

    def shifted(self, family: Family, observations: Observations, data: Sequences) -> ShiftedChain:
        assert self.offsets is not None
        potentials, _ = self.on(family, observations)
        return ShiftedChain(family, potentials, self.weights, self.active, self.offsets, observations, data)


class Details(NamedTuple):
    """What a local step learns beside its statistics."""

    labels: Array  # (N,) each row's most probable state, or -1 if no lane holds it
    log_scales: Array  # (steps, lanes) how well each row was predicted
    exact: Array  # false if q(z), though valid, is not the optimal one


def local_step(
    model: HDPHMM, posterior: Posterior, data: Any, *, known: Any = None, groups: Any = None, method: Method = "auto"
) -> Statistics:
    """The statistics of the best q(z) given `posterior` (Stephenson, Eq. 22):

        q(z) proportional to prod_t exp(E[log pi_{z_t-1, z_t}] + E[log p(x_t | phi_{z_t})])

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        data: anything that `hdpvi.as_sequences` accepts.
        known: (B, T) states to hold at some steps, with -1 elsewhere.
        groups: (B,) each sequence's label, if the posterior has groups.
        method: that of `markov.forward_backward`.

    Returns:
        Expected counts and features, with the entropy of q(z). Those of separate sequences add.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        posterior = hmm.init(jax.random.key(0), model, x, max_states=10)
        assert hmm.local_step(model, posterior, x).counts.shape == (11, 10)
        ```
    """
    model, data = read(model, posterior, data, known, groups)
    return _local_step(model, posterior, data, working_dtype(data.sequences), method)


def read(model: HDPHMM, posterior: Posterior, x: Any, known: Any = None, groups: Any = None) -> tuple[HDPHMM, Labelled]:
    """The model that belongs with the posterior, and the checked data with their labels."""
    model = check_pair(model, posterior)
    if groups is None:
        check_ungrouped(posterior, "pass groups=, with a label for each sequence")
    elif not posterior._num_groups:
        raise ValueError("groups were given, but this posterior was fitted without any")
    else:
        groups = numbered(groups, posterior.groups or tuple(range(posterior._num_groups)))
    data = labelled(checked(model.family, x), known, groups)
    if known is not None and not is_traced(posterior.num_states, data.known) and data.num_known > posterior.num_states:
        raise ValueError(f"known has labels up to {data.num_known - 1}, but there are {posterior.num_states} states")
    return model, data


@partial(jax.jit, static_argnums=(3, 4))
def _local_step(model: HDPHMM, posterior: Posterior, data: Labelled, dtype: DTypeLike, method: Method) -> Statistics:
    observations = observe(model.family, data.sequences, dtype, data.known, data.groups)
    return _statistics(method, model.family, expected_chain(model, posterior), observations, data.sequences)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _statistics(
    method: Method, family: Family, chain: Chain, observations: Observations, data: Sequences
) -> Statistics:
    return summarize(family, chain, observations, observations.lanes(data.lanes), data, method=method)[0]


@_statistics.defjvp
def _statistics_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Statistics, Statistics]:
    def in_log_space(family: Family, chain: Chain, observations: Observations, data: Sequences) -> Statistics:
        return summarize(
            family, chain, observations, observations.lanes(data.lanes), data, method="sequential", log_space=True
        )[0]

    return jax.jvp(in_log_space, primals, tangents)


def global_step(model: HDPHMM, posterior: Posterior, statistics: Statistics) -> Posterior:
    """The best q(u), q(pi) and q(phi) for whole-data `statistics` (Stephenson, Eq. 24):

        theta_jk = alpha_j E[beta_k] + kappa [j = k] + counts_jk,    q(phi_k) = the prior updated by emissions_k

    Args:
        model: the model that `posterior` belongs with.
        posterior: gives the number of states, and where L-BFGS starts its search for q(u).
        statistics: from `local_step`, summed over all the data.

    Returns:
        A posterior with the same room.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        posterior = hmm.init(jax.random.key(0), model, x, max_states=10)
        posterior = hmm.global_step(model, posterior, hmm.local_step(model, posterior, x))
        ```
    """
    model = check_pair(model, posterior)
    after = _global_step(model, posterior, instance("statistics", statistics, Statistics))
    return _with_notes(after, model, posterior, posterior.column_names)


def _with_notes(after: Posterior, model: HDPHMM, before: Posterior, names: Names | None) -> Posterior:
    return after._noted(column_names=names, groups=before.groups, _fitted_family=before._fitted_family and model.family)


@jax.jit
def _global_step(model: HDPHMM, posterior: Posterior, statistics: Statistics) -> Posterior:
    return update(model, posterior, statistics, differentiable=True)


def update(model: HDPHMM, posterior: Posterior, statistics: Statistics, differentiable: bool = False) -> Posterior:
    size = len(posterior.sticks.rho)
    chex.assert_shape([statistics.counts, statistics.emissions], [(..., size + 1, size), (size, None)])
    counts = statistics.counts.reshape(-1, size)
    rows = model._rows(posterior.num_states, size, len(counts) // (size + 1))
    sticks, theta = hdp.update(rows, counts, posterior.sticks, differentiable=differentiable)
    theta = theta.reshape(*statistics.counts.shape[:-1], size + 1)
    return Posterior(sticks, theta, statistics.emissions, posterior.num_states, offsets=statistics.offsets)


def laps(
    model: HDPHMM,
    posterior: Posterior,
    data: Any,
    num_laps: int,
    *,
    known: Any = None,
    groups: Any = None,
    method: Method = "auto",
) -> tuple[Posterior, Array]:
    """`num_laps` local and global steps as one compiled call.

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        data: anything that `hdpvi.as_sequences` accepts: B sequences of up to T rows.
        num_laps: how many. No move is tried, so the number of states stays as it is.
        known: (B, T) states to hold at some steps, with -1 elsewhere.
        groups: (B,) each sequence's label, if the posterior has groups.
        method: that of `markov.forward_backward`.

    Returns:
        The last posterior, and the (num_laps,) ELBO after each lap.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        posterior = hmm.init(jax.random.key(0), model, x, max_states=10)
        posterior, trace = hmm.laps(model, posterior, x, 5)
        assert trace.shape == (5,)
        ```
    """
    model, data = read(model, posterior, data, known, groups)
    after, trace = _laps(model, posterior, data, count("num_laps", num_laps), working_dtype(data.sequences), method)
    names = model.family.column_names or data.sequences.column_names
    return _with_notes(after, model, posterior, names), trace


@partial(jax.jit, static_argnums=(3, 4, 5))
def _laps(
    model: HDPHMM, posterior: Posterior, data: Labelled, num_laps: int, dtype: DTypeLike, method: Method
) -> tuple[Posterior, Array]:
    observations = observe(model.family, data.sequences, dtype, data.known, data.groups)

    def lap(carry: tuple[Posterior, Chain], _: None) -> tuple[tuple[Posterior, Chain], Array]:
        statistics = _statistics(method, model.family, carry[1], observations, data.sequences)
        posterior = global_step(model, carry[0], statistics)
        chain = expected_chain(model, posterior)
        return (posterior, chain), bound(model, posterior, chain, statistics)

    (posterior, _), trace = jax.lax.scan(lap, (posterior, expected_chain(model, posterior)), length=num_laps)
    return posterior, trace


def expected_chain(model: HDPHMM, posterior: Posterior) -> Chain:
    """E[log pi] and E[weights]."""
    log_rows = hdp.expected_log_rows(*posterior._rows(model)).reshape(posterior.theta.shape)[..., :-1]
    weights = jax.vmap(model.family.expected_weights)(posterior.emission_statistics)
    return Chain(log_rows, weights, posterior._active, posterior.offsets if layer(model.family, Offset) else None)


def summarize(
    family: Family,
    chain: Chain,
    observations: Observations,
    lanes: Lanes,
    data: Sequences | None = None,
    *,
    method: Method = "auto",
    log_space: bool | None = None,
    with_labels: Array | None = None,
) -> tuple[Statistics, Details]:
    """Forward-backward and statistics in one pass.

    With `log_space=False`, q(z) is the posterior of the chain whose tiny transitions are raised to a floor. That
    is a valid q(z), and the entropy is its own, so the ELBO is still exact. None gives the optimal q(z).
    `with_labels` may be traced, so that one program serves the laps that need labels and those that do not.
    `data` are needed only for the shifts of an `Offset` family.
    """
    chex.assert_equal_shape(list(lanes))
    chex.assert_shape(chain.log_rows, (..., len(chain.active) + 1, len(chain.weights)))
    run = (
        partial(smooth, method=method)
        if log_space is None
        else partial(smooth_once, log_space=log_space, method=method)
    )
    no_labels = jnp.full(0 if with_labels is None else len(observations.observed), -1, jnp.int32)
    if chain.offsets is None:
        potentials, load = chain.on(family, observations)
        tally = Tally(partial(observations.gather, family, weights=chain.weights), with_labels)
        out = run(potentials, lanes, load, tally, (jnp.zeros(chain.weights.shape), no_labels))
        emissions, labels = out.visited
        emitted = _inner(emissions, chain.weights.astype(observations.inputs.dtype))
        offsets = None
    else:
        assert data is not None
        out, emissions, emitted, offsets = _with_shifts(chain.shifted(family, observations, data), run)
        labels = no_labels
        if with_labels is not None:
            labels = jnp.where(out.visited.any(1), jax.lax.argmax(out.visited, 1, jnp.int32), -1)
    counts = _stacked(out.start_counts, out.transition_counts)
    # H[q(z)] = log Z - E[log potentials], with the potentials rounded just as the recursion saw them. If rows have
    # latents, this also holds their entropy, and their part of the base measure.
    entropy = (out.log_scales * lanes.weights).sum(dtype=float) - (_inner(counts, _stacked(*out.potentials)) + emitted)
    log_base = jnp.where(lanes.present, observations.log_base[lanes.rows] * lanes.weights, 0).sum()
    return Statistics(counts, emissions, entropy, log_base, offsets=offsets), Details(labels, out.log_scales, out.exact)


def _with_shifts(chain: ShiftedChain, run: Callable[..., Any]) -> tuple[Any, Array, Array, OffsetStatistics]:
    """A local step that also updates q(b).

    Returns:
        What smoothing gave; the statistics of the rows less their new shifts; what to take from log Z to leave the
        entropies of q(z) and q(b); and the statistics of the shifts.
    """
    before = chain.offsets.like_nearest(chain.signatures)
    out, raw, after = chain.step(before, run)

    def log_likelihood(weights: Array) -> Array:
        return (chain._replace(weights=weights).weights_for(after) * raw).sum()

    expected, emissions = jax.value_and_grad(log_likelihood)(chain.weights)
    base_change = expected - (emissions * chain.weights).sum()
    entropy = jnp.where(chain.data.lengths > 0, shift_entropies(after), 0).sum()
    emitted = _inner(raw, chain.weights_for(before).astype(chain.observations.inputs.dtype))
    return out, emissions, emitted - base_change - entropy, chain.tallied(after)


def _stacked(start: Array, transitions: Array) -> Array:
    return jnp.concatenate([start[..., None, :], transitions], axis=-2)


def global_terms(model: HDPHMM, posterior: Posterior, chain: Chain) -> Array:
    """L_HDP - KL(q(phi) || p(phi)): the part of the ELBO that does not involve the data."""
    statistics = posterior.emission_statistics
    kl = (statistics * chain.weights).sum(1) - jax.vmap(model.family.log_evidence)(statistics)
    rows, theta = posterior._rows(model)
    total = hdp.l_hdp(rows, posterior.sticks, theta) - jnp.where(chain.active, kl, 0).sum()
    if chain.offsets is None:
        return total
    expected = (chain.offsets.moments * spread_weights(model.family, chain.offsets)).sum()
    return total + offset_of(model.family)._spread_evidence(chain.offsets.moments) - expected


def local_terms(family: Family, chain: Chain, statistics: Statistics) -> Array:
    """E[log p(x, z | pi, phi)] + H[q(z)]: the part of the ELBO that involves the data."""
    expected = _inner(statistics.counts, chain.log_rows) + _inner(statistics.emissions, chain.weights)
    if chain.offsets is not None and statistics.offsets is not None:
        expected += (statistics.offsets.moments * spread_weights(family, chain.offsets)).sum()
    return expected + statistics.entropy + statistics.log_base


def bound(model: HDPHMM, posterior: Posterior, chain: Chain, statistics: Statistics) -> Array:
    """The ELBO (Stephenson, Eq. 15) of `posterior`, whose expected chain is `chain`, with the q(z) of `statistics`:

    counts . E[log pi] + emissions . E[weights] + log_base + H[q(z)] + L_HDP - KL(q(phi) || p(phi)).
    """
    return local_terms(model.family, chain, statistics) + global_terms(model, posterior, chain)


def _inner(statistics: Array, potentials: Array) -> Array:
    return (statistics * jnp.where(jnp.isfinite(potentials), potentials, 0)).sum()
