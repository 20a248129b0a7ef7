"""What a posterior says about data: paths, marginals, the ELBO and the likelihood.

Called directly, these work in float64 wherever that is cheap, pad the data to one of a few shapes so that a new length
seldom compiles, and return NumPy arrays. Under jit, vmap or grad they follow the caller's 64-bit mode.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from hdpvi._foundation.devices.precision import call_in_float64, is_eager
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data._internal import Labelled, bucketed
from hdpvi.emissions import Family, Offset
from hdpvi.emissions._internal import Observations, layer, observe, too_coarse, working_dtype
from hdpvi.hmm._model import HDPHMM, Posterior, Statistics, check_pair
from hdpvi.hmm._offsets import offset_of
from hdpvi.hmm._parameters import mean_chain
from hdpvi.hmm._steps import Chain, bound, expected_chain, global_terms, read
from hdpvi.markov._internal import (
    AnyPotentials,
    Lanes,
    Load,
    Method,
    best_states,
    by_row,
    for_this_backend,
    load_all,
    log_normalizers,
    scatter_rows,
    smooth,
)

T = TypeVar("T")


def viterbi(
    model: HDPHMM, posterior: Posterior, data: Any, *, known: Any = None, groups: Any = None, method: Method = "auto"
) -> Any:
    """The most probable states under q(z).

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        data: anything that `hdpvi.as_sequences` accepts: B sequences of up to T rows.
        known: states to hold at some steps, as `fit` takes them.
        groups: (B,) each sequence's label, if the fit had groups.
        method: that of `markov.forward_backward`.

    Returns:
        (B, T) states, in the input's order and rows, with -1 in the padding.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        result = hmm.fit(jax.random.key(0), model, x)
        assert hmm.viterbi(model, result.posterior, x).shape == (8, 100)
        ```
    """
    model, data = read(model, posterior, data, known, groups)
    return data.sequences.to_padded(decode(_viterbi, model, posterior, data, method), -1)


def marginals(
    model: HDPHMM, posterior: Posterior, data: Any, *, known: Any = None, groups: Any = None, method: Method = "auto"
) -> Any:
    """q(z_t = k).

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        data: anything that `hdpvi.as_sequences` accepts: B sequences of up to T rows.
        known: (B, T) states to hold at some steps, with -1 elsewhere.
        groups: (B,) each sequence's label, if the fit had groups.
        method: that of `markov.forward_backward`.

    Returns:
        (B, T, K) probabilities, with zeros in the padding.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        result = hmm.fit(jax.random.key(0), model, x)
        assert hmm.marginals(model, result.posterior, x).shape == (8, 100, result.num_states)
        ```
    """
    model, data = read(model, posterior, data, known, groups)
    return data.sequences.to_padded(decode(row_marginals, model, posterior, data, method), 0)


def log_likelihood(
    model: HDPHMM, posterior: Posterior, data: Any, *, known: Any = None, groups: Any = None, method: Method = "auto"
) -> Any:
    """log p(sequence) under the HMM that `hmm.parameters` describes.

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        data: anything that `hdpvi.as_sequences` accepts: B sequences of up to T rows.
        known: (B, T) states to hold at some steps, with -1 elsewhere.
        groups: (B,) each sequence's label, if the fit had groups.
        method: that of `markov.forward_backward`.

    Returns:
        (B,) in nats, with the states summed out, except those that are `known`. Under an `Offset` family it is a lower
        bound, with the shift integrated out.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        result = hmm.fit(jax.random.key(0), model, x)
        held_out = datasets.toy(seed=1, num_sequences=8, length=100).sequences
        assert hmm.log_likelihood(model, result.posterior, held_out).shape == (8,)
        ```
    """
    model, data = read(model, posterior, data, known, groups)
    return decode(_log_likelihood, model, posterior, data, method)[: len(data.sequences)]


def elbo(
    model: HDPHMM, posterior: Posterior, data: Any, *, known: Any = None, groups: Any = None, method: Method = "auto"
) -> Any:
    """The evidence lower bound, E[log p(x, z, pi, phi, u) - log q].

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        data: sequences, for which the best q(z) is found, or the `Statistics` of a local step.
        known: (B, T) states to hold at some steps, with -1 elsewhere.
        groups: (B,) each sequence's label, if the fit had groups.
        method: that of `markov.forward_backward`.

    Returns:
        A number of nats, constants included.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        result = hmm.fit(jax.random.key(0), model, x)
        print(hmm.elbo(model, result.posterior, x))
        ```
    """
    if isinstance(data, Statistics):
        return call_in_float64(_bound, check_pair(model, posterior), posterior, data)
    model, data = read(model, posterior, data, known, groups)
    return decode(_elbo, model, posterior, data, method)


class Offsets(NamedTuple):
    """What `offsets` returns, in the data's units. All three are zero in a column that is not shifted."""

    mean: Any  # (B, D) of each recording's shift
    standard_deviation: Any  # (B, D) of its posterior, given the states' parameters
    spread: Any  # (D,) the standard deviation of the shifts, as learned from the fitted recordings


def offsets(
    model: HDPHMM, posterior: Posterior, data: Any, *, known: Any = None, groups: Any = None, method: Method = "auto"
) -> Offsets:
    """The shift of each recording under an `emissions.Offset` family, whether it was fitted or is new.

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        data: anything that `hdpvi.as_sequences` accepts: B sequences of up to T rows.
        known: (B, T) states to hold at some steps, with -1 elsewhere.
        groups: (B,) each sequence's label, if the fit had groups.
        method: that of `markov.forward_backward`.

    Returns:
        The shifts' (B, D) `mean` and `standard_deviation`, and their (D,) `spread` over recordings.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Offset(emissions.Gaussian.from_data(x)))
        result = hmm.fit(jax.random.key(0), model, x)
        assert hmm.offsets(model, result.posterior, x).mean.shape == (8, 2)
        ```
    """
    model, data = read(model, posterior, data, known, groups)
    if not layer(model.family, Offset):
        raise TypeError(f"only an emissions.Offset family has offsets, and this is a {type(model.family).__name__}")
    mean, deviation, spread = decode(row_offsets, model, posterior, data, method)
    return Offsets(mean[: len(data.sequences)], deviation[: len(data.sequences)], spread)


def decode(function: Callable[..., T], model: HDPHMM, posterior: Posterior, data: Labelled, method: Method) -> T:
    """Call a compiled `function`. What it gives for each row or sequence may have more at the end."""
    dtype = working_dtype(data.sequences)
    if is_eager(model, posterior, data):
        if dtype == np.float32 and call_in_float64(needs_float64, model, posterior):
            dtype = np.dtype(np.float64)
        data = data.rearranged(bucketed)
        method = for_this_backend(method)
    return call_in_float64(partial(function, dtype=dtype, method=method), model, posterior, data)


@jax.jit
def needs_float64(model: HDPHMM, posterior: Posterior) -> Array:
    statistics = posterior.emission_statistics
    sizes = posterior._counts(model).reshape(-1, len(statistics)).sum(0)
    return too_coarse(np.float32, jax.vmap(model.family.mean_weights)(statistics), statistics, sizes)


compiled = partial(jax.jit, static_argnames=("dtype", "method"))


class _Decoding(NamedTuple):
    """A chain on some data, with any shifts inferred."""

    observations: Observations
    potentials: AnyPotentials
    lanes: Lanes
    load: Load
    shift_terms: Array | float  # what each sequence's shift adds to its bound

    @classmethod
    def of(cls, family: Family, chain: Chain, data: Labelled, dtype: DTypeLike, method: Method) -> "_Decoding":
        observations = observe(family, data.sequences, dtype, data.known, data.groups)
        lanes = observations.lanes(data.sequences.lanes)
        potentials, load = chain.on(family, observations)
        if chain.offsets is None:
            return cls(observations, potentials, lanes, load, 0.0)
        shifted = chain.shifted(family, observations, data.sequences)
        shifts = shifted.inferred(method)
        return cls(observations, potentials, lanes, shifted.load(shifts), shifted.shift_terms(shifts))


@compiled
def row_offsets(model: HDPHMM, posterior: Posterior, data: Labelled, dtype: DTypeLike, method: Method) -> Offsets:
    observations = observe(model.family, data.sequences, dtype, data.known, data.groups)
    chain = expected_chain(model, posterior).shifted(model.family, observations, data.sequences)
    shifts = chain.inferred(method)
    offset = offset_of(model.family)
    dof, scale = offset._variance_posterior(chain.offsets.moments)
    own = shifts.means, jnp.sqrt(shifts.covariances.diagonal(0, 1, 2)), jnp.sqrt(scale / dof)
    return Offsets(*(dot(x, offset._embedding) for x in own))


@compiled
def _viterbi(model: HDPHMM, posterior: Posterior, data: Labelled, dtype: DTypeLike, method: Method) -> Array:
    model, posterior, data = jax.lax.stop_gradient((model, posterior, data))
    on = _Decoding.of(model.family, expected_chain(model, posterior), data, dtype, method)
    states = best_states(on.potentials, on.lanes, on.load, method)
    return on.observations.fill_conditioned(by_row(states, on.lanes, len(data.sequences.values)))


def best_rows(family: Family, chain: Chain, observations: Observations, rows: Array, method: Method) -> Array:
    """(N,) states on the most probable paths through a (steps, lanes) table of `rows`."""
    potentials, load = chain.on(family, observations)
    lanes = observations.lanes(rows)
    return by_row(best_states(potentials, lanes, load, method), lanes, len(observations.observed))


@compiled
def row_marginals(model: HDPHMM, posterior: Posterior, data: Labelled, dtype: DTypeLike, method: Method) -> Array:
    model, posterior, data = jax.lax.stop_gradient((model, posterior, data))
    on = _Decoding.of(model.family, expected_chain(model, posterior), data, dtype, method)
    table = jnp.zeros((len(data.sequences.values), len(posterior.emission_statistics)), dtype)
    table = smooth(on.potentials, on.lanes, on.load, scatter_rows, table, method=method).visited
    return on.observations.fill_conditioned(table) if model.family.num_lags else table


@compiled
def _log_likelihood(model: HDPHMM, posterior: Posterior, data: Labelled, dtype: DTypeLike, method: Method) -> Array:
    return _per_sequence(model.family, mean_chain(model, posterior), data, dtype, method)


@compiled
def _elbo(model: HDPHMM, posterior: Posterior, data: Labelled, dtype: DTypeLike, method: Method) -> Array:
    chain = expected_chain(model, posterior)
    # The KL term must see the same rounded weights as the recursion, for their errors to cancel.
    chain = chain._replace(weights=chain.weights.astype(dtype))
    return _per_sequence(model.family, chain, data, dtype, method).sum() + global_terms(model, posterior, chain)


@jax.jit
def _bound(model: HDPHMM, posterior: Posterior, statistics: Statistics) -> Array:
    return bound(model, posterior, expected_chain(model, posterior), statistics)


def _per_sequence(family: Family, chain: Chain, data: Labelled, dtype: DTypeLike, method: Method) -> Array:
    """(B,) log-normalisers of `chain` on the sequences, differentiable in both."""
    on = _Decoding.of(family, chain, data, dtype, method)
    sequences = data.sequences
    values = load_all(on.load, len(sequences.values), len(chain.active))
    totals = log_normalizers(method, len(sequences), on.potentials, values, on.lanes, sequences.row_sequence)
    return (
        totals + jax.ops.segment_sum(on.observations.log_base, sequences.row_sequence, len(sequences)) + on.shift_terms
    )
