"""Filtering: the state of each row given the rows so far, a chunk at a time."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.checks import instance
from hdpvi._foundation.devices.precision import call_in_float64, is_eager
from hdpvi._foundation.numerics.stable import logsumexp
from hdpvi._foundation.pytrees import Struct
from hdpvi.data import Sequences
from hdpvi.data._internal import is_table, named_row
from hdpvi.emissions import Family
from hdpvi.emissions._internal import causal_form, observation_model, observe
from hdpvi.hmm._model import HDPHMM, Posterior
from hdpvi.hmm._parameters import mean_chain
from hdpvi.hmm._steps import read
from hdpvi.markov._internal import load_all

CHUNK_STEPS = 256  # Called directly, longer data are filtered this many steps at a time, by one program;
CHUNK_ROWS = 4096  # or fewer steps, to make about this many rows.


class FilterState(Struct, saved_as="hmm.FilterState"):
    """All that `filter` needs of the rows so far, for each of B sequences. Its size is fixed; `hdpvi.save` writes it.

    Attributes:
        log_probabilities: (B, K) of the state at the last row.
        recent: (B, C, D) the last few rows, in time order, for a family that looks back; NaN before the first.
        steps: (B,) how many rows there have been, counted up to C + 1.
    """

    log_probabilities: Any
    recent: Any
    steps: Any


class Filtered(NamedTuple):
    """What `filter` returns. Both arrays are zero in the padding."""

    probabilities: Any  # (B, T, K) p(z_t | x_1, ..., x_t)
    log_predictive: Any  # (B, T) log p(x_t | x_1, ..., x_t-1); zero for a row with no likelihood
    state: FilterState


def filter(
    model: HDPHMM,
    posterior: Posterior,
    data: Any,
    state: FilterState | None = None,
    *,
    known: Any = None,
    groups: Any = None,
) -> Filtered:
    """The states given only the past, under the HMM that `hmm.parameters` describes.

        p(z_t | x_1..t) = p(x_t | z_t) sum_i p(z_t | z_t-1 = i) p(z_t-1 = i | x_1..t-1) / p(x_t | x_1..t-1)

    How the rows are cut into chunks changes nothing, and called directly it compiles only two programs: one for single
    rows, and one for any other length.

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        data: the next rows of B sequences, as `hdpvi.as_sequences` accepts them. One row is a (1, D) array or, for a
            family of several columns, a (D,) one.
        state: `state` from the call on the rows before, or None to begin the sequences.
        known: (B, T) states to hold at some of these rows, with -1 elsewhere.
        groups: (B,) each sequence's label, if the fit had groups.

    Returns:
        The probabilities, each row's predictive log density, which is low at an anomaly, and the state to go on from.
        A sequence's densities add up to `hmm.log_likelihood`, except under `Robust`, whose level here is that of the
        past rows.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        result = hmm.fit(jax.random.key(0), model, x)
        first = hmm.filter(model, result.posterior, x[0][:60])
        rest = hmm.filter(model, result.posterior, x[0][60:], first.state)
        assert rest.probabilities.shape == (1, 40, result.num_states)
        ```
    """
    data = _with_rows(instance("model", model, HDPHMM).family, data)
    model, (data, labels, by_row) = read(model, posterior, data, known, groups)
    groups = None if by_row is None else data.to_padded(by_row.numbers, 0)[:, 0]
    family = causal_form(model.family)
    model = model._noted(family=family)
    shape = len(data), observation_model(family).context[0], data.values.shape[1]
    if state is None:
        size = len(posterior.emission_statistics)
        state = FilterState(np.zeros((len(data), size)), np.full(shape, np.nan), np.zeros(len(data), np.int32))
    _check_state(instance("state", state, FilterState), shape, len(posterior.emission_statistics))
    labels = data.to_padded(np.full(len(data.values), -1, np.int32) if labels is None else labels, -1)
    if not is_eager(model, posterior, data, labels, groups, state):
        return _filter(model, posterior, data.to_padded(data.values, np.nan), labels, groups, data.lengths, state)

    rows = data.to_padded(np.asarray(data.values, np.float64), np.nan)
    chunk = 1 if data.max_length == 1 else max(min(CHUNK_STEPS, CHUNK_ROWS // len(data)), 1)
    rows = np.pad(rows, ((0, 0), (0, -data.max_length % chunk), (0, 0)), constant_values=np.nan)
    labels = np.pad(labels, ((0, 0), (0, -data.max_length % chunk)), constant_values=-1)
    parts = []
    for first in range(0, data.max_length, chunk):
        lengths = np.clip(np.asarray(data.lengths) - first, 0, chunk).astype(np.int32)
        span = slice(first, first + chunk)
        *part, state = call_in_float64(
            _filter, model, posterior, rows[:, span], labels[:, span], groups, lengths, state
        )
        parts.append(part)
    probabilities, log_predictive = (np.concatenate(x, axis=1)[:, : data.max_length] for x in zip(*parts, strict=True))
    return Filtered(probabilities, log_predictive, state)


def _with_rows(family: Family, data: Any) -> Any:
    width = family.num_columns or 1
    if width == 1 or getattr(data, "shape", None) != (width,) or is_table(data):
        return data
    row = named_row(data)
    return row if row is not data else (data if isinstance(data, Array) else np.asanyarray(data))[None]


def _check_state(state: FilterState, shape: tuple[int, int, int], num_states: int) -> None:
    if len(state.steps) != shape[0]:
        raise ValueError(f"state is of {len(state.steps)} sequences, but the data hold {shape[0]}")
    if np.shape(state.recent) != shape or np.shape(state.log_probabilities)[1] != num_states:
        raise ValueError("state comes from filtering with another model or posterior")


@jax.jit
def _filter(
    model: HDPHMM,
    posterior: Posterior,
    rows: Array,
    known: Array,
    groups: Array | None,
    lengths: Array,
    state: FilterState,
) -> Filtered:
    """For (B, T, D) `rows` and their (B, T) labels, of which each sequence has its first `lengths`."""
    family = model.family
    chain = mean_chain(model, posterior)
    memory, steps = state.recent.shape[1], rows.shape[1]
    window = jnp.concatenate([state.recent, rows], axis=1).astype(float)
    observations = observe(family, _as_sequences(window), float)
    log_initial, log_transitions = (x if groups is None else x[groups] for x in chain.potentials(float))
    load = observations.loader(family, chain.weights, chain.active)
    values = load_all(load, window.shape[0] * window.shape[1], len(chain.active)) + observations.log_base[:, None]
    values = values.reshape(*window.shape[:2], -1)[:, memory:]
    allowed = (known[..., None] < 0) | (known[..., None] == jnp.arange(len(chain.active)))
    values = jnp.where(allowed, values, -jnp.inf)
    # An autoregression conditions on its first rows, so the chain begins after them.
    position = state.steps[:, None] + jnp.arange(steps) - family.num_lags
    present = jnp.arange(steps) < lengths[:, None]

    def step(before: Array, row: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        values, position, present = row
        moved = logsumexp(before[:, :, None] + log_transitions, axis=1)
        joint = jnp.where(position[:, None] > 0, moved, log_initial) + values
        log_predictive = logsumexp(joint)
        after = jnp.where(present[:, None], joint - log_predictive[:, None], before)
        return after, (jnp.exp(after) * present[:, None], jnp.where(present, log_predictive, 0))

    by_step = values.swapaxes(0, 1), position.T, present.T
    last, outputs = lax.scan(step, jnp.asarray(state.log_probabilities, float), by_step)
    probabilities, log_predictive = outputs
    recent = jax.vmap(partial(lax.dynamic_slice_in_dim, slice_size=memory))(window, lengths)
    seen = jnp.minimum(state.steps + lengths, memory + 1).astype(jnp.int32)
    return Filtered(probabilities.swapaxes(0, 1), log_predictive.T, FilterState(last, recent, seen))


def _as_sequences(window: Array) -> Sequences:
    """Any cell may be missing, so that a gap needs no new program."""
    count, steps, width = window.shape
    sequence, step = jnp.divmod(jnp.arange(count * steps, dtype=jnp.int32), steps)
    values = window.reshape(-1, width)
    return Sequences(values, jnp.full(count, steps), sequence, step, None, steps, max_missing=width - 1)
