"""Gaussian observations with many columns, whose states differ only along a few axes."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import count, instance, is_traced, real
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data._internal import end_to_end
from hdpvi.emissions._delegating import Delegating
from hdpvi.emissions._family import Family
from hdpvi.emissions._gaussian import Gaussian
from hdpvi.emissions._real import Columns, JointlyGaussian
from hdpvi.emissions._spread import Spread, concrete_sequences, measure

NUM_AXES = 48  # A full covariance on these is still cheap, and can be learned from a few hundred rows.
SPARE_AXES, POWER_STEPS = 24, 4  # of subspace iteration (Halko, Martinsson and Tropp, 2011)
FLAT = 1e-10  # of the greatest variance: an axis with less is a linear relation among the columns
LEAST_NOISE = 1e-6  # of the greatest variance, for rows that lie wholly along the axes


class ProjectedGaussian(Delegating, JointlyGaussian, saved_as="emissions.ProjectedGaussian"):
    """A `Gaussian` along d axes, and the same noise for every state in the other D - d directions.

        u = (x - center) / units,    axes^T u ~ gaussian,    u - axes axes^T u ~ Normal(0, noise I)

    A state costs d^2 numbers however many columns there are, so this suits embeddings. Its parameters are the (D,)
    `mean` and the (d, d) `covariance` along the axes. The missing cells of a row are integrated out.
    For `limits` see `Gaussian`.

    Attributes:
        gaussian: the prior for the d coordinates.
        center: (D,) and
        units: (D,) by which the columns are standardised.
        axes: (D, d) orthonormal columns.
        noise: the variance in each other direction.

    >>> family = ProjectedGaussian.from_data(np.random.default_rng(0).normal(size=(200, 300)), num_axes=8)
    >>> family.num_columns, family.gaussian.num_columns
    (300, 8)
    """

    gaussian: Gaussian
    center: Any
    units: Any
    axes: Any
    noise: Any

    def __post_init__(self) -> None:
        size, axes = instance("gaussian", self.gaussian, Gaussian).num_columns, real("axes", self.axes, ndim=2)
        if np.shape(axes)[1:] != (size,):
            raise ValueError(f"axes must have shape (D, {size}), as the gaussian has {size} columns")
        if not is_traced(axes) and not np.allclose(np.transpose(axes) @ axes, np.eye(size), atol=1e-4):
            raise ValueError("axes must have orthonormal columns")
        center, units = real("center", self.center, ndim=1), real("units", self.units, above=0, ndim=1)
        if {np.shape(center), np.shape(units)} - {(), (len(axes),)}:
            raise ValueError(f"center and units must each be one number or {len(axes)}, one for each row of axes")
        ones = np.ones(len(axes))
        self._set(center=center * ones, units=units * ones, axes=axes, noise=real("noise", self.noise, above=0))
        self._check_limits()

    @classmethod
    def from_data(cls, data: Any, num_axes: int = NUM_AXES) -> Self:
        """Up to `num_axes` principal axes of the columns in units of their ranges, and the default prior along them.

        Args:
            data: (T, D) rows, or anything else that `hdpvi.as_sequences` accepts.
            num_axes: the most axes along which states may differ.

        Returns:
            The family with that prior, for `hmm.HDPHMM` or `nrm.NRMMixture`.

        Example:
            ```python
            import numpy as np
            from hdpvi import emissions

            x = np.random.default_rng(0).normal(size=(200, 50))
            assert emissions.ProjectedGaussian.from_data(x, num_axes=4).axes.shape == (50, 4)
            ```
        """
        data = concrete_sequences(data)
        spread = measure(data)
        if spread.constant.all():
            raise ValueError("every column is constant, so the data have no principal axes")
        rows = in_ranges(spread)
        rows = rows[~np.isnan(rows).all(1)]
        axes, noise = principal_axes(np.nan_to_num(rows), count("num_axes", num_axes))
        gaussian = Gaussian.from_data(end_to_end(np.nan_to_num(rows) @ axes, np.array([len(rows)])))
        notes = {"limits": spread.limits, "column_names": data.column_names}
        return cls(gaussian.replace(limits=None), spread.mean, ranges(spread), axes, noise, **notes)

    @property
    def _delegate(self) -> Family:
        return self.gaussian

    @property
    def num_columns(self) -> int:
        return len(self.axes)

    @property
    def _columns(self) -> Columns:
        return Columns(self.center, self.units)

    def _quadratic(self, weights: Array) -> tuple[Array, Array]:
        return self.gaussian._quadratic(weights)

    def encode(self, x: Array, history: Array) -> Array:
        coordinates = dot((x - self.center) / self.units, self.axes)
        return self.gaussian.encode(coordinates, jnp.zeros((len(x), 0, self.gaussian.num_columns)))

    def log_base(self, x: Array) -> Array:
        standard = (x - self.center) / self.units
        coordinates, num_others = dot(standard, self.axes), self.num_columns - self.gaussian.num_columns
        squares = ((standard - dot(coordinates, self.axes.T)) ** 2).sum(1)
        others = -(squares / self.noise + num_others * jnp.log(2 * np.pi * self.noise)) / 2
        return self.gaussian.log_base(coordinates) + others - jnp.log(self.units).sum()

    def parameters(self, weights: Array) -> dict[str, Array]:
        along = self.gaussian.parameters(weights)
        return along | {"mean": self.center + self.units * dot(self.axes, along["mean"])}

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        along_key, other_key = jax.random.split(key)
        about_mean = parameters | {"mean": jnp.zeros(self.gaussian.num_columns)}
        along = self.gaussian.draw(along_key, about_mean, history)
        noise = jnp.sqrt(self.noise) * jax.random.normal(other_key, (self.num_columns,))
        return parameters["mean"] + self.units * (noise + dot(self.axes, along - dot(noise, self.axes)))


class Axes(NamedTuple):
    directions: np.ndarray  # (D, d)
    noise: float  # the mean variance in the others


def ranges(spread: Spread) -> np.ndarray:
    """(D,) units for comparing columns. Unlike standard deviations, these do not magnify one that seldom varies."""
    return np.where(spread.constant, np.sqrt(spread.variance), [column.high - column.low for column in spread.columns])


def in_ranges(spread: Spread) -> np.ndarray:
    """(N, D) the centred rows in units of `ranges`, with NaN where a value is missing or wild."""
    return spread.rows * (~spread.constant * np.sqrt(spread.variance) / ranges(spread))


def principal_axes(rows: np.ndarray, most: int) -> Axes:
    """Of centred (N, D) rows: `most` axes, or as many as they vary along."""
    basis = np.random.default_rng(0).normal(size=(rows.shape[1], min(most + SPARE_AXES, *rows.shape)))
    for _ in range(POWER_STEPS):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    coordinates = rows @ basis
    variances, rotation = (x[..., ::-1] for x in np.linalg.eigh(coordinates.T @ coordinates / len(rows)))
    size = min(most, int((variances > FLAT * variances[0]).sum()))
    others = np.einsum("nd,nd->", rows, rows) / len(rows) - variances[:size].sum()
    return Axes(basis @ rotation[:, :size], max(others / max(rows.shape[1] - size, 1), LEAST_NOISE * variances[0]))
