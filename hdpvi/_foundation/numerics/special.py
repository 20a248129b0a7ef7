"""log Gamma and its relatives, for positive arguments only.

Each shifts its argument up by eight and applies Stirling's series, which is accurate to rounding in float64.
JAX's own versions also cover negative arguments. Differentiated, they expand into dozens of kernels, which
made up a third of the time that a fit spent compiling.
"""

import math
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

_SHIFT = 8
_OFFSETS = (0, 6, 10, 12)  # (x + i) (x + 7 - i) - x (x + 7), so that the shift's terms go in pairs
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B_2, B_4, ...


@jax.custom_jvp
def gammaln(x: Any) -> Array:
    z = x + _SHIFT
    outer, square = (x / z) * ((x + 7) / z), (1 / z) ** 2
    rising = math.prod(outer + offset * square for offset in _OFFSETS)  # x (x + 1) ... (x + 7) / z^8
    return (x - 0.5) * jnp.log(z) - z + math.log(2 * math.pi) / 2 + _correction(z) - jnp.log(rising)


@jax.custom_jvp
def digamma(x: Any) -> Array:
    z = x + _SHIFT
    series = _polynomial([b / (2 * n) for n, b in enumerate(_BERNOULLI, 1)], (1 / z) ** 2)
    return jnp.log(z) - (1 / z) * (0.5 + (1 / z) * series) - (2 * x + 7) * sum(_pair_inverses(x))


def trigamma(x: Any) -> Array:
    y = 1 / (x + _SHIFT)
    shifted = sum(((2 * x + 7) * inverse * (2 * x + 7) - 2) * inverse for inverse in _pair_inverses(x))
    return y * (1 + y * (0.5 + y * _polynomial(_BERNOULLI, y * y))) + shifted


@jax.custom_jvp
def log_rising(a: Any, n: Any) -> Array:
    """log Gamma(a + n) - log Gamma(a), without the cancellation that the difference suffers at large `a`."""
    z = a + _SHIFT
    stirling = (z - 0.5) * jnp.log1p(n / z) + n * (jnp.log(z + n) - 1) + _correction(z + n) - _correction(z)
    pairs = ((a + n + i) / (a + i) * ((a + n + i + 1) / (a + i + 1)) for i in range(2, _SHIFT, 2))
    return stirling - jnp.log1p(n / a) - jnp.log1p(n / (a + 1)) - sum(map(jnp.log, pairs))


def log_beta(a: Any, b: Any) -> Array:
    """log B(a, b), whose size follows the smaller argument."""
    return gammaln(jnp.minimum(a, b)) - log_rising(jnp.maximum(a, b), jnp.minimum(a, b))


gammaln.defjvps(lambda change, _, x: change * digamma(x))
digamma.defjvps(lambda change, _, x: change * trigamma(x))


def _log_rising_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (a, n), value = primals, log_rising(*primals)
    slopes = (lambda: digamma(a + n) - digamma(a), lambda: digamma(a + n))
    terms = (t * slope() for t, slope in zip(tangents, slopes, strict=True) if not isinstance(t, SymbolicZero))
    return value, jnp.broadcast_to(sum(terms), value.shape).astype(value.dtype)


log_rising.defjvp(_log_rising_jvp, symbolic_zeros=True)


def _pair_inverses(x: Any) -> list[Array]:
    outer = x * (x + 7)
    return [1 / (outer + offset) for offset in _OFFSETS]


def _correction(z: Any) -> Array:
    return (1 / z) * _polynomial([b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI, 1)], (1 / z) ** 2)


def _polynomial(coefficients: Any, y: Any) -> Any:
    return reduce(lambda total, c: total * y + c, reversed(coefficients))
