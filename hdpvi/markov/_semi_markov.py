"""Explicit-duration chains, in log space, at a cost of K (K + D) a step and with memory of order T x K.

Durations are a (K, D + 1) table of log probabilities: of lasting 1, ..., D steps, then of lasting longer. Beyond
D a visit ends at each step with the same probability as at step D. The last visit of a sequence is censored.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from hdpvi._foundation.checks import random_key
from hdpvi._foundation.numerics.draws import uniform
from hdpvi._foundation.numerics.stable import dot, logsumexp, or_zero
from hdpvi.markov._lanes import Lanes, Load, Potentials, as_lanes
from hdpvi.markov._padded import as_batch, padded_path, unbatch
from hdpvi.markov.kernels._arithmetic import draw_logits


@jax.jit
def semi_markov_log_normalizer(
    log_initial: ArrayLike,
    log_transitions: ArrayLike,
    log_durations: ArrayLike,
    log_likelihoods: ArrayLike,
    mask: ArrayLike | None = None,
) -> Array:
    """`log_normalizer` for a chain that stays in each state for a duration, and then makes a transition.

    `log_durations` is (K, D + 1): the log probability of lasting 1, ..., D steps, then of lasting longer, in which
    case the tail is geometric. Put -inf on the diagonal of `log_transitions` to rule out self-transitions.

    Args:
        log_initial: (K,) log potentials of the first state.
        log_transitions: (K, K) from row to column, at the end of a visit.
        log_durations: (K, D + 1) log probabilities of lasting 1, ..., D steps, and longer.
        log_likelihoods: (T, K) or (B, T, K).
        mask: (T,) or (B, T), false at steps to skip.

    Returns:
        A number, or (B,) for a batch.

    Example:
        ```python
        import jax.numpy as jnp
        from hdpvi import markov

        initial = jnp.log(jnp.array([0.5, 0.5]))
        transitions = jnp.log(1 - jnp.eye(2))
        durations = jnp.log(jnp.array([[0.1, 0.8, 0.1], [0.6, 0.3, 0.1]]))  # one step, two, or more
        likelihoods = jnp.log(jnp.array([[0.9, 0.1], [0.4, 0.6], [0.9, 0.1]]))
        print(markov.semi_markov_log_normalizer(initial, transitions, durations, likelihoods))
        ```
    """
    (potentials, values, mask), single = as_batch(log_initial, log_transitions, log_likelihoods, mask)
    return unbatch(filter_segments(potentials, log_durations, *as_lanes(values, mask)).log_scales.sum(0), single)


@jax.jit
def sample_semi_markov_path(
    key: Array,
    log_initial: ArrayLike,
    log_transitions: ArrayLike,
    log_durations: ArrayLike,
    log_likelihoods: ArrayLike,
    mask: ArrayLike | None = None,
) -> Array:
    """`sample_path` for the chain of `semi_markov_log_normalizer`.

    Args:
        key: a JAX random key.
        log_initial: (K,) log potentials of the first state.
        log_transitions: (K, K) from row to column, at the end of a visit.
        log_durations: (K, D + 1) log probabilities of lasting 1, ..., D steps, and longer.
        log_likelihoods: (T, K) or (B, T, K).
        mask: (T,) or (B, T), false at steps to skip.

    Returns:
        (T,) or (B, T) states, with -1 at masked steps, and throughout a sequence that is impossible or has a NaN.

    Example:
        ```python
        import jax
        import jax.numpy as jnp
        from hdpvi import markov

        initial = jnp.log(jnp.array([0.5, 0.5]))
        transitions = jnp.log(1 - jnp.eye(2))
        durations = jnp.log(jnp.array([[0.1, 0.8, 0.1], [0.6, 0.3, 0.1]]))  # one step, two, or more
        likelihoods = jnp.log(jnp.array([[0.9, 0.1], [0.4, 0.6], [0.9, 0.1]]))
        path = markov.sample_semi_markov_path(jax.random.key(0), initial, transitions, durations, likelihoods)
        assert path.shape == (3,)
        ```
    """
    (potentials, values, mask), single = as_batch(log_initial, log_transitions, log_likelihoods, mask)
    return unbatch(
        padded_path(partial(sample_segments, random_key(key), potentials, log_durations), values, mask), single
    )


def duration_terms(log_durations: Any) -> tuple[Array, Array, Array]:
    """(K, D) log p(duration = d) and log p(duration >= d), and the (K,) log probability of staying on beyond D."""
    size = log_durations.shape[-1]
    log_survival = lax.cumlogsumexp(jnp.maximum(log_durations, -1e30), log_durations.ndim - 1, reverse=True)
    log_survival = jnp.where(log_survival > -1e29, log_survival, -jnp.inf)
    return (
        log_durations[..., :-1],
        log_survival[..., :-1],
        log_durations[..., -1] - or_zero(log_survival[..., size - 2]),
    )


class Segments(NamedTuple):
    """Each is (steps, lanes, K), or (steps, lanes) for the last two. Messages are scaled to sum to one each step."""

    entering: Array  # the weight of a visit that begins at this step, before its likelihood
    values: Array  # the scaled log-likelihoods
    leaving: Array  # of one that ends at it
    lasting: Array  # of one that covers it
    old: Array  # of one that is at least D steps old, less its duration term
    old_age: Array  # the age of such a visit, drawn in proportion
    position: Array
    log_scales: Array


def filter_segments(
    potentials: Potentials, log_durations: Any, lanes: Lanes, load: Load, key: Array | None = None
) -> Segments:
    log_initial, log_transitions = potentials
    size, width, dtype = len(log_initial), lanes.rows.shape[1], log_initial.dtype
    if log_durations.ndim != 2 or len(log_durations) != size or log_durations.shape[1] < 3:
        raise ValueError(f"log_durations must have shape ({size}, D + 1) with D at least 2, got {log_durations.shape}")
    log_pmf, log_survival, log_stay = (x.T for x in duration_terms(log_durations.astype(dtype)))
    noise = jnp.ones((len(lanes.rows), 1, 1), dtype) if key is None else uniform(key, (*lanes.rows.shape, size), dtype)

    def advance(carry: Any, inputs: Any) -> tuple[Any, Segments]:
        (ages, leaving, old_age, position), (rows, starts, noise) = carry, inputs
        entering = jnp.where(starts[:, None], log_initial, logsumexp(leaving[:, :, None] + log_transitions, axis=1))
        ages = jnp.where(starts[:, None, None], -jnp.inf, ages)  # (lanes, D, K) by the age of the current visit
        old = logsumexp(jnp.stack([ages[:, -2], ages[:, -1] + log_stay]), axis=0)
        old_age = jnp.where(jnp.log(noise) + old < ages[:, -1] + log_stay, old_age + 1, len(log_pmf) - 1)
        values = jnp.where(rows[:, None] >= 0, load(rows), 0)
        ages = jnp.concatenate([entering[:, None], ages[:, :-2], old[:, None]], axis=1) + values[:, None]
        lasting = logsumexp(ages + log_survival, axis=1)
        log_scale = logsumexp(lasting)
        shift = or_zero(log_scale)[:, None]
        ages, position = ages - shift[:, None], jnp.where(starts, 0, position + 1)
        leaving, log_scale = logsumexp(ages + log_pmf, axis=1), jnp.where(rows >= 0, log_scale, 0)
        step = Segments(entering, values - shift, leaving, lasting - shift, ages[:, -1], old_age, position, log_scale)
        return (ages, leaving, old_age, position), step

    whole = jnp.zeros((width, size), jnp.int32)
    first = jnp.zeros((width, len(log_pmf), size), dtype), whole.astype(dtype), whole, whole[:, 0]
    return lax.scan(advance, first, (lanes.rows, lanes.starts, noise))[1]


def sample_segments(key: Array, potentials: Potentials, log_durations: Any, lanes: Lanes, load: Load) -> Array:
    """(steps, lanes) states. Going backwards, each visit draws its state and then its age."""
    filter_key, path_key = jax.random.split(key)
    filtered = filter_segments(potentials, log_durations, lanes, load, filter_key)
    log_pmf, log_survival, _ = duration_terms(log_durations.astype(filtered.values.dtype))
    lane, age = jnp.arange(lanes.rows.shape[1]), jnp.arange(log_pmf.shape[1])
    ends = jnp.roll(lanes.starts, -1, axis=0).at[-1].set(True)

    def retreat(carry: Any, inputs: Any) -> tuple[Any, Array]:
        (following, left), (step, ends, noise) = carry, inputs
        onward = filtered.leaving[step] + potentials.log_transitions.T[following]
        state = jnp.where(
            left > 0, following, draw_logits(jnp.where(ends[:, None], filtered.lasting[step], onward), noise[0])
        )
        window = jnp.maximum(step - age, 0), lane[:, None], state[:, None]
        covered = dot(jnp.maximum(filtered.values[window], -1e30), jnp.triu(jnp.ones((len(age),) * 2, log_pmf.dtype)))
        logits = (filtered.entering[window] + covered).at[:, -1].set(filtered.old[step, lane, state])
        logits += jnp.where(ends[:, None], log_survival[state], log_pmf[state])
        drawn = draw_logits(jnp.where(age <= filtered.position[step, :, None], logits, -jnp.inf), noise[1])
        drawn = jnp.where(drawn == len(age) - 1, filtered.old_age[step, lane, state], drawn)
        return (state, jnp.where(left > 0, left - 1, drawn)), state

    noise = uniform(path_key, (len(ends), 2, len(lane)), log_pmf.dtype)
    nothing = jnp.zeros(len(lane), jnp.int32)
    _, states = lax.scan(retreat, (nothing, nothing), (jnp.arange(len(ends)), ends, noise), reverse=True)
    return jnp.where(jnp.isfinite(filtered.log_scales).all(0), states, -1)
