"""Gaussian observations with independent columns."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import real
from hdpvi._foundation.numerics.draws import log_gamma_draw
from hdpvi._foundation.numerics.special import log_rising
from hdpvi.emissions._family import Moments, shared_width, split_missing
from hdpvi.emissions._real import RealValued
from hdpvi.emissions._spread import STRONGEST, concrete_sequences, measure, within_states

CERTAIN = 1e8  # rows that the prior of a constant column is worth, so that no state has to pay for learning it


class DiagonalGaussian(RealValued, saved_as="emissions.DiagonalGaussian"):
    """Each column is a one-dimensional `Gaussian`, and rows with some NaN are handled exactly.

    variance ~ InverseGamma(dof / 2, scale / 2), whose mean is scale / (dof - 2), and
    mu ~ Normal(mean, variance / mean_precision). Each field is one number or one per column. For `jitter` and
    `limits` see `Gaussian`.
    """

    mean: Any
    mean_precision: Any
    dof: Any
    scale: Any
    jitter: Any = 0.0

    factorizes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(mean=real("mean", self.mean, ndim=1), jitter=real("jitter", self.jitter, least=0, ndim=1))
        self._set(
            **{name: real(name, getattr(self, name), above=0, ndim=1) for name in ("mean_precision", "dof", "scale")}
        )
        self._check_limits()
        shared_width(self)

    @classmethod
    def from_data(cls, data: Any) -> Self:
        """A prior centred on the data, with a state's variance from a rough clustering. The rows' order is ignored.

        Args:
            data: (T, D) rows, or anything else that `hdpvi.as_sequences` accepts.

        Returns:
            The family with that prior, for `hmm.HDPHMM` or `nrm.NRMMixture`.

        Example:
            ```python
            import numpy as np
            from hdpvi import emissions

            x = np.random.default_rng(0).normal(size=(200, 3))
            assert emissions.DiagonalGaussian.from_data(x).num_columns == 3
            ```
        """
        data = concrete_sequences(data)
        spread = measure(data)
        noise, _, strength = within_states(spread)
        strengths = np.where(spread.constant, CERTAIN, min(strength, STRONGEST))
        return cls(
            mean=spread.mean,
            mean_precision=np.where(spread.constant, CERTAIN, np.minimum(noise / spread.variance, 1) / 2),
            dof=2 + strengths,
            scale=strengths * noise,
            jitter=spread.tie_jitter,
            limits=spread.limits,
            column_names=data.column_names,
        )

    @property
    def num_columns(self) -> int | None:
        return shared_width(self)

    def encode(self, x: Array, history: Array) -> Array:
        present, x = split_missing(x, self.mean)
        return jnp.concatenate([present, present * (x - self.mean) / jnp.sqrt(self.scale)], axis=1)

    def log_base(self, x: Array) -> Array:
        return -(split_missing(x)[0] * jnp.log(2 * np.pi * self.scale)).sum(1) / 2

    def features(self, inputs: Array) -> Array:
        return jnp.concatenate([inputs, inputs[:, inputs.shape[1] // 2 :] ** 2], axis=1)

    def log_evidence(self, statistics: Array) -> Array:
        count, precision, _, scale = self._posterior(statistics)
        terms = jnp.log(self.mean_precision / precision) + count * np.log(2) - (self.dof + count) * jnp.log(scale)
        return (terms / 2 + log_rising(self.dof / 2, count / 2)).sum()

    def predictor(self, statistics: Array) -> Any:
        return self._posterior(statistics)

    def log_predictive(self, predictor: Any, inputs: Array) -> Array:
        (count, precision, mean, scale), (present, x) = predictor, jnp.split(inputs, 2, axis=1)
        growth = (precision / (precision + 1) * (x - mean) ** 2 + self.jitter / self.scale) / scale
        terms = jnp.log(2 * precision / (precision + 1) / scale) - (self.dof + count + 1) * jnp.log1p(growth)
        return (present * (terms / 2 + log_rising((self.dof + count) / 2, 0.5))).sum(1)

    def sample_weights(self, key: Array, statistics: Array) -> Array:
        count, precision, mean, scale = self._posterior(statistics)
        normal_key, gamma_key = jax.random.split(key)
        log_precision = log_gamma_draw(gamma_key, (self.dof + count) / 2) - jnp.log(scale / 2)
        noise = jax.random.normal(normal_key, mean.shape, mean.dtype) / jnp.sqrt(precision)
        return _weights(mean * jnp.exp(log_precision / 2) + noise, log_precision, self.jitter / self.scale)

    def mean_weights(self, statistics: Array) -> Array:
        count, _, mean, scale = self._posterior(statistics)
        dof = self.dof + count
        precision = jnp.where(dof > 2, dof - 2, dof) / scale
        return _weights(mean * jnp.sqrt(precision), jnp.log(precision), 0)

    def parameters(self, weights: Array) -> dict[str, Array]:
        _, linear, quadratic = weights.reshape(3, -1)
        variance = -0.5 / quadratic
        return {"mean": self.mean + linear * variance * jnp.sqrt(self.scale), "variance": variance * self.scale}

    def _moments(self, parameters: dict[str, Array], unknown_inputs: bool = False) -> Moments:
        return Moments(parameters["mean"], jnp.diag(parameters["variance"]))

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        return parameters["mean"] + jnp.sqrt(parameters["variance"]) * jax.random.normal(key, parameters["mean"].shape)

    def _shifted(self, weights: Array, mean: Array, covariance: Array) -> Array:
        constant, linear, quadratic = weights.reshape(3, -1)
        shift = mean / jnp.sqrt(self.scale)
        squares = shift**2 + jnp.diag(covariance) / self.scale
        return jnp.concatenate(
            [constant - linear * shift + quadratic * squares, linear - 2 * quadratic * shift, quadratic]
        )

    def _posterior(self, statistics: Array) -> tuple[Array, Array, Array, Array]:
        """Count, mean precision, mean and scale, in units where the prior has mean zero and scale one."""
        count, total, squares = statistics.reshape(3, -1)
        precision = self.mean_precision + count
        scatter = jnp.maximum(squares - total**2 / precision, -0.5)
        return count, precision, total / precision, 1 + scatter + count * self.jitter / self.scale


def _weights(standard_mean: Array, log_precision: Array, jitter: Any) -> Array:
    precision = jnp.exp(log_precision)
    constant = (log_precision - standard_mean**2 - precision * jitter) / 2
    return jnp.concatenate([constant, standard_mean * jnp.exp(log_precision / 2), -precision / 2])
