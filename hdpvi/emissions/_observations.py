"""Encoded rows on their hidden chains: what the engines compute likelihoods and statistics from."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi.data import Sequences
from hdpvi.data._internal import Groups
from hdpvi.emissions._family import Family
from hdpvi.emissions._observation.lags import chain_labels, chain_positions
from hdpvi.emissions._observation.model import Encoded
from hdpvi.emissions._observation.wrapper import observation_model
from hdpvi.markov._internal import Lanes, Linear, Load, join_blocks, row_blocks

MAX_ROUNDING = 5e-3  # nats per row


class Observations(NamedTuple):
    """The fields of `Encoded`, and each row's place on its chain. The inputs have the dtype of the per-row work."""

    inputs: Array
    observed: Array
    log_base: Array
    hidden: Any
    position: Array  # the row's step in the chain; negative for rows that an autoregression conditions on
    known: Array | None = None  # its state, or -1 where that is unknown
    groups: Groups | None = None  # whose transitions it follows

    @property
    def encoded(self) -> Encoded:
        return Encoded(self.inputs, self.observed, self.log_base, self.hidden)

    def at(self, rows: Array) -> Encoded:
        """Some of the rows. Row -1 is unobserved."""
        own = jax.tree.map(lambda x: x[rows], self.encoded)
        return own._replace(observed=own.observed & (rows >= 0))

    def lanes(self, rows: Array) -> Lanes:
        """The hidden chains of a (steps, lanes) table of rows."""
        position = jnp.where(rows >= 0, self.position[rows], -1)
        return Lanes(jnp.where(position >= 0, rows, -1), position <= 0, position >= 0)

    def loader(self, family: Family, weights: Array, active: Array) -> Load:
        """Log-likelihoods under (K, F) `weights`, less `log_base`; -inf for states that are not `active`."""
        weights = weights.astype(self.inputs.dtype)
        active = jnp.broadcast_to(active, len(weights))

        def load(rows: Array) -> Array:
            values = observation_model(family).observed_log_likelihoods(weights, self.at(rows))
            return jnp.where(self.allowed(rows, active), jnp.where(self.observed[rows, None], values, 0), -jnp.inf)

        ordinary = self.hidden is None and self.known is None
        plain = family._plain_inputs(self.inputs) if ordinary else None
        if plain is None:
            return load
        inputs = jnp.where(self.observed[:, None], plain.inputs, 0).astype(weights.dtype)
        return Linear(load, inputs, plain.squared, weights, active)

    def allowed(self, rows: Array, active: Array) -> Array:
        """Which of the (K,) `active` states each row can be in: a shape that broadcasts to (n, K)."""
        if self.known is None:
            return active
        known = self.known[rows, None]
        return active & ((known < 0) | (known == jnp.arange(len(active))))

    def gather(self, family: Family, rows: Array, responsibilities: Array, weights: Array | None = None) -> Array:
        """(K, F) statistics of `rows` under (n, K) `responsibilities`. Row -1 counts for nothing.

        Rows with latents need the states' (K, F) `weights`, under which the latents are averaged.
        """
        own = self.at(rows)
        responsibilities = jnp.where(own.observed[:, None], responsibilities, 0).astype(own.inputs.dtype)
        if weights is None:
            return family.statistics(responsibilities, own.inputs)
        return observation_model(family).expected_statistics(weights.astype(own.inputs.dtype), own, responsibilities)

    def sample_latents(self, key: Array, family: Family, weights: Array, labels: Array) -> Any:
        """Draw the latents given each row's label, which is a row of the (K, F) `weights`. None if there are none."""
        if self.hidden is None:
            return None
        weights = weights.astype(self.inputs.dtype)

        def draw(block: tuple[Array, Array]) -> Any:
            key, rows = block
            return observation_model(family).sample_latents(key, weights, self.at(rows), labels[rows])

        blocks = row_blocks(len(labels), len(weights))
        latents = lax.map(draw, (jax.random.split(key, len(blocks)), blocks))
        return jax.tree.map(lambda x: join_blocks(x)[: len(labels)], latents)

    def completed(self, family: Family, latents: Any = None) -> "Observations":
        """The rows with nothing hidden, given their latents; or with None, a guess to start from."""
        if self.hidden is None:
            return self
        return self._replace(**observation_model(family).complete(self.encoded, latents)._asdict())

    def num_features(self, family: Family) -> int:
        return jax.eval_shape(family.features, self.inputs).shape[1]

    def label_statistics(self, family: Family, labels: Array, num_states: int) -> Array:
        """(K, F) statistics of hard (N,) labels."""

        def add(total: Array, rows: Array) -> tuple[Array, None]:
            return total + self.gather(family, rows, labels[rows, None] == jnp.arange(num_states)), None

        zeros = jnp.zeros((num_states, self.num_features(family)))
        return lax.scan(add, zeros, row_blocks(len(labels), num_states))[0]

    def label_counts(self, labels: Array, num_states: int) -> Array:
        """(K + 1, K) counts of hard (N,) labels: starts in row 0, then the transitions from each state.

        With groups, each has its own along a first axis.
        """
        shape: tuple[int, ...] = (num_states + 1, num_states)
        labels = labels.astype(jnp.int32)
        source = jnp.where(self.position == 0, 0, jnp.roll(labels, 1) + 1)
        if self.groups is not None:
            source += self.groups.numbers * (num_states + 1)
            shape = (self.groups.count, *shape)
        cells = jnp.where(self.position >= 0, source * num_states + labels, -1)  # One index is faster than two.
        counts = jax.ops.segment_sum(jnp.ones(len(cells), jnp.int32), cells, math.prod(shape))
        return counts.reshape(shape).astype(float)

    def fill_conditioned(self, per_row: Array) -> Array:
        """Give the rows that an autoregression conditions on the value of the first row it models."""
        return per_row[jnp.arange(len(per_row)) - jnp.minimum(self.position, 0)]


@partial(jax.jit, static_argnames="dtype")
def observe(
    family: Family, data: Sequences, dtype: Any, known: Any = None, groups: Groups | None = None
) -> Observations:
    """Encode in the widest float that is enabled, and round to `dtype`. `known` has each row's state, or -1."""
    rows = observation_model(family).observe(data)
    hidden = jax.tree.map(lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, rows.hidden)
    known = None if known is None else chain_labels(known, data, family.num_lags)
    position = chain_positions(data, family.num_lags)
    return Observations(rows.inputs.astype(dtype), rows.observed, rows.log_base, hidden, position, known, groups)


def working_dtype(data: Sequences) -> np.dtype:
    """The dtype of per-row work: the data's, as far as the caller's 64-bit mode allows."""
    return jax.dtypes.canonicalize_dtype(data.values.dtype)


def too_coarse(dtype: Any, weights: Array, statistics: Array, counts: Array) -> Array:
    """Whether weights . features, evaluated in `dtype`, cancels so badly that some state's likelihoods are noise.

    That takes states which lie hundreds of their own standard deviations from the prior mean.
    """
    magnitude = jnp.abs(weights * statistics).sum(1) / jnp.maximum(counts, 1)
    return ~(jnp.finfo(dtype).eps * magnitude < MAX_ROUNDING).all()
