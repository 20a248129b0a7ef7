"""Small numerical pieces that keep their accuracy in float32 and their gradients free of NaN."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def dot(a: Any, b: Any) -> Array:
    """A matrix product at the full precision of its dtype, which is not the default on GPUs and TPUs."""
    return jnp.matmul(a, b, precision="highest")


def finite_max(x: Array, axis: int | None = None) -> Array:
    """The maximum as a shift to subtract: constant under differentiation, and zero if it is not finite."""
    top = jax.lax.stop_gradient(x).max(axis, keepdims=axis is not None)
    return jnp.where(jnp.isfinite(top), top, 0)


def logsumexp(x: Array, axis: int = -1) -> Array:
    """log sum exp, with a zero gradient rather than NaN where every term is -inf."""
    top = finite_max(x, axis)
    total = jnp.exp(x - top).sum(axis)
    return jnp.where(total == 0, -jnp.inf, jnp.log(jnp.where(total == 0, 1, total)) + top.squeeze(axis))


def log_dirichlet(key: Array, concentration: Array) -> Array:
    """The logarithm of a Dirichlet draw along the last axis; entries of concentration zero get -inf."""
    present = concentration > 0
    draws = jnp.where(present, log_gamma_draw(key, jnp.where(present, concentration, 1)), -jnp.inf)
    draws = draws - finite_max(draws, -1)
    total = logsumexp(draws)[..., None]
    return draws - jnp.where(jnp.isfinite(total), total, 0)


def log_gamma_draw(key: Array, shape: Array) -> Array:
    """The logarithm of Gamma(shape, 1) draws, by Marsaglia and Tsang's (2000) rejection method.

    `jax.random.loggamma` runs one loop per element on a CPU. This runs one loop for the whole array.
    """
    shape = jnp.asarray(shape, jnp.result_type(shape, 0.0))
    d = shape + 2 / 3  # Gamma(a) is Gamma(a + 1) times U^(1/a), which stays in range as a logarithm.

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, draws, done = carry
        u = uniform(jax.random.fold_in(key, index), (3, *shape.shape), shape.dtype)
        normal = jax.scipy.special.ndtri(u[0])
        w = normal / jnp.sqrt(9 * d)
        log_v = 3 * jnp.log1p(w)
        accept = jnp.log(u[1]) < 3 * d * _log1p_remainder(w)
        draws = jnp.where(done, draws, jnp.log(d) + log_v + jnp.log(u[2]) / shape)
        return index + 1, draws, done | accept | ~jnp.isfinite(d)

    start = (jnp.int32(0), jnp.zeros_like(shape), jnp.zeros(shape.shape, bool))
    draws = jax.lax.while_loop(lambda carry: ~carry[2].all(), attempt, start)[1]
    return jnp.maximum(draws, jnp.finfo(shape.dtype).min / 4)


def _log1p_remainder(w: Array) -> Array:
    """log(1 + w) - w + w^2/2 - w^3/3, by its series where the terms cancel."""
    series = -(w**4) * (1 / 4 - w * (1 / 5 - w * (1 / 6 - w * (1 / 7 - w / 8))))
    return jnp.where(jnp.abs(w) < 0.02, series, jnp.log1p(w) - w + w**2 / 2 - w**3 / 3)


def uniform(key: Array, shape: tuple[int, ...], dtype: Any = float) -> Array:
    """Uniform draws strictly between 0 and 1, so that their logarithms are finite."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(jnp.result_type(dtype)).eps / 2
