"""What the Gaussian and autoregressive families share: linear regression under a matrix-normal inverse-Wishart prior.

A row is encoded as v = (1, r, y): its regressors and its residual from the prior mean, both whitened by the
prior. There the prior has mean zero and identity scale, whatever the data's offset and units. The features are
the upper triangle of v v^T, and one Cholesky factor of (prior + sum of v v^T) holds the whole posterior.
"""

import dataclasses
import math
import operator
from abc import abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import is_traced, matrix, real
from hdpvi._foundation.numerics.draws import log_gamma_draw
from hdpvi._foundation.numerics.linalg import cholesky, inverse, inverse_lower, whitener
from hdpvi._foundation.numerics.special import digamma
from hdpvi._foundation.numerics.stable import dot
from hdpvi.emissions import _wishart
from hdpvi.emissions._family import Plain, inherits
from hdpvi.emissions._real import Columns, JointlyGaussian


class RegressionPrior(NamedTuple):
    """x - center = A (history - center) + b + noise, where noise has covariance Sigma ~ InverseWishart(dof, scale)."""

    center: Any  # (D,)
    coefficients: Any  # (D, R) the mean of A
    precision: Any  # (R, R) its column precision
    intercept_precision: Any  # b ~ Normal(0, Sigma / intercept_precision); None for b = 0
    dof: Any
    scale: Any
    jitter: Any

    def marginal(self, columns: np.ndarray) -> "RegressionPrior":
        """The prior of some of the columns, regressed on their own past."""
        size = len(self.center)
        own, coefficients, precision = np.ix_(columns, columns), None, None
        if self.coefficients is not None:
            lagged = (np.arange(0, self.coefficients.shape[1], size)[:, None] + columns).ravel()
            coefficients, precision = self.coefficients[np.ix_(columns, lagged)], self.precision[np.ix_(lagged, lagged)]
        return self._replace(
            center=self.center[columns],
            coefficients=coefficients,
            precision=precision,
            dof=self.dof - (size - len(columns)),
            scale=self.scale[own],
            jitter=self.jitter[own],
        )


class Regression(JointlyGaussian):
    """Attributes: `constant`, the columns that no state learns: in all they are Normal(center, diag(scale))."""

    constant: tuple[int, ...] = dataclasses.field(default=(), kw_only=True, repr=False, metadata={"static": True})

    @property
    @abstractmethod
    def _whole_prior(self) -> RegressionPrior: ...

    @property
    def _prior(self) -> RegressionPrior:
        """That of the columns that vary."""
        return self._whole_prior.marginal(self._varying) if self.constant else self._whole_prior

    @property
    def _varying(self) -> np.ndarray:
        return np.delete(np.arange(self.num_columns), list(self.constant))

    @property
    def _size(self) -> int:
        """The D of the formulas: the number of columns that vary."""
        return self.num_columns - len(self.constant)

    @property
    def num_columns(self) -> int:
        return np.shape(self._whole_prior.scale)[-1]

    @property
    def _columns(self) -> Columns:
        prior = self._whole_prior
        autocorrelation = jnp.diagonal(prior.coefficients) if self.num_lags else 0.0
        return Columns(prior.center, jnp.sqrt(jnp.diag(prior.scale)), autocorrelation)

    def _check_noise(self, size: int) -> None:
        prior, constant = self._whole_prior, tuple(sorted(map(operator.index, self.constant)))
        if not set(constant) < set(range(size)) or len(set(constant)) < len(constant):
            raise ValueError(f"constant must list some, but not all, of the columns 0 to {size - 1}, got {constant}")
        self._set(
            dof=real("dof", prior.dof, above=size - 1),
            scale=matrix("scale", prior.scale, size),
            jitter=matrix("jitter", prior.jitter, size, definite=False),
            constant=constant,
        )
        self._check_limits()

    def _mismatches(self, values: np.ndarray) -> dict[int, str]:
        center = self._whole_prior.center
        varying = {
            column: "varies, but is left out because it was constant in the data that the prior was made from"
            for column in (() if is_traced(center) else self.constant)
            if (np.abs(values[:, column] - np.asarray(center)[column]) > 1e-6 * abs(float(center[column]))).any()
        }
        return super()._mismatches(values) | varying

    def encode(self, x: Array, history: Array) -> Array:
        if self.constant:
            x, history = x[:, self._varying], history[..., self._varying]
        prior = self._prior
        residual, parts = x - prior.center, [jnp.ones((len(x), 1), x.dtype)]
        if self.num_lags:
            lagged = (history - prior.center).reshape(len(x), -1)
            residual -= dot(lagged, prior.coefficients.T)
            parts.append(dot(lagged, whitener(prior.precision).T))
        return jnp.concatenate([*parts, dot(residual, whitener(prior.scale).T)], axis=1)

    def log_base(self, x: Array) -> Array:
        total = jnp.full(len(x), jnp.log(jnp.diag(whitener(self._prior.scale)) / np.sqrt(2 * np.pi)).sum())
        if not self.constant:
            return total
        whole, constant = self._whole_prior, np.array(self.constant)
        variance = whole.scale[constant, constant]
        return (
            total
            - ((x[:, constant] - whole.center[constant]) ** 2 / variance + jnp.log(2 * np.pi * variance)).sum(1) / 2
        )

    def features(self, inputs: Array) -> Array:
        size = inputs.shape[1]
        if size <= 32:  # Slices run twice as fast as gathers, but each takes time to compile.
            return jnp.concatenate([inputs[:, row, None] * inputs[:, row:] for row in range(size)], axis=1)
        rows, columns = np.triu_indices(size)
        return inputs[:, rows] * inputs[:, columns]

    def _plain_inputs(self, inputs: Array) -> Plain | None:
        own = inherits(self, Regression, "features", "log_likelihoods", "statistics")
        return Plain(inputs, squared=True) if own else None

    def log_evidence(self, statistics: Array) -> Array:
        prior, size = self._prior, self._size
        log_diagonal = jnp.log(jnp.diag(self._factor(statistics)))
        log_prior_precision = 0 if prior.intercept_precision is None else jnp.log(prior.intercept_precision)
        log_det_precision = 2 * log_diagonal[:-size].sum() - log_prior_precision
        return _wishart.log_evidence(statistics[0], prior.dof, size, log_det_precision, 2 * log_diagonal[-size:].sum())

    def expected_weights(self, statistics: Array) -> Array:
        size, factor, dof = self._size, self._factor(statistics), self._prior.dof + statistics[0]
        root = jnp.diag(jnp.sqrt(jnp.where(jnp.arange(len(factor)) < len(factor) - size, size, dof)))
        log_det_root = (digamma((dof - jnp.arange(size)) / 2) + np.log(2)).sum() / 2
        return self._weights(factor, root, log_det_root, self._whitened_jitter())

    def predictor(self, statistics: Array) -> tuple[Array, Array, Array]:
        size, dof = self._size, self._prior.dof + statistics[0]
        before, after = self._factor(statistics), self._factor(statistics, extra_jitter=1)
        log_before, log_after = (jnp.log(jnp.diag(factor)[-size:]).sum() for factor in (before, after))
        constant = _wishart.predictive_constant(dof, size) - log_after - dof * (log_after - log_before)
        return inverse_lower(after), dof, constant

    def log_predictive(self, predictor: Any, inputs: Array) -> Array:
        """Student's t."""
        (whiten, dof, constant), size = predictor, self._size
        squares = dot(inputs[:, -len(whiten) :], whiten.T) ** 2
        leverage, distance = squares[:, :-size].sum(1), squares[:, -size:].sum(1)
        return constant + _wishart.predictive_kernel(dof, size, leverage, distance)

    def sample_weights(self, key: Array, statistics: Array) -> Array:
        size, factor = self._size, self._factor(statistics)
        normal_key, gamma_key = jax.random.split(key)
        # The last D columns are Bartlett's factor of the precision; the others perturb the coefficients.
        log_diagonal = (
            np.log(2) + log_gamma_draw(gamma_key, (self._prior.dof + statistics[0] - jnp.arange(size)) / 2)
        ) / 2
        noise = jax.random.normal(normal_key, (size, len(factor)), factor.dtype)
        noise = noise.at[:, -size:].set(jnp.triu(noise[:, -size:], 1) + jnp.diag(jnp.exp(log_diagonal)))
        return self._weights(factor, noise, log_diagonal.sum(), self._whitened_jitter())

    def mean_weights(self, statistics: Array) -> Array:
        size, factor = self._size, self._factor(statistics)
        dof = self._prior.dof + statistics[0]
        dof = jnp.where(dof > size + 1, dof - size - 1, dof)  # With no mean covariance, invert the mean precision.
        root = jnp.sqrt(dof) * jnp.eye(size, len(factor), len(factor) - size)
        return self._weights(factor, root, size * jnp.log(dof) / 2, 0)

    def _regression(self, weights: Array) -> tuple[Array, Array, Array]:
        """Coefficients, intercept and covariance of x = coefficients @ history + intercept + noise."""
        prior = self._prior
        slopes, covariance = self._whitened_regression(weights)
        coefficients, intercept = prior.coefficients, prior.center + slopes[:, 0]
        if self.num_lags:
            coefficients = coefficients + dot(slopes[:, 1:], whitener(prior.precision))
            intercept -= dot(coefficients, jnp.tile(prior.center, self.num_lags))
        return self._with_constant_columns(coefficients, intercept, covariance)

    def _whitened_regression(self, weights: Array) -> tuple[Array, Array]:
        """In the data's units: the slopes of the residual on (1, r), and the covariance of its noise."""
        size = self._size
        form, _ = self._quadratic(weights)
        covariance = inverse(form[-size:, -size:])
        root = cholesky(self._prior.scale)
        return -dot(root, dot(covariance, form[-size:, :-size])), dot(root, dot(covariance, root.T))

    def _quadratic(self, weights: Array) -> tuple[Array, Array]:
        form = self._symmetric(weights)
        return -form - jnp.diag(jnp.diag(form)), jnp.zeros(len(form), form.dtype)

    def _shifted(self, weights: Array, mean: Array, covariance: Array) -> Array:
        """The inputs become v - J b. Since v begins with 1, that changes only the weights of v's own entries."""

        def encoded(level: Array) -> Array:
            return self.encode(level[None], jnp.tile(level, (1, self.num_lags, 1)))[0]

        directions = jax.jacfwd(encoded)(jnp.zeros(self.num_columns))
        pulls = (self._quadratic(weights)[0][:, :, None] * directions).sum(1)  # XLA fails on this dot for a GPU.
        penalty = (dot(directions.T, pulls) * (covariance + jnp.outer(mean, mean))).sum() / 2
        return weights.at[: len(pulls)].add(dot(pulls, mean)).at[0].add(-penalty)

    def _with_constant_columns(
        self, coefficients: Any, intercept: Array, covariance: Array
    ) -> tuple[Array, Array, Array]:
        if not self.constant:
            return coefficients, intercept, covariance
        whole, varying = self._whole_prior, self._varying
        if self.num_lags:
            lagged = (self.num_columns * np.arange(self.num_lags)[:, None] + varying).ravel()
            coefficients = jnp.zeros(whole.coefficients.shape).at[np.ix_(varying, lagged)].set(coefficients)
        intercept = jnp.asarray(whole.center).at[varying].set(intercept)
        return coefficients, intercept, jnp.diag(jnp.diag(whole.scale)).at[np.ix_(varying, varying)].set(covariance)

    def _symmetric(self, triangle: Array) -> Array:
        width = math.isqrt(2 * len(triangle))
        index = np.zeros((width, width), np.int32)
        index[np.triu_indices(width)] = np.arange(len(triangle))
        return triangle[np.maximum(index, index.T)]

    def _whitened_jitter(self) -> Array:
        root = whitener(self._prior.scale)
        return dot(root, dot(self._prior.jitter, root.T))

    def _factor(self, statistics: Array, extra_jitter: int = 0) -> Array:
        """The Cholesky factor of the prior plus the second moments of v."""
        moments, size, precision = self._symmetric(statistics), self._size, self._prior.intercept_precision
        moments += (statistics[0] + extra_jitter) * jnp.pad(self._whitened_jitter(), (len(moments) - size, 0))
        moments += jnp.diag(jnp.where(jnp.arange(len(moments)), 1.0, 1.0 if precision is None else precision))
        return cholesky(moments[1:, 1:] if precision is None else moments)

    def _weights(self, factor: Array, root: Array, log_det_root: Array, jitter: Any) -> Array:
        """The weights for which root @ inverse(factor) @ v is standard normal."""
        size = self._size
        whiten = dot(root, inverse_lower(factor))
        form = dot(whiten.T, whiten)
        constant = log_det_root - jnp.log(jnp.diag(factor)[-size:]).sum() - (form[-size:, -size:] * jitter).sum() / 2
        form = jnp.pad(form, (1, 0)) if self._prior.intercept_precision is None else form
        return (jnp.diag(jnp.diag(form)) / 2 - form)[np.triu_indices(len(form))].at[0].add(constant)
