"""Gaussian observations whose states differ only in their means."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import matrix, real
from hdpvi._foundation.devices import memory
from hdpvi._foundation.numerics.linalg import cholesky, normal_draw, whitener
from hdpvi._foundation.numerics.stable import dot
from hdpvi.emissions import _footprint
from hdpvi.emissions._family import Moments
from hdpvi.emissions._real import Columns, JointlyGaussian
from hdpvi.emissions._spread import concrete_sequences, measure, within_states


class SharedGaussian(JointlyGaussian, saved_as="emissions.SharedGaussian"):
    """x ~ Normal(mu, covariance), with one known covariance for all states.

    The prior is mu ~ Normal(mean, covariance / mean_precision). A state costs D numbers and not D^2, so this suits
    many columns. The missing cells of a row are integrated out. For `limits` see `Gaussian`.

    Multiplying the covariance by t raises every likelihood to the power 1 / t, up to a factor that all states share.
    That is a tempered posterior (Miller and Dunson, 2019), in which t rows count as one: see `tempered`.

    >>> SharedGaussian(mean=[0, 0], mean_precision=0.1, covariance=2.0).tempered(10).covariance.tolist()
    [[20.0, 0.0], [0.0, 20.0]]
    """

    mean: Any
    mean_precision: Any
    covariance: Any

    def __post_init__(self) -> None:
        mean = real("mean", self.mean, ndim=1)
        size = (np.shape(mean) or np.shape(self.covariance) or (1,))[0]
        if not size:
            raise ValueError("mean must have an entry for each column, but it is empty")
        self._set(mean=mean * np.ones(size))
        self._set(mean_precision=real("mean_precision", self.mean_precision, above=0))
        self._set(covariance=matrix("covariance", self.covariance, size))
        self._check_limits()

    @classmethod
    def from_data(cls, data: Any) -> Self:
        """A prior centred on the data, with the covariance within the groups of a rough clustering.

        Args:
            data: (T, D) rows, or anything else that `hdpvi.as_sequences` accepts.

        Returns:
            The family with that prior, for `hmm.HDPHMM` or `nrm.NRMMixture`.

        Example:
            ```python
            import numpy as np
            from hdpvi import emissions

            x = np.random.default_rng(0).normal(size=(200, 3))
            assert emissions.SharedGaussian.from_data(x).num_columns == 3
            ```
        """
        data = concrete_sequences(data)
        memory.check(_footprint.matrices_need(data.values.shape[1], 0))
        spread = measure(data)
        noise, correlation, _ = within_states(spread, correlated=True)
        covariance = noise if correlation is None else correlation * np.sqrt(np.outer(noise, noise))
        return cls(
            spread.mean, spread.mean_precision(noise), covariance, limits=spread.limits, column_names=data.column_names
        )

    def tempered(self, temperature: Any) -> Self:
        """The family in which `temperature` rows weigh as much as one does here. The prior on the means is the same.

        Args:
            temperature: a positive number.

        Returns:
            A new family, whose covariance is `temperature` times this one.

        >>> SharedGaussian(mean=[0], mean_precision=0.1, covariance=1.0).tempered(5).covariance.tolist()
        [[5.0]]
        """
        temperature = real("temperature", temperature, above=0)
        return self.replace(covariance=self.covariance * temperature, mean_precision=self.mean_precision * temperature)

    @property
    def num_columns(self) -> int:
        return np.shape(self.covariance)[-1]

    @property
    def _columns(self) -> Columns:
        return Columns(self.mean, jnp.sqrt(jnp.diag(self.covariance)))

    def _quadratic(self, weights: Array) -> tuple[Array, Array]:
        return jnp.zeros((self.num_columns,) * 2, weights.dtype), weights[1:]

    def _shifted(self, weights: Array, mean: Array, covariance: Array) -> Array:
        """The result includes the change in `log_base`."""
        root = whitener(self.covariance)
        shift = dot(root, mean)
        squares = (shift**2).sum() + (dot(root, covariance) * root).sum()
        return weights + jnp.append(-dot(weights[1:], shift) - squares / 2, shift)

    def encode(self, x: Array, history: Array) -> Array:
        return dot(x - self.mean, whitener(self.covariance).T)

    def log_base(self, x: Array) -> Array:
        root = whitener(self.covariance)
        squares = (dot(x - self.mean, root.T) ** 2).sum(1)
        return jnp.log(jnp.diag(root) / np.sqrt(2 * np.pi)).sum() - squares / 2

    def features(self, inputs: Array) -> Array:
        return jnp.pad(inputs, ((0, 0), (1, 0)), constant_values=1)

    def log_evidence(self, statistics: Array) -> Array:
        mean, precision = self._posterior(statistics)
        return (precision * (mean**2).sum() + len(mean) * jnp.log(self.mean_precision / precision)) / 2

    def predictor(self, statistics: Array) -> tuple[Array, Array]:
        return self._posterior(statistics)

    def log_predictive(self, predictor: Any, inputs: Array) -> Array:
        mean, precision = predictor
        distances = ((inputs - mean) ** 2).sum(1) * precision / (precision + 1)
        return ((inputs**2).sum(1) - distances - len(mean) * jnp.log1p(1 / precision)) / 2

    def sample_weights(self, key: Array, statistics: Array) -> Array:
        mean, precision = self._posterior(statistics)
        return _weights(mean + jax.random.normal(key, mean.shape, mean.dtype) / jnp.sqrt(precision))

    def mean_weights(self, statistics: Array) -> Array:
        return _weights(self._posterior(statistics)[0])

    def parameters(self, weights: Array) -> dict[str, Array]:
        return {"mean": self.mean + dot(cholesky(self.covariance), weights[1:])}

    def _moments(self, parameters: dict[str, Array], unknown_inputs: bool = False) -> Moments:
        return Moments(parameters["mean"], jnp.asarray(self.covariance))

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        return normal_draw(key, parameters["mean"], self.covariance)

    def _posterior(self, statistics: Array) -> tuple[Array, Array]:
        """The mean and precision of mu, in units where the prior mean is zero and the covariance the identity."""
        precision = self.mean_precision + statistics[0]
        return statistics[1:] / precision, precision


def _weights(mean: Array) -> Array:
    return jnp.append(-(mean**2).sum() / 2, mean)
