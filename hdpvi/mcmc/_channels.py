"""The weights and the noise of `emissions.BinaryLinearGaussian`, and their conditional updates.

All work on residuals from the current means. Sums of the rows' own squares would cancel when the signal is loud.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.numerics.draws import log_gamma_draw
from hdpvi._foundation.numerics.linalg import eigh, whitener
from hdpvi._foundation.numerics.stable import dot
from hdpvi.emissions import BinaryLinearGaussian
from hdpvi.emissions._internal import Observations

PATCHY_BLOCK = 512  # rows at a time, where each has a channels x channels matrix of its own
ROUGH_RIDGE = 1e-4  # relative; lets float32 factorise a scatter matrix that one loud direction dominates


class Residuals(NamedTuple):
    """Rows less their means. Both fields are (N, channels), and zero in a missing cell."""

    present: Array
    errors: Array

    @classmethod
    def of(cls, observations: Observations, means: Array) -> "Residuals":
        present, x = jnp.split(observations.inputs, 2, axis=1)
        present *= observations.observed[:, None]
        errors = present * (x - means)
        return cls(present.astype(errors.dtype), errors)

    @property
    def patchy(self) -> Array:
        """Whether some row has some of its cells, but not all."""
        return (self.present != self.present[:, :1]).any()


class Channels(NamedTuple):
    """Channels whose noise is independent."""

    weights: Array  # (1 + D, channels)
    precisions: Array  # (channels,)

    def whiten(self, errors: Array) -> Array:
        """(n, channels) errors in units where the noise is standard normal."""
        return errors * jnp.sqrt(self.precisions)

    def log_likelihoods(self, rows: Residuals, means: Array) -> Array:
        """(N, K) the log density of each row's cells about each of (K, channels) `means`, less `log_base`."""
        precisions = self.precisions.astype(rows.errors.dtype)
        squares = _weighted_squares(rows.present * precisions, rows.errors, means)
        return (dot(rows.present, jnp.log(precisions))[:, None] - squares) / 2

    def completed(self, key: Array, rows: Residuals) -> Residuals:
        """Rows to draw the bits and the channels from. Here a missing cell simply drops out."""
        return rows

    def sample(self, key: Array, family: BinaryLinearGaussian, bits: Array, rows: Residuals) -> "Channels":
        """The weights, if they are sampled, and then the noise, given `completed` rows with (N, D) `bits`."""
        weights_key, noise_key = jax.random.split(key)
        weights, errors = self.weights, rows.errors
        if family.weight_scale is not None:
            change = _sample_change(weights_key, family, weights - family.weights, self.precisions, bits, rows)
            weights += change
            errors -= rows.present * dot(_design(bits), change)
        draws = jnp.exp(log_gamma_draw(noise_key, family.noise_shape + rows.present.sum(0) / 2))
        return Channels(weights, jnp.maximum(draws / (family.noise_rate + (errors**2).sum(0) / 2), 1e-30))


class CorrelatedChannels(NamedTuple):
    """Channels whose noise has a full covariance. The methods are those of `Channels`."""

    weights: Array  # (1 + D, channels)
    root: Array  # (channels, channels) lower triangular; root @ noise is standard normal

    @property
    def precisions(self) -> Array:
        """(..., channels, channels) the inverse of the covariance."""
        return dot(self.root.mT, self.root)

    def whiten(self, errors: Array) -> Array:
        return dot(errors, self.root.T)

    def log_likelihoods(self, rows: Residuals, means: Array) -> Array:
        root = self.root.astype(rows.errors.dtype)
        log_determinant = jnp.log(jnp.diag(root)).sum()

        def of_whole_rows() -> Array:
            squares = _weighted_squares(rows.present, dot(rows.errors, root.T), dot(means, root.T))
            return rows.present[:, :1] * log_determinant - squares / 2

        def of_row(row: Residuals) -> Array:
            marginal, pivots = _eliminate(root, row.present)
            squares = (dot(row.present * (row.errors - means), marginal.T) ** 2).sum(1)
            return log_determinant - jnp.log(jnp.diag(pivots)).sum() - squares / 2

        return lax.cond(rows.patchy, lambda: lax.map(of_row, rows, batch_size=PATCHY_BLOCK), of_whole_rows)

    def completed(self, key: Array, rows: Residuals) -> Residuals:
        """With the missing cells of partly observed rows drawn given the others."""

        def fill(inputs: tuple[Residuals, Array]) -> Array:
            row, noise = inputs
            _, pivots = _eliminate(self.root, row.present)

            def draw(errors: Array, cell: Array) -> tuple[Array, None]:
                change = (noise[cell] - dot(pivots[cell], errors)) / pivots[cell, cell]
                return errors.at[cell].add((1 - row.present[cell]) * change), None

            return lax.scan(draw, row.errors, jnp.arange(len(noise)), reverse=True)[0]

        def filled() -> Array:
            noise = jax.random.normal(key, rows.errors.shape, rows.errors.dtype)
            return lax.map(fill, (rows, noise), batch_size=PATCHY_BLOCK)

        present = jnp.broadcast_to(rows.present.max(1, keepdims=True), rows.present.shape)
        return Residuals(present, present * lax.cond(rows.patchy, filled, lambda: rows.errors))

    def sample(self, key: Array, family: BinaryLinearGaussian, bits: Array, rows: Residuals) -> "CorrelatedChannels":
        weights_key, gamma_key, normal_key = jax.random.split(key, 3)
        weights, errors, size = self.weights, rows.errors, len(self.root)
        if family.weight_scale is not None:
            # Along the noise's own axes the channels are independent, and the prior on the weights is unchanged.
            precisions, axes = eigh(self.precisions)
            offsets, turned = dot(weights - family.weights, axes), rows._replace(errors=dot(errors, axes))
            change = dot(_sample_change(weights_key, family, offsets, jnp.maximum(precisions, 0), bits, turned), axes.T)
            weights += change
            errors -= rows.present * dot(_design(bits), change)

        shapes = family.noise_shape + (rows.present[:, 0].sum() + jnp.arange(size)) / 2
        diagonal = jnp.sqrt(2 * jnp.maximum(jnp.exp(log_gamma_draw(gamma_key, shapes)), 1e-30))
        bartlett = jnp.tril(jax.random.normal(normal_key, (size, size)), -1) + jnp.diag(diagonal)
        return CorrelatedChannels(weights, dot(bartlett, _scale_root(family, errors)))


AnyChannels = Channels | CorrelatedChannels


def broad_channels(family: BinaryLinearGaussian, observations: Observations) -> AnyChannels:
    """A start with the given weights, and all of each channel's variance as noise."""
    rows = Residuals.of(observations, jnp.zeros(()))
    mean = rows.errors.sum(0) / jnp.maximum(rows.present.sum(0), 1)
    channels = _independent(family, Residuals.of(observations, mean))
    if family.full_covariance:
        return CorrelatedChannels(channels.weights, jnp.diag(jnp.sqrt(channels.precisions)))
    return channels


def channels_from_steps(family: BinaryLinearGaussian, observations: Observations) -> AnyChannels:
    """A start with the given weights, and the noise that the differences between neighbouring rows imply."""
    present, x = Residuals.of(observations, jnp.zeros(()))
    present *= jnp.roll(present, 1, axis=0) * (observations.position > 0)[:, None]
    steps = Residuals(present, present * (x - jnp.roll(x, 1, axis=0)) / jnp.sqrt(2))
    if not family.full_covariance:
        return _independent(family, steps)
    count = 2 * family.noise_shape + present.sum(0)
    return CorrelatedChannels(jnp.asarray(family.weights, float), _scale_root(family, steps.errors) * jnp.sqrt(count))


def _independent(family: BinaryLinearGaussian, rows: Residuals) -> Channels:
    """With the posterior mean of each precision."""
    precisions = (family.noise_shape + rows.present.sum(0) / 2) / (family.noise_rate + (rows.errors**2).sum(0) / 2)
    return Channels(jnp.asarray(family.weights, float), precisions.astype(float))


def _scale_root(family: BinaryLinearGaussian, errors: Array) -> Array:
    """The whitener of 2 noise_rate I + errors^T errors. A rough whitening first keeps its quiet directions' digits."""
    identity = jnp.eye(errors.shape[1])
    rows = jnp.concatenate([errors, jnp.sqrt(2 * family.noise_rate) * identity])
    rough = whitener(dot(rows.T, rows) * (1 + ROUGH_RIDGE * identity))
    rows = dot(rows, rough.T)
    return dot(whitener(dot(rows.T, rows)), rough)


def channel_means(family: BinaryLinearGaussian, channels: AnyChannels, bits: Array) -> Array:
    """(n, channels) for (n, D) bits, relative to the given background as the encoded inputs are."""
    return channels.weights[0] - family.weights[0] + dot(bits.astype(float), channels.weights[1:])


def log_likelihood(channels: AnyChannels, rows: Residuals) -> Array:
    """That of all the rows, less `log_base`."""
    return channels.log_likelihoods(rows, jnp.zeros_like(rows.errors[:1])).sum()


def _weighted_squares(weights: Array, x: Array, means: Array) -> Array:
    """(N, K) sum_c weights[n, c] (x[n, c] - means[k, c])^2, with the short axis first so that it vectorises."""
    return (weights.T[..., None] * (x.T[..., None] - means.T[:, None]) ** 2).sum(0)


def _eliminate(root: Array, present: Array) -> tuple[Array, Array]:
    """Integrate one row's missing cells out of exp(-|root @ errors|^2 / 2), by projecting out their columns in turn.

    Returns:
        The root of what is left, and the pivots. For a missing cell c, pivots[c] @ errors is standard normal, and
        reads no missing cell before c. For any other cell pivots[c, c] is one.
    """

    def project(root: Array, cell: Array) -> tuple[Array, Array]:
        direction = (1 - present[cell]) * root[:, cell] / jnp.linalg.norm(root[:, cell])
        pivot = dot(direction, root)
        return root - direction[:, None] * pivot, pivot.at[cell].add(present[cell])

    return lax.scan(project, root, jnp.arange(len(root)))


def _design(bits: Array) -> Array:
    return jnp.pad(bits.astype(float), ((0, 0), (1, 0)), constant_values=1)


def _sample_change(
    key: Array, family: BinaryLinearGaussian, offsets: Array, precisions: Array, bits: Array, rows: Residuals
) -> Array:
    """(1 + D, channels) a draw of the change in independent channels' weights, now `offsets` from their prior mean."""
    design, prior_precision = _design(bits), 1 / family.weight_scale**2

    def regress(precision: Array, present: Array, errors: Array, offset: Array, noise: Array) -> Array:
        root = whitener(precision * dot(design.T * present, design) + prior_precision * jnp.eye(len(noise)))
        return dot(dot(root, precision * dot(errors, design) - prior_precision * offset) + noise, root)

    return jax.vmap(regress, (0, 1, 1, 1, 1), 1)(precisions, *rows, offsets, jax.random.normal(key, offsets.shape))
