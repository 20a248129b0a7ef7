"""A shift for each recording. It is carried by the weights, so the rows are encoded once and any family goes inside."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import is_traced, real
from hdpvi._foundation.numerics.linalg import inverse
from hdpvi._foundation.numerics.special import log_rising
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data import Sequences
from hdpvi.emissions._family import Family, inherits
from hdpvi.emissions._observation.wrapper import Wrapper, parts_of, refuse_around, wrappable
from hdpvi.emissions._real import JointlyGaussian


class Shifts(NamedTuple):
    """A Gaussian over the d shifted columns, for each of B recordings."""

    means: Array  # (B, d)
    covariances: Array  # (B, d, d)

    @classmethod
    def at(cls, means: Array) -> "Shifts":
        return cls(means, jnp.zeros((*means.shape, means.shape[1]), means.dtype))

    @property
    def moments(self) -> Array:
        """(B, 1 + d) the statistics of the spread: a count, and each column's E[b^2]."""
        squares = self.means**2 + self.covariances.diagonal(0, 1, 2)
        return jnp.pad(squares, ((0, 0), (1, 0)), constant_values=1)


class Offset(Wrapper, saved_as="emissions.Offset"):
    """Each recording has a shift of its own, so that states need not tell subjects or sensors apart.

        x_t - b_recording ~ family,    b_recording ~ Normal(0, diag(variance)),
        variance ~ InverseGamma(dof / 2, dof spread^2 / 2)

    The variance is learned, and a new recording's shift is inferred when it is decoded. `hmm.offsets` gives them.
    The columns of Gaussians, autoregressions and a regression's responses are shifted, and any others are left alone.

    Attributes:
        spread: a guess at the shifts' standard deviation, for all columns or for each. By default it is the noise
            that the prior expects of a state.
        dof: how many recordings that guess is worth.

    >>> from hdpvi.emissions import Gaussian
    >>> Offset(Gaussian(mean=[0, 0], mean_precision=0.1, dof=4, scale=[4, 36])).spread.tolist()
    [1.0, 3.0]
    """

    family: Family
    spread: Any = None
    dof: Any = 0.1

    def __post_init__(self) -> None:
        refuse_around("Offset", wrappable("family", self.family), "Offset")
        width = self.family.num_columns
        if width is None:
            raise ValueError("Offset needs a prior for a stated number of columns, such as Gaussian.from_data(data)")
        if not len(self._columns):
            raise TypeError(
                f"a {type(self.family).__name__} has no columns to shift: those of a Gaussian, DiagonalGaussian, "
                "SharedGaussian, AutoRegressive or LinearRegression can be"
            )
        spread = real("spread", self._noise_scale() if self.spread is None else self.spread, above=0, ndim=1)
        if np.shape(spread) not in ((), (width,)):
            raise ValueError(f"spread must be a number or have shape ({width},), got {np.shape(spread)}")
        self._set(spread=spread * np.ones(width), dof=real("dof", self.dof, above=0))
        self._set(column_names=self.family.column_names)

    def causal(self) -> Any:
        raise ValueError(
            "a recording's shift depends on all its rows, so an Offset family cannot filter or forecast. Subtract "
            "hmm.offsets(...) from the rows, and use the model without the Offset around its family"
        )

    @property
    def _columns(self) -> np.ndarray:
        """The d columns that are shifted."""
        shifted = [
            column
            for part, columns, _ in parts_of(self.family, self.family.num_columns or 1)
            for place, column in enumerate(columns)
            if not inherits(part, Family, "_shifted")
            and place not in getattr(part, "constant", ()) + getattr(part, "covariates", ())
        ]
        return np.sort(np.array(shifted, int))

    def _noise_scale(self) -> Any:
        scale = jnp.ones(self.family.num_columns)
        for part, columns, _ in parts_of(self.family, len(scale)):
            if inherits(part, Family, "_shifted"):
                continue
            units = part._columns.units if isinstance(part, JointlyGaussian) else part.scale**0.5  # type: ignore[attr-defined]
            units /= getattr(part, "dof", 1.0) ** 0.5
            scale = scale.at[np.array(columns)].set(units)
        return scale if is_traced(scale) else np.asarray(scale, float)

    @property
    def _embedding(self) -> np.ndarray:
        """(d, D) from the shifted columns to all."""
        return np.eye(self.family.num_columns or 1, dtype=np.float32)[self._columns]

    def _subtracted(self, data: Sequences, means: Array) -> Sequences:
        """The sequences less their (B, d) shifts."""
        return data._noted(values=data.values - dot(means, self._embedding)[data.row_sequence])

    def _variance_posterior(self, moments: Array) -> tuple[Array, Array]:
        """Given summed `Shifts.moments`, variance ~ InverseGamma(dof / 2, scale / 2) for this dof and (d,) scale."""
        return self.dof + moments[0], self.dof * self.spread[self._columns] ** 2 + moments[1:]

    def _spread_evidence(self, moments: Array) -> Array:
        """log p(shifts), less their powers of 2 pi. Its gradient is -(sum E[log variance], E[1 / variance]) / 2."""
        _, before = self._variance_posterior(jnp.zeros_like(moments))
        dof, after = self._variance_posterior(moments)
        logs = self.dof * jnp.log(before / 2) - dof * jnp.log(after / 2)
        return (log_rising(self.dof / 2, moments[0] / 2) + logs / 2).sum()

    def _shifted_weights(self, family: Family, weights: Array, shifts: Shifts) -> Array:
        """(B, K, F) the (K, F) weights as each recording sees them. `family` is this one, with any wrappers around."""
        embedding = self._embedding

        def of_recording(mean: Array, covariance: Array) -> Array:
            moments = dot(mean, embedding), dot(embedding.T, dot(covariance, embedding))
            return jax.vmap(family._shifted, (0, None, None))(weights, *moments)

        return jax.vmap(of_recording)(*shifts)

    def _best_shifts(
        self, family: Family, weights: Array, statistics: Array, precisions: Array, prior_means: Array | float = 0.0
    ) -> Shifts:
        """Each shift's posterior, given its recording's (B, K, F) statistics and the (d,) precisions of the prior.

        The log-likelihood is h . b - b^T A b / 2, so its slopes in the mean and the covariance of b are h and -A / 2.
        """

        def log_likelihood(shifts: Shifts) -> Array:
            return (self._shifted_weights(family, weights, shifts) * statistics).sum()

        slopes = jax.grad(log_likelihood)(Shifts.at(jnp.zeros((len(statistics), len(precisions)))))
        covariances = jax.vmap(inverse)(jnp.diag(precisions) - slopes.covariances - slopes.covariances.mT)
        return Shifts(dot(covariances, (slopes.means + precisions * prior_means)[..., None])[..., 0], covariances)
