"""Gaussian observations that are linear in the rows before them."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import count, matrix, real
from hdpvi._foundation.devices import memory
from hdpvi._foundation.numerics.linalg import normal_draw
from hdpvi._foundation.numerics.stable import dot
from hdpvi.emissions import _footprint
from hdpvi.emissions._family import Moments
from hdpvi.emissions._regression import Regression, RegressionPrior
from hdpvi.emissions._spread import concrete_sequences, measure

MAX_BLOCK_COLUMNS = 12  # Beyond these, a short block cannot pay for full matrices, and all blocks would merge.


class AutoRegressive(Regression, saved_as="emissions.AutoRegressive"):
    """x_t - center ~ Normal(A (x_t-1 - center, ..., x_t-order - center) + b, Sigma).

    Sigma ~ InverseWishart(dof, scale). A is matrix-normal with the (D, order * D) `mean`, row covariance Sigma
    and column `precision`. b ~ Normal(0, Sigma / intercept_precision), or b = 0 if that is None. For `jitter`,
    `limits` and `constant` see `Gaussian`.

    The model conditions on the first `order` rows of each sequence, which take the state of the row after them.
    The missing cells of a row are integrated out. Where a row is conditioned on one, that is taken to lie about its
    column's last value. A step counts as unobserved if it, or a row that it is conditioned on, is all NaN.

    >>> AutoRegressive(mean=np.eye(3, 6), precision=1.0, dof=5, scale=1.0).order
    2
    """

    mean: Any
    precision: Any
    dof: Any
    scale: Any
    center: Any = 0.0
    intercept_precision: Any = None
    jitter: Any = 0.0

    def __post_init__(self) -> None:
        mean, center = real("mean", self.mean, ndim=2), real("center", self.center, ndim=1)
        if np.ndim(mean) != 2 or not mean.size or mean.shape[1] % len(mean):
            raise ValueError(f"mean must have shape (D, order * D), got {np.shape(mean)}")
        size, lagged = mean.shape
        if np.shape(center) not in ((), (size,)):
            raise ValueError(f"center must have shape ({size},), got {np.shape(center)}")
        self._set(mean=mean, precision=matrix("precision", self.precision, lagged), center=center * np.ones(size))
        if self.intercept_precision is not None:
            self._set(intercept_precision=real("intercept_precision", self.intercept_precision, above=0))
        self._check_noise(size)

    @classmethod
    def from_data(cls, data: Any, order: int = 1) -> Self:
        """A weak prior after Stephenson's D.3, around each column's autocorrelation, with an intercept.

        Args:
            data: (T, D) rows, or anything else that `hdpvi.as_sequences` accepts.
            order: how many earlier rows predict each row.

        Returns:
            The family with that prior, for `hmm.HDPHMM`.

        Example:
            ```python
            import numpy as np
            from hdpvi import emissions

            x = np.random.default_rng(0).normal(size=(200, 3)).cumsum(0)
            assert emissions.AutoRegressive.from_data(x, order=2).order == 2
            ```
        """
        order, data = count("order", order), concrete_sequences(data)
        memory.check(_footprint.matrices_need((order + 1) * data.values.shape[1], _footprint.USUAL_ROOM))
        spread = measure(data)
        noise = np.maximum(spread.step_noise(), spread.tie_jitter)
        size, correlation = len(noise), np.maximum(1 - noise / spread.variance, 0)
        return cls(
            mean=correlation[:, None] * np.eye(size, order * size),
            precision=np.tile(noise / 2, order),
            dof=size + 2,
            scale=noise,
            center=spread.mean,
            intercept_precision=spread.mean_precision(noise),
            jitter=np.diag(spread.tie_jitter) + spread.flat_jitter(spread.steps(), noise),
            limits=spread.limits,
            constant=spread.left_out,
            column_names=data.column_names,
        )

    @property
    def order(self) -> int:
        """The number of earlier rows that a row depends on."""
        return np.shape(self.mean)[-1] // np.shape(self.mean)[-2]

    num_lags = order

    @property
    def _whole_prior(self) -> RegressionPrior:
        return RegressionPrior(
            self.center, self.mean, self.precision, self.intercept_precision, self.dof, self.scale, self.jitter
        )

    def _block_evidence(self, statistics: Array) -> Array:
        size = self._size
        if size <= MAX_BLOCK_COLUMNS:
            return self.log_evidence(statistics)
        # Each whitened column alone, regressed on its own past. Row d of `own` locates its (1, lags, residual).
        own = np.c_[np.zeros(size, int), 1 + np.arange((self.order + 1) * size).reshape(-1, size).T]
        rows, columns = np.triu_indices(self.order + 2)
        moments = self._symmetric(statistics)[own[:, rows], own[:, columns]]
        moments = moments.at[:, -1].add(statistics[0] * jnp.diag(self._whitened_jitter()))
        single = AutoRegressive(
            np.zeros((1, self.order)), 1.0, self._prior.dof - size + 1, 1.0, 0.0, self.intercept_precision
        )
        return jax.vmap(single.log_evidence)(moments).sum()

    def parameters(self, weights: Array) -> dict[str, Array]:
        return dict(zip(("coefficients", "intercept", "covariance"), self._regression(weights), strict=True))

    def _moments(self, parameters: dict[str, Array], unknown_inputs: bool = False) -> Moments:
        return Moments(parameters["intercept"], parameters["covariance"], parameters["coefficients"])

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        mean = dot(parameters["coefficients"], history.ravel()) + parameters["intercept"]
        return normal_draw(key, mean, parameters["covariance"])
