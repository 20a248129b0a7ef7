"""Slice sampling, for the few scalars whose conditionals have no standard form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.numerics.draws import uniform

MAX_SHRINKS = 60


def slice_sample(key: Array, log_density: Callable[[Array], Array], x: Array, width: Any) -> Array:
    """One update of `x` that leaves the density invariant, by a shrinking box (Neal, 2003, section 5.1).

    Elements of `x` are updated jointly if `log_density` gives one number, and independently if it gives one each.
    """

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        # The first pass evaluates x itself, to set the level; so the density is compiled once.
        index, low, high, level, best, done = carry
        u = uniform(jax.random.fold_in(key, index), (2, *x.shape), x.dtype)
        point = jnp.where(index == 0, x, low + u[0] * (high - low))
        value = log_density(point)
        level = jnp.where(index == 0, value + jnp.log(u[1] if value.shape else u[1].ravel()[0]), level)
        accept = (index > 0) & (value >= level) & ~done
        low = jnp.where(index == 0, x - width * u[0], jnp.where(point < x, point, low))
        high = jnp.where(index == 0, low + width, jnp.where(point > x, point, high))
        return index + 1, low, high, level, jnp.where(accept, point, best), done | accept

    level = jnp.zeros_like(jax.eval_shape(log_density, x))
    start: tuple[Array, ...] = (jnp.int32(0), x, x, level, x, jnp.zeros(level.shape, bool))
    return lax.while_loop(lambda carry: ~carry[5].all() & (carry[0] < MAX_SHRINKS), attempt, start)[4]


def slice_sample_positive(key: Array, log_density: Callable[[Array], Array], x: Array, width: float = 5.0) -> Array:
    """`slice_sample` on log x, for a density over x > 0."""

    def on_log_scale(log_x: Array) -> Array:
        value = log_density(jnp.exp(log_x))
        return value + (log_x if value.shape else log_x.sum())

    return jnp.exp(slice_sample(key, on_log_scale, jnp.log(x), width))
