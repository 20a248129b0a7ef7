"""Gaussian observations whose mean is linear in other columns of the same row."""

import operator
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import matrix, real
from hdpvi._foundation.devices import memory
from hdpvi._foundation.numerics.linalg import normal_draw, whitener
from hdpvi._foundation.numerics.stable import dot
from hdpvi._foundation.pytrees import static
from hdpvi.data._internal import column_numbers
from hdpvi.emissions import _footprint
from hdpvi.emissions._family import Moments
from hdpvi.emissions._real import Columns
from hdpvi.emissions._regression import Regression, RegressionPrior
from hdpvi.emissions._spread import concrete_sequences, measure

PRIOR_ROWS = 0.1  # what the default prior on the coefficients is worth
LEAST_NOISE = 1e-8  # of a response's variance


class LinearRegression(Regression, saved_as="emissions.LinearRegression"):
    """The columns `covariates` of a row are inputs u, and the others are responses y:

        y - center_y ~ Normal(A (u - center_u) + b, Sigma).

    Sigma ~ InverseWishart(dof, scale). A is matrix-normal with the (responses, covariates) `mean`, row covariance
    Sigma and column `precision`. b ~ Normal(0, Sigma / intercept_precision). `center` has an entry for every column.
    For `jitter` and `limits` see `Gaussian`.

    The covariates are given and not modelled, so likelihoods are those of the responses. Simulated and forecast rows
    have the covariates at their centre. A missing response is integrated out, and a row that lacks a
    covariate counts as unobserved.

    >>> LinearRegression(mean=np.zeros((1, 2)), precision=1.0, dof=3, scale=1.0, covariates=(0, 2)).num_columns
    3
    """

    mean: Any
    precision: Any
    dof: Any
    scale: Any
    covariates: tuple[int, ...] = static()
    center: Any = 0.0
    intercept_precision: Any = PRIOR_ROWS
    jitter: Any = 0.0

    def __post_init__(self) -> None:
        covariates = tuple(map(operator.index, np.atleast_1d(self.covariates)))
        mean = real("mean", self.mean, ndim=2)
        if np.ndim(mean) != 2 or not mean.size or mean.shape[1] != len(covariates):
            raise ValueError(f"mean must have shape (responses, {len(covariates)} covariates), got {np.shape(mean)}")
        width = sum(mean.shape)
        if len(set(covariates) & set(range(width))) < len(covariates):
            raise ValueError(f"covariates must be distinct columns from 0 to {width - 1}, got {covariates}")
        center = real("center", self.center, ndim=1)
        if np.shape(center) not in ((), (width,)):
            raise ValueError(f"center must have shape ({width},), got {np.shape(center)}")
        if self.constant:
            raise ValueError("a LinearRegression has no constant columns: give a constant response some jitter")
        self._set(
            mean=mean,
            covariates=covariates,
            center=center * np.ones(width),
            precision=matrix("precision", self.precision, len(covariates)),
            intercept_precision=real("intercept_precision", self.intercept_precision, above=0),
        )
        self._check_noise(len(mean))

    @classmethod
    def from_data(cls, data: Any, covariates: Sequence[int | str]) -> Self:
        """A weak prior around one regression of all the rows.

        Args:
            data: (T, D) rows, or anything else that `hdpvi.as_sequences` accepts.
            covariates: the names or numbers of the columns that are inputs.

        Returns:
            The family with that prior, for `hmm.HDPHMM` or `nrm.NRMMixture`.

        Example:
            ```python
            import numpy as np
            from hdpvi import emissions

            x = np.random.default_rng(0).normal(size=(200, 3))
            family = emissions.LinearRegression.from_data(x, covariates=[0, 1])  # the last column is the response
            assert family.mean.shape == (1, 2)
            ```
        """
        data = concrete_sequences(data)
        width = data.values.shape[1]
        given = column_numbers(covariates, data.column_names, width)
        responses = np.setdiff1d(np.arange(width), given)
        if not len(given) or not len(responses):
            raise ValueError(f"covariates must be some, but not all, of the {width} columns, got {covariates}")
        memory.check(_footprint.matrices_need(width, _footprint.USUAL_ROOM))
        spread = measure(data)
        rows = spread.rows[~np.isnan(spread.rows).any(1)]
        inputs, outputs = rows[:, given], rows[:, responses]
        slopes = np.linalg.solve(inputs.T @ inputs + np.eye(len(given)), inputs.T @ outputs).T
        unexplained = (((outputs - inputs @ slopes.T) ** 2).sum(0) + 1) / (len(rows) + 1)
        deviation = np.sqrt(spread.variance)
        noise = spread.variance[responses] * np.maximum(unexplained, LEAST_NOISE)
        return cls(
            mean=deviation[responses, None] * slopes / deviation[given],
            precision=PRIOR_ROWS * spread.variance[given],
            dof=len(responses) + 2,
            scale=noise,
            covariates=tuple(given),
            center=spread.mean,
            jitter=np.where(spread.constant[responses], noise, spread.tie_jitter[responses]),
            limits=spread.limits,
            column_names=data.column_names,
        )

    @property
    def num_columns(self) -> int:
        return np.shape(self.center)[-1]

    @property
    def _size(self) -> int:
        return self.num_columns - len(self.covariates)

    @property
    def _responses(self) -> np.ndarray:
        return np.delete(np.arange(self.num_columns), self.covariates)

    @property
    def _whole_prior(self) -> RegressionPrior:
        center = self.center[self._responses]
        return RegressionPrior(
            center, self.mean, self.precision, self.intercept_precision, self.dof, self.scale, self.jitter
        )

    @property
    def _columns(self) -> Columns:
        units = jnp.ones(self.num_columns).at[self._responses].set(jnp.sqrt(jnp.diag(self.scale)))
        return Columns(self.center, units, given=self.covariates)

    def encode(self, x: Array, history: Array) -> Array:
        x = x - self.center
        inputs = x[:, np.array(self.covariates)]
        residuals = x[:, self._responses] - dot(inputs, self.mean.T)
        whitened = dot(inputs, whitener(self.precision).T), dot(residuals, whitener(self.scale).T)
        return jnp.concatenate([jnp.ones((len(x), 1), x.dtype), *whitened], axis=1)

    def parameters(self, weights: Array) -> dict[str, Array]:
        """Of y = coefficients @ u + intercept + noise."""
        slopes, covariance = self._whitened_regression(weights)
        coefficients = self.mean + dot(slopes[:, 1:], whitener(self.precision))
        at_center = self.center[self._responses] + slopes[:, 0]
        intercept = at_center - dot(coefficients, self.center[np.array(self.covariates)])
        return {"coefficients": coefficients, "intercept": intercept, "covariance": covariance}

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        mean = self._moments(parameters).intercept
        return mean.at[self._responses].set(normal_draw(key, mean[self._responses], parameters["covariance"]))

    def _moments(self, parameters: dict[str, Array], unknown_inputs: bool = False) -> Moments:
        """If the covariates are unknown, they spread as far as those that the default prior was made from."""
        given = np.array(self.covariates)
        center = jnp.asarray(self.center)
        mean = center.at[self._responses].set(parameters["intercept"] + dot(parameters["coefficients"], center[given]))
        identity = jnp.eye(self.num_columns)
        covariance = dot(identity[:, self._responses], dot(parameters["covariance"], identity[self._responses]))
        if unknown_inputs:
            effects = identity[:, given].at[self._responses].set(parameters["coefficients"])
            covariance += dot(effects, dot(self.precision / PRIOR_ROWS, effects.T))
        return Moments(mean, covariance)
