"""The public chain algorithms, on one (T, K) sequence or a padded (B, T, K) batch."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from hdpvi._foundation.checks import random_key
from hdpvi._foundation.numerics.draws import uniform
from hdpvi.markov import _packed, _varying
from hdpvi.markov._lanes import Potentials, Sums
from hdpvi.markov._padded import (
    PerSequence,
    as_batch,
    differ_by_sequence,
    each_sequence,
    padded_path,
    unbatch,
    without_invalid_paths,
)
from hdpvi.markov.kernels import Sequential
from hdpvi.markov.kernels._adapter import Adapter
from hdpvi.markov.kernels._arithmetic import Logarithmic, Scaled
from hdpvi.markov.kernels._choice import Method, kernel_for
from hdpvi.markov.kernels._lane_kernel import Expectations, LaneKernel

T = TypeVar("T")


class Smoothed(NamedTuple):
    """What `forward_backward` returns. For a batch, each field has a leading axis of sequences."""

    log_normalizer: Array  # () log of the sum over all paths; -inf for an impossible sequence
    marginals: Array  # (T, K) p(z_t = k); zero at masked steps and for an impossible sequence
    transition_counts: Array  # (K, K) expected number of moves from the row's state to the column's


@partial(jax.jit, static_argnames="method")
def forward_backward(
    log_initial: ArrayLike | PerSequence,
    log_transitions: ArrayLike | PerSequence,
    log_likelihoods: ArrayLike,
    mask: ArrayLike | None = None,
    method: Method = "auto",
) -> Smoothed:
    """Marginals of p(z) proportional to initial[z_1] prod_t transitions[z_t-1, z_t] prod_t likelihoods[t, z_t].

    Args:
        log_initial: (K,). No potential needs to be normalised, and any may be -inf.
        log_transitions: (K, K), from row to column. Or (T, K, K) or (B, T, K, K), where those of step t lead into it:
            the first step's are not used, and may be left out. Those run sequentially, and with no kernel of yours.
            Either kind of potential differs by sequence if it is wrapped in `PerSequence`.
        log_likelihoods: (T, K) or (B, T, K).
        mask: (T,) or (B, T), false at steps to skip as if they were not there. Their likelihoods may be NaN.
            For a step that exists but was not observed, give log-likelihoods of zero instead.
        method: "native" (C++, for CPUs), "sequential", "associative" or "pieces" (both parallel in time), "auto" to
            choose by platform and shape, or a kernel: see `markov.kernels`.

    Returns:
        The log normaliser, the (T, K) marginals, and the (K, K) expected transition counts. For a batch, each has a
        leading axis of sequences.

    >>> out = forward_backward(jnp.log(jnp.array([0.5, 0.5])), jnp.log(jnp.eye(2)), jnp.zeros((3, 2)))
    >>> out.transition_counts.round(3).tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    if differ_by_sequence(log_initial, log_transitions):
        one = partial(forward_backward, method=method)
        return each_sequence(one, log_initial, log_transitions, log_likelihoods, mask)
    arguments, single = as_batch(log_initial, log_transitions, log_likelihoods, mask, varying=True)
    if _varies(arguments[0], method):
        return unbatch(Smoothed(*_each(_varying.smooth, *arguments)), single)
    return unbatch(_smooth(method, *arguments)[0], single)


@partial(jax.jit, static_argnames="method")
def log_normalizer(
    log_initial: ArrayLike | PerSequence,
    log_transitions: ArrayLike | PerSequence,
    log_likelihoods: ArrayLike,
    mask: ArrayLike | None = None,
    method: Method = "auto",
) -> Array:
    """The log of the sum over all paths, per sequence. Its gradient is the marginals and the counts.

    Args:
        log_initial: (K,) log potentials of the first state.
        log_transitions: (K, K) from row to column, or one for each step or sequence as in `forward_backward`.
        log_likelihoods: (T, K) or (B, T, K).
        mask: (T,) or (B, T), false at steps to skip.
        method: that of `forward_backward`.

    Returns:
        A number, or (B,) for a batch.

    Example:
        ```python
        import jax.numpy as jnp
        from hdpvi import markov

        initial = jnp.log(jnp.array([0.5, 0.5]))
        transitions = jnp.log(jnp.array([[0.9, 0.1], [0.1, 0.9]]))
        likelihoods = jnp.log(jnp.array([[0.9, 0.1], [0.4, 0.6], [0.9, 0.1]]))
        print(markov.log_normalizer(initial, transitions, likelihoods))
        ```
    """
    if differ_by_sequence(log_initial, log_transitions):
        one = partial(log_normalizer, method=method)
        return each_sequence(one, log_initial, log_transitions, log_likelihoods, mask)
    arguments, single = as_batch(log_initial, log_transitions, log_likelihoods, mask, varying=True)
    if _varies(arguments[0], method):
        return unbatch(_each(_varying.log_normalizer, *arguments), single)
    return unbatch(_log_normalizer(method, *arguments), single)


@partial(jax.jit, static_argnames="method")
def viterbi(
    log_initial: ArrayLike | PerSequence,
    log_transitions: ArrayLike | PerSequence,
    log_likelihoods: ArrayLike,
    mask: ArrayLike | None = None,
    method: Method = "auto",
) -> Array:
    """The most probable path.

    Args:
        log_initial: (K,) log potentials of the first state.
        log_transitions: (K, K) from row to column, or one for each step or sequence as in `forward_backward`.
        log_likelihoods: (T, K) or (B, T, K).
        mask: (T,) or (B, T), false at steps to skip.
        method: that of `forward_backward`.

    Returns:
        (T,) or (B, T) states, with -1 at masked steps, and throughout a sequence that is impossible or has a NaN.

    Example:
        ```python
        import jax.numpy as jnp
        from hdpvi import markov

        initial = jnp.log(jnp.array([0.5, 0.5]))
        transitions = jnp.log(jnp.array([[0.9, 0.1], [0.1, 0.9]]))
        likelihoods = jnp.log(jnp.array([[0.9, 0.1], [0.4, 0.6], [0.9, 0.1]]))
        assert markov.viterbi(initial, transitions, likelihoods).tolist() == [0, 0, 0]
        ```
    """
    if differ_by_sequence(log_initial, log_transitions):
        one = partial(viterbi, method=method)
        return each_sequence(one, log_initial, log_transitions, log_likelihoods, mask)
    (potentials, values, mask), single = as_batch(log_initial, log_transitions, log_likelihoods, mask, varying=True)
    potentials, values = jax.lax.stop_gradient((potentials, values))
    if _varies(potentials, method):
        paths = _each(_varying.path, potentials, values, mask)
    else:
        paths = padded_path(partial(_packed.best_states, potentials, method=method), values, mask)
    return unbatch(without_invalid_paths(paths, potentials, values, mask), single)


@partial(jax.jit, static_argnames="method")
def sample_path(
    key: Array,
    log_initial: ArrayLike | PerSequence,
    log_transitions: ArrayLike | PerSequence,
    log_likelihoods: ArrayLike,
    mask: ArrayLike | None = None,
    method: Method = "auto",
) -> Array:
    """A path drawn from the posterior.

    Args:
        key: a JAX random key.
        log_initial: (K,) log potentials of the first state.
        log_transitions: (K, K) from row to column, or one for each step or sequence as in `forward_backward`.
        log_likelihoods: (T, K) or (B, T, K).
        mask: (T,) or (B, T), false at steps to skip.
        method: that of `forward_backward`.

    Returns:
        (T,) or (B, T) states, with -1 at masked steps, and throughout a sequence that is impossible or has a NaN.

    Example:
        ```python
        import jax
        import jax.numpy as jnp
        from hdpvi import markov

        initial = jnp.log(jnp.array([0.5, 0.5]))
        transitions = jnp.log(jnp.array([[0.9, 0.1], [0.1, 0.9]]))
        likelihoods = jnp.log(jnp.array([[0.9, 0.1], [0.4, 0.6], [0.9, 0.1]]))
        assert markov.sample_path(jax.random.key(0), initial, transitions, likelihoods).shape == (3,)
        ```
    """
    if differ_by_sequence(log_initial, log_transitions):
        one = partial(sample_path, method=method)
        return each_sequence(one, log_initial, log_transitions, log_likelihoods, mask, random_key(key))
    (potentials, values, mask), single = as_batch(log_initial, log_transitions, log_likelihoods, mask, varying=True)
    potentials, values = jax.lax.stop_gradient((potentials, values))
    if _varies(potentials, method):
        noise = uniform(random_key(key), values.shape[:2], values.dtype)
        paths = _each(_varying.path, potentials, values, mask, noise)
    else:
        paths = padded_path(partial(_packed.sample_states, random_key(key), potentials, method=method), values, mask)
    return unbatch(without_invalid_paths(paths, potentials, values, mask), single)


def _varies(potentials: Potentials, method: Method) -> bool:
    varies = potentials.log_transitions.ndim > 2
    if isinstance(kernel_for(method), Adapter) and varies:
        raise ValueError("a chain kernel takes (K, K) transitions: leave out method= where they vary by step")
    return varies


def _each(function: Callable[..., T], potentials: Potentials, values: Array, mask: Array | None, *more: Array) -> T:
    """A function of one sequence with varying transitions, for a batch."""
    mask = jnp.ones(values.shape[:2], bool) if mask is None else mask
    axes = Potentials(None, 0 if potentials.log_transitions.ndim == 4 else None)  # type: ignore[arg-type]
    return jax.vmap(function, (axes, 0, 0, *(0 for _ in more)))(potentials, values, mask, *more)


def _by_sequence(kernel: LaneKernel, values: Array, mask: Array | None, chain: Scaled | Logarithmic) -> Sums:
    """With each sequence's log scales summed at once, which saves copying and checking them one by one."""
    sums = kernel._padded_sums(chain, values, mask)
    return sums._replace(log_scales=sums.log_scales.sum(0, dtype=float, keepdims=True))


def _results(out: Expectations) -> tuple[Smoothed, Array]:
    """`Smoothed` and the start counts."""
    smoothed = Smoothed(out.log_scales[0], out.visited, out.transition_counts)
    return jax.tree.map(lambda x: x.astype(out.visited.dtype), (smoothed, out.start_counts))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _smooth(method: Method, potentials: Potentials, values: Array, mask: Array | None) -> tuple[Smoothed, Array]:
    kernel = kernel_for(method)
    return _results(kernel._exactly(potentials, partial(_by_sequence, kernel, values, mask)))


@_smooth.defjvp
def _smooth_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Derivatives of marginals and counts come from the log-space recursion, which has no floor to hide them."""

    def in_log_space(potentials: Potentials, values: Array) -> tuple[Smoothed, Array]:
        run = partial(_by_sequence, Sequential(), values, primals[2])
        return _results(Sequential()._once(potentials, run, log_space=True))

    _, (smoothed, start_counts) = jax.jvp(in_log_space, primals[:2], tangents[:2])
    result = _smooth(method, *primals)
    return result, (smoothed._replace(log_normalizer=_slope(result, primals[2], tangents)), start_counts)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_normalizer(method: Method, potentials: Potentials, values: Array, mask: Array | None) -> Array:
    return _smooth(method, potentials, values, mask)[0].log_normalizer


@_log_normalizer.defjvp
def _log_normalizer_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Array, Array]:
    result = _smooth(method, *primals)
    return result[0].log_normalizer, _slope(result, primals[2], tangents)


def _slope(result: tuple[Smoothed, Array], mask: Array | None, tangents: Any) -> Array:
    """The change in the log-normaliser: expected statistics times the change in their potentials."""
    smoothed, start_counts = result
    (initial, transitions), values, _ = tangents
    pairs = (
        (start_counts[:, None], initial),
        (smoothed.transition_counts, transitions),
        (smoothed.marginals, values if mask is None else jnp.where(mask[..., None], values, 0)),
    )
    return sum(((expected * change).sum((1, 2)) for expected, change in pairs), jnp.zeros((), values.dtype))
