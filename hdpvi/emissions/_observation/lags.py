"""Rows with the history that an autoregression conditions them on."""

import jax.numpy as jnp
from jax import Array

from hdpvi.data import Sequences


def with_history(x: Array, num_lags: int) -> Array:
    """(N, 1 + num_lags, D) each row and the rows before it, latest first. The first rows of a sequence get junk."""
    return jnp.stack([jnp.roll(x, lag, axis=0) for lag in range(num_lags + 1)], axis=1)


def chain_positions(data: Sequences, num_lags: int) -> Array:
    """(N,) each row's step in the hidden chain, which is negative for the rows that are only conditioned on."""
    return data.row_step - jnp.minimum(num_lags, jnp.asarray(data.lengths)[data.row_sequence] - 1)


def chain_labels(known: Array, data: Sequences, num_lags: int) -> Array:
    """The (N,) known states. The chain's first row takes a label from the rows before it, which share its state."""
    first = chain_positions(data, num_lags) == 0
    labels = known
    for lag in range(1, num_lags + 1):
        labels = jnp.where((labels < 0) & first & (data.row_step >= lag), jnp.roll(known, lag), labels)
    return labels
