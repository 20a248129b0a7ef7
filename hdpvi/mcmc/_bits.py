"""The binary state vectors of `emissions.BinaryLinearGaussian`, and their conditional update."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.numerics.clustering import kmeans
from hdpvi._foundation.numerics.draws import log_dirichlet, uniform
from hdpvi._foundation.numerics.stable import dot
from hdpvi.emissions import BinaryLinearGaussian
from hdpvi.emissions._internal import Observations
from hdpvi.markov._internal import Load, draw_logits
from hdpvi.mcmc._channels import AnyChannels, Residuals, channel_means, channels_from_steps

BLOCK_BITS = 8  # drawn together, from all their 256 settings
DRAWS_PER_BIT = 2  # in a sweep, on average
COOLING_ROUNDS = 50  # of such draws, to find the bits that a chain starts from
HOTTEST = 1e-3  # the weight of a state's rows in the first of those rounds


class BinaryEmissions(NamedTuple):
    bits: Array  # (C, D) as floats
    channels: AnyChannels

    def loader(self, family: BinaryLinearGaussian, observations: Observations) -> Load:
        means = channel_means(family, self.channels, self.bits).astype(observations.inputs.dtype)

        def load(rows: Array) -> Array:
            present, x = jnp.split(observations.inputs[rows], 2, axis=1)
            values = self.channels.log_likelihoods(Residuals(present * observations.observed[rows, None], x), means)
            return jnp.where(observations.allowed(rows, jnp.ones(len(means), bool)), values, -jnp.inf)

        return load

    def residuals(self, family: BinaryLinearGaussian, observations: Observations, states: Array) -> Residuals:
        return Residuals.of(observations, channel_means(family, self.channels, self.bits)[states])


def first_binary_states(key: Array, family: BinaryLinearGaussian, observations: Observations, size: int) -> Array:
    """(N,) states from k-means on the whitened rows, in half of the `size` slots."""
    rows = Residuals.of(observations, jnp.zeros(()))
    means = rows.errors.sum(0) / jnp.maximum(rows.present.sum(0), 1)
    whitened = channels_from_steps(family, observations).whiten(Residuals.of(observations, means).errors)
    return kmeans(key, whitened.astype(float), observations.observed, -(-size // 2), standardize=False)


def first_binary_emissions(
    key: Array, family: BinaryLinearGaussian, observations: Observations, states: Array, size: int
) -> BinaryEmissions:
    """Bits that fit the (N,) states, by simulated annealing.

    What the bits leave unexplained at the first draw of a full covariance becomes noise, and stays noise.
    """
    channels = channels_from_steps(family, observations)

    def cool(bits: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        key, weight = inputs
        shifts = dot(bits, channels.weights[1:])
        weighted = Residuals(weight * counts, weight * (totals - counts * shifts))
        return _sample_bits(key, family, BinaryEmissions(bits, channels), weighted, None), None

    rows = channels.completed(key, Residuals.of(observations, jnp.zeros(())))
    counts, totals = (jax.ops.segment_sum(field, states, size) for field in rows)
    schedule = jax.random.split(key, COOLING_ROUNDS), jnp.geomspace(HOTTEST, 1, COOLING_ROUNDS)
    return BinaryEmissions(lax.scan(cool, jnp.zeros((size, len(family.weights) - 1)), schedule)[0], channels)


def sample_binary_emissions(
    key: Array,
    family: BinaryLinearGaussian,
    emissions: BinaryEmissions,
    observations: Observations,
    states: Array,
    log_coupling: Callable[[Array, Array, Array], Array] | None,
) -> BinaryEmissions:
    """The bits and then the channels, given the (N,) states. For `log_coupling` see `_sample_bits`."""
    cells_key, bits_key, channels_key = jax.random.split(key, 3)
    channels = emissions.channels
    rows = channels.completed(cells_key, emissions.residuals(family, observations, states))
    by_state = Residuals(*(jax.ops.segment_sum(field, states, len(emissions.bits)) for field in rows))
    bits = _sample_bits(bits_key, family, emissions, by_state, log_coupling)
    shifts = dot(bits - emissions.bits, channels.weights[1:])
    rows = rows._replace(errors=rows.errors - rows.present * shifts[states])
    return BinaryEmissions(bits, channels.sample(channels_key, family, bits[states], rows))


def _sample_bits(
    key: Array,
    family: BinaryLinearGaussian,
    emissions: BinaryEmissions,
    by_state: Residuals,
    log_coupling: Callable[[Array, Array, Array], Array] | None,
) -> Array:
    """The bits' prior means, then the (C, D) bits, given the sums of each state's residuals.

    All states at once redraw random blocks of bits, under the emissions and the prior alone. Blocks matter where
    weights are alike, since a few bits then stand in for a few others. Those draws are reversible, so if a
    similarity ties the states together, each in turn accepts its result by `log_coupling(bits, state, candidate)`.
    """
    means_key, blocks_key, steps_key, accept_key = jax.random.split(key, 4)
    (size, width), ones = emissions.bits.shape, emissions.bits.sum(0)
    log_odds = dot(
        log_dirichlet(means_key, jnp.column_stack([family.ones + ones, family.zeros + size - ones])),
        jnp.array([1.0, -1.0]),
    )
    count, total = by_state.present, emissions.channels.whiten(by_state.errors)
    weights = emissions.channels.whiten(emissions.channels.weights[1:])

    block_size = min(BLOCK_BITS, width)
    settings = jnp.asarray(list(itertools.product((0, 1), repeat=block_size)), float)

    def redraw(bits: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        block, noise = inputs
        # Each setting is scored by its change from the present one, so that a loud source which stays as it is
        # cannot round a quiet one away. The barrier makes the draw subtract the maximum from the very numbers that
        # it was taken of.
        unexplained = total - count * dot(bits - emissions.bits, weights)
        shifts = dot(settings - bits[:, None, block], weights[block])  # (C, 256, channels)
        gains = (shifts * (unexplained[:, None] - count[:, None] * shifts / 2)).sum(2)
        logits = lax.optimization_barrier(gains + dot(settings, log_odds[block]))
        return bits.at[:, block].set(settings[draw_logits(logits, noise)]), None

    rounds = -(-DRAWS_PER_BIT * width // block_size)
    blocks = jnp.argsort(uniform(blocks_key, (rounds, width)))[:, :block_size]
    proposed = lax.scan(redraw, emissions.bits, (blocks, uniform(steps_key, (rounds, size))))[0]
    if log_coupling is None:
        return proposed

    def judge(bits: Array, inputs: Any) -> tuple[Array, None]:
        state, candidate, noise = inputs
        scores = jax.vmap(log_coupling, (None, None, 0))(bits, state, jnp.stack([bits[state], candidate]))
        return bits.at[state].set(jnp.where(jnp.log(noise) < scores[1] - scores[0], candidate, bits[state])), None

    return lax.scan(judge, emissions.bits, (jnp.arange(size), proposed, uniform(accept_key, (size,))))[0]
