"""Conditional updates of `emissions.BinaryLinearGaussian`: the bits, their means, the weights and the noise.

All work on residuals from the current means. Sums of the rows' own squares would cancel when the signal is loud.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.numerics.draws import log_dirichlet, log_gamma_draw, uniform
from hdpvi._foundation.numerics.linalg import whitener
from hdpvi._foundation.numerics.stable import dot
from hdpvi.emissions import BinaryLinearGaussian
from hdpvi.emissions._internal import Observations
from hdpvi.markov._internal import Load

FLIPS_PER_BIT = 4


class Residuals(NamedTuple):
    """Sums over each of n groups of rows, less their means. Each field is (n, channels)."""

    present: Array
    total: Array
    squares: Array

    @classmethod
    def of_rows(cls, observations: Observations, means: Array) -> "Residuals":
        """With each row as a group, about the (N, channels) `means`."""
        present, x = jnp.split(observations.inputs, 2, axis=1)
        present *= observations.observed[:, None]
        errors = present * (x - means)
        return cls(present.astype(errors.dtype), errors, errors**2)

    def log_likelihood(self, precisions: Array) -> Array:
        """That of all the rows, less `log_base`."""
        return (self.present * jnp.log(precisions) - self.squares * precisions).sum() / 2


class Channels(NamedTuple):
    weights: Array  # (1 + D, channels)
    precisions: Array  # (channels,)

    @classmethod
    def first(cls, family: BinaryLinearGaussian, observations: Observations) -> "Channels":
        """The given weights, with all the data's variance as noise."""
        rows = Residuals.of_rows(observations, jnp.zeros(()))
        count = rows.present.sum(0)
        scatter = Residuals.of_rows(observations, rows.total.sum(0) / jnp.maximum(count, 1)).squares.sum(0)
        precisions = (family.noise_shape + count / 2) / (family.noise_rate + scatter / 2)
        return cls(jnp.asarray(family.weights, float), precisions.astype(float))

    def means(self, family: BinaryLinearGaussian, bits: Array) -> Array:
        """(n, channels), relative to the given background as the encoded inputs are."""
        return self.weights[0] - family.weights[0] + dot(bits.astype(float), self.weights[1:])


class BinaryEmissions(NamedTuple):
    bits: Array  # (C, D) as floats
    channels: Channels

    def loader(self, family: BinaryLinearGaussian, observations: Observations) -> Load:
        dtype = observations.inputs.dtype
        means, precisions = self.channels.means(family, self.bits).astype(dtype), self.channels.precisions.astype(dtype)

        def load(rows: Array) -> Array:
            present, x = jnp.split(observations.inputs[rows], 2, axis=1)
            present *= observations.observed[rows, None]
            squares = ((present * precisions).T[..., None] * (x.T[..., None] - means.T[:, None]) ** 2).sum(0)
            return (dot(present, jnp.log(precisions))[:, None] - squares) / 2

        return load

    def residuals(self, family: BinaryLinearGaussian, observations: Observations, states: Array) -> Residuals:
        """Those of each state's rows."""
        rows = Residuals.of_rows(observations, self.channels.means(family, self.bits)[states])
        return Residuals(*(jax.ops.segment_sum(field, states, len(self.bits)) for field in rows))


def sample_channels(
    key: Array, family: BinaryLinearGaussian, channels: Channels, bits: Array, residuals: Residuals
) -> Channels:
    """The weights, if they are sampled, and then the precisions, given groups of rows with (n, D) `bits`."""
    weights_key, noise_key = jax.random.split(key)
    count, total, squares = residuals
    if family.weight_scale is not None:
        design = jnp.pad(bits.astype(float), ((0, 0), (1, 0)), constant_values=1)
        prior_precision = 1 / family.weight_scale**2

        def regress(precision: Array, count: Array, total: Array, offset: Array, noise: Array) -> Array:
            """A draw of the change in one channel's weights, which lie `offset` from their prior mean."""
            root = whitener(precision * dot(design.T * count, design) + prior_precision * jnp.eye(len(noise)))
            return dot(dot(root, precision * dot(total, design) - prior_precision * offset) + noise, root)

        noise, offsets = jax.random.normal(weights_key, channels.weights.shape), channels.weights - family.weights
        change = jax.vmap(regress, (0, 1, 1, 1, 1), 1)(channels.precisions, count, total, offsets, noise)
        channels, shift = channels._replace(weights=channels.weights + change), dot(design, change)
        squares += shift * (count * shift - 2 * total)
    errors = jnp.maximum(squares.sum(0), 0)
    precisions = jnp.exp(log_gamma_draw(noise_key, family.noise_shape + count.sum(0) / 2)) / (
        family.noise_rate + errors / 2
    )
    return channels._replace(precisions=jnp.maximum(precisions, 1e-30))


def sample_bits(
    key: Array,
    family: BinaryLinearGaussian,
    emissions: BinaryEmissions,
    residuals: Residuals,
    log_coupling: Callable[[Array, Array, Array], Array] | None,
) -> Array:
    """The bits' prior means, then the (C, D) bits.

    All states at once take Metropolis steps that flip one bit or two, under the emissions and the prior alone. Two
    matter where weights are alike, since one bit then stands in for another. If a similarity ties the states
    together, each in turn then accepts its result by `log_coupling(bits, state, candidate)`.
    """
    means_key, flips_key, steps_key, accept_key = jax.random.split(key, 4)
    (size, width), ones = emissions.bits.shape, emissions.bits.sum(0)
    log_odds = dot(
        log_dirichlet(means_key, jnp.column_stack([family.ones + ones, family.zeros + size - ones])),
        jnp.array([1.0, -1.0]),
    )
    count, total, _ = residuals

    def step(bits: Array, inputs: Any) -> tuple[Array, None]:
        first, second, paired, noise = inputs
        flipped = (jnp.arange(width) == first[:, None]) | (
            (jnp.arange(width) == second[:, None]) & (paired[:, None] % 2 == 1)
        )
        change = flipped * (1 - 2 * bits)
        shift = dot(change, emissions.channels.weights[1:])
        residual = total - count * dot(bits - emissions.bits, emissions.channels.weights[1:])
        gain = dot(shift * (residual - count * shift / 2), emissions.channels.precisions) + dot(change, log_odds)
        return bits + change * (jnp.log(noise) < gain)[:, None], None

    shape = (FLIPS_PER_BIT * width, size)
    first, second, paired = jax.random.randint(flips_key, (3, *shape), 0, 2 * width, jnp.int32)
    proposed = lax.scan(step, emissions.bits, (first // 2, second // 2, paired, uniform(steps_key, shape)))[0]
    if log_coupling is None:
        return proposed

    def judge(bits: Array, inputs: Any) -> tuple[Array, None]:
        state, candidate, noise = inputs
        scores = jax.vmap(log_coupling, (None, None, 0))(bits, state, jnp.stack([bits[state], candidate]))
        return bits.at[state].set(jnp.where(jnp.log(noise) < scores[1] - scores[0], candidate, bits[state])), None

    return lax.scan(judge, emissions.bits, (jnp.arange(size), proposed, uniform(accept_key, (size,))))[0]
