"""Numerical pieces that keep their accuracy in float32 and their gradients free of NaN."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hdpvi._foundation.devices import tuning


def dot(a: Any, b: Any) -> Array:
    """A matrix product at the full precision of its dtype, which is not the default on GPUs and TPUs."""
    return jnp.matmul(a, b, precision="highest")


def padded_dot(rows: Array, matrix: Array) -> Array:
    """`dot` with a small matrix. It is padded to whole tiles of the backend, if it fills most of one."""
    width = matrix.shape[1]
    tile = tuning.current().product_columns
    extra = -width % tile if 4 * width > 3 * tile else 0
    return dot(rows, jnp.pad(matrix, ((0, 0), (0, extra))))[..., :width]


def finite_max(x: Array, axis: int | None = None) -> Array:
    """The maximum as a shift to subtract: constant under differentiation, and zero if it is not finite."""
    top = jax.lax.stop_gradient(x).max(axis, keepdims=axis is not None)
    return jnp.where(jnp.isfinite(top), top, 0)


def logsumexp(x: Array, axis: int = -1) -> Array:
    """log sum exp, with a zero gradient rather than NaN where every term is -inf."""
    top = finite_max(x, axis)
    total = jnp.exp(x - top).sum(axis)
    return jnp.where(total == 0, -jnp.inf, jnp.log(jnp.where(total == 0, 1, total)) + top.squeeze(axis))


def or_zero(log_scale: Array) -> Array:
    """A logarithm that is safe to subtract: zero in place of -inf."""
    return jnp.where(jnp.isneginf(log_scale), 0, log_scale)
