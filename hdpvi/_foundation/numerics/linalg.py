"""Factorisations that are safe under vmap. Use these, and not JAX's own, wherever a matrix may be batched.

On a CPU, jaxlib 0.10 hands the parts of a large batch to XLA's thread pool and waits for them, on a thread of that
same pool. Once as many such calls run as the pool has threads, all wait for ever. A small batch is done on the spot,
so on a CPU these functions loop over small batches. Their derivatives need no factorisation but their own.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from hdpvi._foundation.numerics.stable import dot

T = TypeVar("T")

UNSHARED_WORK = 2**14  # matrices x size^3 in one call: a sixth of what jaxlib would share out for a triangular solve


def _in_small_batches(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """`function` of (..., m, n) matrices, where the axes that vmap adds join the leading ones."""

    def looped(matrices: Array) -> T:
        *batch, size, width = matrices.shape
        count = math.prod(batch)
        most = max(UNSHARED_WORK // size**3, 1)
        if count <= most:
            return function(matrices)
        per_call = max(divisor for divisor in range(1, most + 1) if count % divisor == 0)
        results = lax.map(function, matrices.reshape(-1, per_call, size, width))
        return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[2:]), results)

    @custom_vmap
    def safe(matrices: Array) -> T:
        if matrices.ndim == 2:
            return function(matrices)
        return lax.platform_dependent(matrices, cpu=looped, default=function)

    @safe.def_vmap
    def mapped(axis_size: int, in_batched: list[bool], matrices: Array) -> tuple[T, T]:
        results = safe(matrices)
        return results, jax.tree.map(lambda _: in_batched[0], results)

    return safe


def _invert_lower(factors: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(factors.shape[-1], dtype=factors.dtype), factors.shape)
    return lax.linalg.triangular_solve(factors, identity, left_side=True, lower=True)


_cholesky = _in_small_batches(lambda matrices: lax.linalg.cholesky(matrices, symmetrize_input=False))
_inverse_lower = _in_small_batches(_invert_lower)
_inverse = _in_small_batches(jnp.linalg.inv)

eigh = _in_small_batches(lambda matrices: tuple(jnp.linalg.eigh(matrices)))
"""The rising eigenvalues of a symmetric matrix, and its eigenvectors as columns. It has no derivative."""

upper_factor = _in_small_batches(lambda matrices: jnp.linalg.qr(matrices, mode="r"))
"""The R of a matrix's QR factorisation. It has no derivative."""


@jax.custom_jvp
def cholesky(matrix: Array) -> Array:
    """The lower triangular L for which L L^T is the symmetric (n, n) `matrix`."""
    return _cholesky(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """dL = L Phi(L^-1 dA L^-T), where Phi keeps the lower triangle and halves the diagonal (Murray, 2016)."""
    factor = cholesky(*primals)
    whiten = inverse_lower(factor)
    change = (tangents[0] + tangents[0].T) / 2
    phi = jnp.tri(len(factor), dtype=factor.dtype) - jnp.eye(len(factor), dtype=factor.dtype) / 2
    return factor, dot(factor, phi * dot(whiten, dot(change, whiten.T)))


@jax.custom_jvp
def inverse_lower(factor: Array) -> Array:
    """The inverse of a lower triangular (n, n) matrix."""
    return _inverse_lower(factor)


@inverse_lower.defjvp
def _inverse_lower_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse_lower(*primals)
    return result, -dot(result, dot(jnp.tril(tangents[0]), result))


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """The inverse of an (n, n) matrix."""
    return _inverse(matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -dot(result, dot(tangents[0], result))


def whitener(covariance: Array) -> Array:
    """The inverse of the lower Cholesky factor: it turns noise of this covariance into independent unit noise."""
    return inverse_lower(cholesky(covariance))


def normal_draw(key: Array, mean: Array, covariance: Array) -> Array:
    """A draw from Normal(mean, covariance)."""
    return mean + dot(cholesky(covariance), jax.random.normal(key, mean.shape, mean.dtype))
