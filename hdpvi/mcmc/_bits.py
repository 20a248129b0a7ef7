"""Conditional updates of `emissions.BinaryLinearGaussian`: the bits, their means, the weights and the noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from hdpvi._numerics import dot
from hdpvi._random import log_dirichlet, log_gamma_draw, uniform
from hdpvi.emissions import BinaryLinearGaussian
from hdpvi.emissions._observations import Observations
from hdpvi.markov._sweeps import Load

FLIPS_PER_BIT = 4


class Channels(NamedTuple):
    weights: Array  # (1 + D, channels)
    precisions: Array  # (channels,)

    @classmethod
    def first(cls, family: BinaryLinearGaussian, observations: Observations) -> "Channels":
        """The given weights, with all the data's variance as noise."""
        together = jnp.zeros(len(observations.observed), jnp.int32)
        count, total, squares = observations.label_statistics(family, together, 1).reshape(3, -1)
        scatter = jnp.maximum(squares - total**2 / jnp.maximum(count, 1), 0)
        return cls(
            jnp.asarray(family.weights, float), (family.noise_shape + count / 2) / (family.noise_rate + scatter / 2)
        )

    def means(self, family: BinaryLinearGaussian, bits: Array) -> Array:
        """(n, channels), relative to the given background as the encoded inputs are."""
        return self.weights[0] - family.weights[0] + dot(bits.astype(float), self.weights[1:])

    def natural(self, family: BinaryLinearGaussian, bits: Array) -> Array:
        """(n, F) the weights on the family's features."""
        means, precisions = self.means(family, bits), self.precisions
        parts = (jnp.log(precisions) - precisions * means**2) / 2, precisions * means, -precisions / 2 + 0 * means
        return jnp.concatenate(parts, axis=1)


class BinaryEmissions(NamedTuple):
    bits: Array  # (C, D) as floats
    channels: Channels

    def loader(self, family: BinaryLinearGaussian, observations: Observations) -> Load:
        return observations.loader(family, self.channels.natural(family, self.bits), jnp.array(True))


def sample_channels(
    key: Array, family: BinaryLinearGaussian, channels: Channels, bits: Array, statistics: Array
) -> Channels:
    """The weights, if they are sampled, and then the precisions, given groups of rows with (n, D) `bits`."""
    weights_key, noise_key = jax.random.split(key)
    count, total, squares = jnp.split(statistics, 3, axis=1)
    if family.weight_scale is not None:
        design = jnp.pad(bits.astype(float), ((0, 0), (1, 0)), constant_values=1)
        residual = total - count * dot(design[:, 1:], family.weights[1:])

        def regress(precision: Array, count: Array, residual: Array, noise: Array) -> Array:
            factor = jnp.linalg.cholesky(
                precision * dot(design.T * count, design) + jnp.eye(len(noise)) / family.weight_scale**2
            )
            return cho_solve((factor, True), precision * dot(residual, design)) + solve_triangular(
                factor, noise, lower=True, trans="T"
            )

        noise = jax.random.normal(weights_key, channels.weights.shape)
        channels = channels._replace(
            weights=family.weights + jax.vmap(regress, (0, 1, 1, 1), 1)(channels.precisions, count, residual, noise)
        )
    means = channels.means(family, bits)
    errors = jnp.maximum((squares - 2 * means * total + count * means**2).sum(0), 0)
    precisions = jnp.exp(log_gamma_draw(noise_key, family.noise_shape + count.sum(0) / 2)) / (
        family.noise_rate + errors / 2
    )
    return channels._replace(precisions=jnp.maximum(precisions, 1e-30))


def sample_bits(
    key: Array,
    family: BinaryLinearGaussian,
    emissions: BinaryEmissions,
    statistics: Array,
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
    count, total, _ = jnp.split(statistics, 3, axis=1)

    def step(bits: Array, inputs: Any) -> tuple[Array, None]:
        first, second, paired, noise = inputs
        flipped = (jnp.arange(width) == first[:, None]) | (
            (jnp.arange(width) == second[:, None]) & (paired[:, None] % 2 == 1)
        )
        change = flipped * (1 - 2 * bits)
        shift, residual = (
            dot(change, emissions.channels.weights[1:]),
            total - count * emissions.channels.means(family, bits),
        )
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
