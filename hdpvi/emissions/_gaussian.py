"""Gaussian observations with a full covariance."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import real
from hdpvi._foundation.devices import memory
from hdpvi._foundation.numerics.linalg import normal_draw
from hdpvi.emissions import _footprint
from hdpvi.emissions._diagonal_gaussian import DiagonalGaussian
from hdpvi.emissions._family import Moments
from hdpvi.emissions._regression import Regression, RegressionPrior
from hdpvi.emissions._spread import concrete_sequences, measure, within_states

MAX_BLOCK_COLUMNS = 8  # Beyond these, a short block cannot pay for a full covariance, and all blocks would merge.


class Gaussian(Regression, saved_as="emissions.Gaussian"):
    """x ~ Normal(mu, Sigma), with Sigma ~ InverseWishart(dof, scale) and mu ~ Normal(mean, Sigma / mean_precision).

    The prior mean of Sigma is scale / (dof - D - 1). The missing cells of a row are integrated out.

    Attributes:
        jitter: a covariance added to every row's second moment, so that no state's variance can shrink to nothing.
            `from_data` sets it only for columns with repeated values, and along linear relations among the columns.
        limits: None, or the (2, D) lowest and highest values. One beyond them is moved onto them, with a warning.
            `from_data` puts them 10,000 ranges from the data, where only a fill value lies.
        constant: the columns that no state learns; in all they are Normal(mean, diag(scale)).

    >>> Gaussian(mean=[0, 0], mean_precision=1e-5, dof=4, scale=np.eye(2)).num_columns
    2
    """

    mean: Any
    mean_precision: Any
    dof: Any
    scale: Any
    jitter: Any = 0.0

    def __post_init__(self) -> None:
        mean = real("mean", self.mean, ndim=1)
        size = (np.shape(mean) or np.shape(self.scale) or (1,))[0]
        if not size:
            raise ValueError("mean must have an entry for each column, but it is empty")
        self._set(mean=mean * np.ones(size), mean_precision=real("mean_precision", self.mean_precision, above=0))
        self._check_noise(size)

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
            assert emissions.Gaussian.from_data(x).num_columns == 3
            ```
        """
        data = concrete_sequences(data)
        memory.check(_footprint.matrices_need(data.values.shape[1], _footprint.USUAL_ROOM))
        spread = measure(data)
        noise, _, strength = within_states(spread)
        return cls(
            mean=spread.mean,
            mean_precision=spread.mean_precision(noise),
            dof=len(noise) + 1 + strength,
            scale=strength * noise,
            jitter=np.diag(spread.tie_jitter) + spread.flat_jitter(spread.rows, noise),
            limits=spread.limits,
            constant=spread.left_out,
            column_names=data.column_names,
        )

    @property
    def _whole_prior(self) -> RegressionPrior:
        return RegressionPrior(self.mean, None, None, self.mean_precision, self.dof, self.scale, self.jitter)

    def _block_evidence(self, statistics: Array) -> Array:
        size = self._size
        if size <= MAX_BLOCK_COLUMNS:
            return self.log_evidence(statistics)
        # Each whitened column alone, under its marginal of the prior.
        moments, jitter = self._symmetric(statistics), jnp.maximum(jnp.diag(self._whitened_jitter()), 0)
        columns = DiagonalGaussian(0.0, self.mean_precision, self._prior.dof - size + 1, 1.0, jitter)
        return columns.log_evidence(jnp.r_[jnp.full(size, moments[0, 0]), moments[0, 1:], jnp.diag(moments)[1:]])

    def parameters(self, weights: Array) -> dict[str, Array]:
        _, mean, covariance = self._regression(weights)
        return {"mean": mean, "covariance": covariance}

    def _moments(self, parameters: dict[str, Array], unknown_inputs: bool = False) -> Moments:
        return Moments(parameters["mean"], parameters["covariance"])

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        return normal_draw(key, parameters["mean"], parameters["covariance"])
