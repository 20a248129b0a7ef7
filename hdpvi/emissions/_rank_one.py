"""A Gaussian's predictor after one more row, in D^2 operations where factorising it again takes D^3."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hdpvi._foundation.numerics.stable import dot
from hdpvi.emissions import _wishart
from hdpvi.emissions._delegating import Delegating
from hdpvi.emissions._family import Family
from hdpvi.emissions._gaussian import Gaussian

# A row that multiplies or divides the scale's determinant by more than this loses as many digits in the update.
LARGEST_CHANGE = 1e4


class Predictor(NamedTuple):
    """What `Gaussian.predictor` gives, for a posterior with mean m, mean precision k and scale (A^T A)^-1."""

    whiten: Array  # (1 + D, 1 + D), the blocks [[k^-1/2, 0], [-A m, A]]
    dof: Array
    constant: Array  # log Gamma((dof + 1) / 2) - log Gamma((dof - D + 1) / 2) + D log(2) / 2 + log det A


def gaussian_within(family: Family) -> Gaussian | None:
    """The full-covariance Gaussian that does this family's mathematics, if one does."""
    if isinstance(family, Delegating):
        return gaussian_within(family._delegate)
    return family if isinstance(family, Gaussian) else None


def row_scores(predictors: tuple[Array, Array, Array], inputs: Array) -> Array:
    """(C,) `Gaussian.log_predictive` of one encoded row, under C stacked predictors, which it does not transpose."""
    whiten, dof, constant = Predictor(*predictors)
    squares = dot(whiten.reshape(-1, len(inputs)), inputs).reshape(len(whiten), -1) ** 2
    leverage, distance = squares[:, 0], squares[:, 1:].sum(1)
    return constant + _wishart.predictive_kernel(dof, len(inputs) - 1, leverage, distance)


def with_row(predictor: tuple[Array, Array, Array], inputs: Array, weight: Array) -> tuple[tuple[Array, ...], Array]:
    """The predictor of a Gaussian without jitter, once the encoded row (1, y) is added with `weight`.

    A weight w, which may be negative, moves m by w (y - m) / (k + w), and adds c (y - m) (y - m)^T to the scale, where
    c = w k / (k + w). With u = A (y - m) and r^2 = 1 + c u.u, the new A is (I - c u u^T / (r + r^2)) A.

    Returns:
        The predictor, and whether it is accurate.
    """
    whiten, dof, constant = Predictor(*predictor)
    size, precision = len(whiten) - 1, whiten[0, 0] ** -2
    residual = dot(whiten[1:], inputs)
    step = weight / (precision + weight)
    growth = 1 + step * precision * (residual**2).sum()

    moved = whiten[1:] - step * residual[:, None] * (jnp.arange(size + 1) == 0)
    shrinkage = step * precision / (jnp.sqrt(growth) + growth)
    lower = moved - shrinkage * residual[:, None] * dot(residual, moved)
    upper = whiten[:1] * jnp.sqrt(1 - step)

    before, after = (_wishart.predictive_constant(value, size) for value in (dof, dof + weight))
    constant += after - before - jnp.log(growth) / 2
    accurate = (jnp.abs(jnp.log(growth)) < jnp.log(LARGEST_CHANGE)) & (jnp.abs(step) < LARGEST_CHANGE)
    return (jnp.concatenate([upper, lower]), dof + weight, constant), accurate & (step < 1 - 1 / LARGEST_CHANGE)
