"""Likelihoods and statistics where each recording has weights of its own. Rows are taken in chunks of one recording."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi.data import Sequences
from hdpvi.emissions._family import Family
from hdpvi.emissions._observations import Observations
from hdpvi.markov._internal import block_rows, scatter_rows

CHUNKS_PER_RECORDING = 4  # on average, so that the padding of each one's last chunk is a small share


def recording_log_likelihoods(
    family: Family, weights: Array, active: Array, observations: Observations, data: Sequences
) -> Array:
    """(N, K) what `observations.loader` gives, for (B, K, F) weights."""

    @jax.checkpoint
    def load(chunk: tuple[Array, Array]) -> Array:
        rows, owner = chunk
        return observations.loader(family, weights[owner], active)(rows)

    rows, owners = _chunks(data, len(active))
    values = lax.map(load, (rows, owners))
    return scatter_rows(jnp.zeros((len(data.values), len(active)), values.dtype), rows, values)


def recording_statistics(
    family: Family, shares: Array, observations: Observations, data: Sequences, weights: Array | None = None
) -> Array:
    """(B, K, F) what `observations.gather` gives for each recording, from (N, K) shares."""

    def add(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        rows, owner = chunk
        own = observations.gather(family, rows, shares[rows], None if weights is None else weights[owner])
        return total.at[owner].add(own), None

    zeros = jnp.zeros((len(data), shares.shape[1], observations.num_features(family)))
    return lax.scan(add, zeros, _chunks(data, shares.shape[1]))[0]


def recording_levels(data: Sequences, columns: np.ndarray, row_weights: Array | float = 1.0) -> Array:
    """(B, d) each recording's weighted mean of these columns. Where it has no value, that of the others stands in."""
    values = jnp.asarray(data.values, float)[:, columns]
    seen = jnp.where(jnp.isnan(values), 0, jnp.asarray(row_weights)[..., None])
    totals = jax.ops.segment_sum(seen * jnp.nan_to_num(values), data.row_sequence, len(data))
    counts = jax.ops.segment_sum(seen, data.row_sequence, len(data))
    return jnp.where(counts > 0, totals / counts, jnp.nan_to_num(totals.sum(0) / counts.sum(0)))


def _chunks(data: Sequences, num_states: int) -> tuple[Array, Array]:
    """(chunks, length) rows padded with -1, and the recording of each chunk."""
    num_rows = len(data.values)
    length = int(np.clip(num_rows // (CHUNKS_PER_RECORDING * len(data)), 16, block_rows(num_states)))
    steps = jnp.asarray(data.row_step)
    (first,) = jnp.nonzero((steps >= 0) & (steps % length == 0), size=num_rows // length + len(data), fill_value=-1)
    owners = jnp.asarray(data.row_sequence)[first]
    left = jnp.where(first >= 0, jnp.asarray(data.lengths)[owners] - steps[first], 0)
    places = jnp.arange(length)
    return jnp.where(places < left[:, None], first[:, None] + places, -1).astype(jnp.int32), owners
