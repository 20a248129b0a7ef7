"""How the latent state of a switching linear system is observed, and the conditional updates of that."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import real
from hdpvi._foundation.numerics.draws import log_gamma_draw, many_gamma_draws
from hdpvi._foundation.numerics.linalg import whitener
from hdpvi._foundation.numerics.special import log_rising
from hdpvi._foundation.numerics.stable import dot
from hdpvi._foundation.pytrees import Struct, note
from hdpvi.data._internal import Names


class Readout(Struct, saved_as="mcmc.Readout"):
    """The prior on how D columns see L latent dimensions. For the cell in row t and column d:

        y_td ~ Normal(C_d . x_t + e_d, variance_d / (confidence_td w_td))
        (C_d, e_d) ~ Normal((loadings_d, intercept_d), I variance_d / precision)
        variance_d ~ InverseGamma(dof / 2, dof noise_d / 2)
        w_td ~ Gamma(tail_dof / 2, tail_dof / 2)

    So the noise is Student's t with `tail_dof` degrees of freedom, at least one. With None it is Gaussian.

    Attributes:
        loadings: (D, L) the prior mean of C.
        intercept: that of e, for all columns or for each.
        noise: a guess at the noise's variance, likewise.
        dof: how many rows that guess is worth.
        precision: how many rows of standard latents the means of C and e are worth.

    >>> Readout(loadings=[[1.0], [2.0]], noise=0.1).noise.tolist()
    [0.1, 0.1]
    """

    loadings: Any
    intercept: Any = 0.0
    noise: Any = 1.0
    dof: Any = 2.0
    precision: Any = 1.0
    tail_dof: Any = None
    column_names: Names | None = note(default=None, kw_only=True)

    def __post_init__(self) -> None:
        loadings = real("loadings", self.loadings, ndim=2)
        if np.ndim(loadings) != 2 or not np.size(loadings):
            raise ValueError(f"loadings must have shape (D, L), got {np.shape(loadings)}")
        for name, bound in (("intercept", None), ("noise", 0)):
            value = real(name, getattr(self, name), above=bound, ndim=1)
            if np.shape(value) not in ((), (len(loadings),)):
                raise ValueError(f"{name} must be a number or have shape ({len(loadings)},), got {np.shape(value)}")
            self._set(**{name: value * np.ones(len(loadings))})
        self._set(loadings=loadings, dof=real("dof", self.dof, above=0))
        self._set(precision=real("precision", self.precision, above=0))
        if self.tail_dof is not None:
            self._set(tail_dof=real("tail_dof", self.tail_dof, least=1))


class ReadoutDraw(NamedTuple):
    loadings: Array  # (D, L)
    intercept: Array  # (D,)
    variances: Array  # (D,)

    def residuals(self, values: Array, latents: Array) -> Array:
        """(N, D), and zero in a missing cell."""
        return jnp.nan_to_num(values - self.intercept - dot(latents, self.loadings.T))


def sample_readout(
    key: Array, prior: Readout, current: ReadoutDraw, values: Array, latents: Array, weights: Array
) -> ReadoutDraw:
    """Each column's regression on the (N, L) latents, with (N, D) weights that are zero in the missing cells.

    It is solved for the change from the `current` draw, so that float32 cancels nothing where the noise is small.
    """
    variance_key, slope_key = jax.random.split(key)
    inputs = jnp.pad(latents, ((0, 0), (0, 1)), constant_values=1)
    size = inputs.shape[1]
    before = jnp.column_stack([current.loadings, current.intercept])
    prior_change = jnp.column_stack([prior.loadings, prior.intercept]) - before
    residuals = current.residuals(values, latents)
    products = dot(weights.T, jax.lax.collapse(inputs[:, :, None] * inputs[:, None], 1)).reshape(-1, size, size)
    roots = jax.vmap(whitener)(products + prior.precision * jnp.eye(size))
    pulls = dot(roots, (dot((weights * residuals).T, inputs) + prior.precision * prior_change)[..., None])
    change = dot(roots.mT, pulls)[..., 0]
    squares = (weights * (residuals - dot(inputs, change.T)) ** 2).sum(0)
    scale = prior.dof * prior.noise + squares + prior.precision * ((change - prior_change) ** 2).sum(1)
    variances = scale / 2 / jnp.exp(log_gamma_draw(variance_key, (prior.dof + (weights > 0).sum(0)) / 2))
    noise = dot(roots.mT, jax.random.normal(slope_key, pulls.shape))[..., 0]
    after = before + change + jnp.sqrt(variances)[:, None] * noise
    return ReadoutDraw(after[:, :-1], after[:, -1], variances)


def sample_cell_weights(key: Array, prior: Readout, draw: ReadoutDraw, residuals: Array, confidences: Array) -> Array:
    """(N, D) confidence times w, which is the precision of a cell's noise relative to its column's."""
    if prior.tail_dof is None:
        return confidences
    rates = (prior.tail_dof + confidences * residuals**2 / draw.variances) / 2
    return confidences * many_gamma_draws(key, (prior.tail_dof + 1) / 2, rates.shape) / rates


def log_density(prior: Readout, draw: ReadoutDraw, residuals: Array, confidences: Array) -> Array:
    """log p(y | x, the draw), with w integrated out."""
    precisions = jnp.where(confidences > 0, confidences, 1) / draw.variances
    squares = precisions * residuals**2
    if (dof := prior.tail_dof) is None:
        kernels = -squares / 2
    else:
        kernels = log_rising(dof / 2, 0.5) - jnp.log(dof / 2) / 2 - (dof + 1) / 2 * jnp.log1p(squares / dof)
    return jnp.where(confidences > 0, kernels + jnp.log(precisions / (2 * np.pi)) / 2, 0).sum()
