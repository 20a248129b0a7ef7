"""Random draws that stay exact for tiny shapes and huge means, with one loop for a whole array."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hdpvi._foundation.numerics.special import gammaln
from hdpvi._foundation.numerics.stable import finite_max, logsumexp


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


def many_gamma_draws(key: Array, shape: Any, size: tuple[int, ...]) -> Array:
    """Gamma(shape, 1) draws for one shape of at least one, by the same method. Only the rejected are tried again.

    `log_gamma_draw` makes every attempt on the whole array, and a large one needs four or five.
    """
    count = math.prod(size)
    d = shape - 1 / 3

    def attempt(index: Any, number: int) -> Array:
        """Zero where it is rejected."""
        u = uniform(jax.random.fold_in(key, index), (2, number))
        w = jax.scipy.special.ndtri(u[0]) / jnp.sqrt(9 * d)
        return jnp.where(jnp.log(u[1]) < 3 * d * _log1p_remainder(w), d * (1 + w) ** 3, 0)

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index, draws = carry
        spares = attempt(index, 2 * (count // 16 + 8)).reshape(2, -1)
        spares = jnp.where(spares[0] > 0, spares[0], spares[1])
        places = jnp.cumsum(draws == 0, dtype=jnp.int32) - 1
        return index + 1, jnp.where(draws == 0, spares.at[places].get(mode="fill", fill_value=0), draws)

    start = jnp.int32(1), attempt(0, count)
    return jax.lax.while_loop(lambda carry: (carry[1] == 0).any() & (d > 0), retry, start)[1].reshape(size)


def _log1p_remainder(w: Array) -> Array:
    """log(1 + w) - w + w^2/2 - w^3/3, by its series where the terms cancel."""
    series = -(w**4) * (1 / 4 - w * (1 / 5 - w * (1 / 6 - w * (1 / 7 - w / 8))))
    return jnp.where(jnp.abs(w) < 0.02, series, jnp.log1p(w) - w + w**2 / 2 - w**3 / 3)


def uniform(key: Array, shape: tuple[int, ...], dtype: Any = float) -> Array:
    """Uniform draws strictly between 0 and 1, so that their logarithms are finite."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(jnp.result_type(dtype)).eps / 2


def poisson_draw(key: Array, mean: Array) -> Array:
    """Poisson draws as floats: by inversion below a mean of 10, and above it by Hormann's (1993) rejection method.

    `jax.random.poisson` overflows its integers at large means, and its test of acceptance cancels in float32.
    """
    small_key, large_key = jax.random.split(key)
    rate = jnp.clip(mean, 10, 1e30)
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a = 0.02483 * b - 0.059

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, draws, done = carry
        u, v = uniform(jax.random.fold_in(large_key, index), (2, *mean.shape), mean.dtype)
        edge = jnp.minimum(u, 1 - u)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + rate + 0.43)
        m = jnp.maximum(k, 0) + 1
        stirling = k * jnp.log1p((rate - m) / m) + (m - rate) - jnp.log(2 * math.pi * m) / 2 - 1 / (12 * m)
        log_pmf = jnp.where(rate < 100, k * jnp.log(rate) - rate - gammaln(m), stirling)
        below = jnp.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)) <= log_pmf
        accept = ((edge >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2))) | ((k >= 0) & below)
        return index + 1, jnp.where(done, draws, k), done | accept

    def invert(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, pmf, draws = carry
        return left - pmf, pmf * mean / (k + 1), draws + ((left > pmf) & (pmf > 1e-12))

    zeros = jnp.zeros_like(mean)
    small = jax.lax.fori_loop(0, 45, invert, (uniform(small_key, mean.shape, mean.dtype), jnp.exp(-mean), zeros))[2]
    return jax.lax.while_loop(lambda carry: ~carry[2].all(), attempt, (jnp.int32(0), small, ~(mean >= 10)))[1]
