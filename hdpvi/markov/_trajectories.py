"""The Kalman sampler: a draw of a latent autoregression, given noisy linear observations of it.

The log posterior is -|M x - c|^2 / 2 for a banded M, whose rows are whitened residuals. With M = Q R, a draw is
R^-1 (Q^T c + noise). No covariance or precision is formed, so float32 keeps its digits where the noise of the dynamics
and of the observations differ greatly. This is the square-root information filter (Bierman, 1977).

The steps are taken in blocks of one autoregressive order. A block is then linked only to the one before it.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from hdpvi._foundation.checks import choice, random_key
from hdpvi._foundation.numerics.least_squares import back_substitute, triangularize
from hdpvi._foundation.numerics.linalg import upper_factor, whitener
from hdpvi._foundation.numerics.stable import dot

METHODS = ("auto", "sequential", "associative")


@partial(jax.jit, static_argnames="method")
def sample_trajectory(
    key: Array,
    initial_mean: ArrayLike,
    initial_covariance: ArrayLike,
    coefficients: ArrayLike,
    intercepts: ArrayLike,
    covariances: ArrayLike,
    loadings: ArrayLike,
    observations: ArrayLike,
    variances: ArrayLike,
    method: str = "auto",
) -> Array:
    """The latent trajectory of a linear dynamical system, drawn from its posterior. For a batch, use `jax.vmap`.

        x_t ~ Normal(coefficients_t @ (x_t-1, ..., x_t-order) + intercepts_t, covariances_t)
        observations_t ~ Normal(loadings @ x_t, diag(variances_t))

    Args:
        key: a JAX random key.
        initial_mean: (L,) the mean of each of the first `order` steps, which are independent.
        initial_covariance: (L, L) their covariance.
        coefficients: (L, order * L), with the latest step first. This and the next two may have a first axis of T
            steps, of which the first `order` are not used.
        intercepts: (L,).
        covariances: (L, L), positive definite.
        loadings: (D, L).
        observations: (T, D), with NaN in the cells that are missing.
        variances: positive numbers that broadcast to (T, D). An infinite one makes its cell missing.
        method: "sequential"; "associative", which has log T dependent steps and several times the arithmetic; or
            "auto", which is the first on a CPU and the second elsewhere.

    Returns:
        (T, L), in the dtype of the observations.

    >>> walk = jnp.zeros(1), jnp.eye(1), jnp.eye(1), jnp.zeros(1), jnp.eye(1)
    >>> seen = jnp.array([[1.0], [2.0], [4.0]])
    >>> sample_trajectory(jax.random.key(0), *walk, jnp.eye(1), seen, 1e-8).round(2).tolist()
    [[1.0], [2.0], [4.0]]
    """
    dtype = jnp.promote_types(jnp.result_type(jnp.asarray(observations), 0.0), jnp.float32)
    given = initial_mean, initial_covariance, coefficients, intercepts, covariances, loadings, observations, variances
    mean, spread, slopes, offsets, noise, loadings, seen, variances = (jnp.asarray(x, dtype) for x in given)
    if seen.ndim != 2 or not seen.size or loadings.ndim != 2 or len(loadings) != seen.shape[1]:
        raise ValueError(f"observations must be (T, D) and loadings (D, L), got {seen.shape} and {loadings.shape}")
    steps = len(seen)
    size = loadings.shape[1]
    order = max(slopes.shape[-1] // size, 1) if slopes.ndim else 1
    for name, x, shape, by_step in (
        ("initial_mean", mean, (size,), False),
        ("initial_covariance", spread, (size, size), False),
        ("coefficients", slopes, (size, order * size), True),
        ("intercepts", offsets, (size,), True),
        ("covariances", noise, (size, size), True),
    ):
        if x.shape != shape and not (by_step and x.shape == (steps, *shape)):
            raise ValueError(
                f"{name} must have shape {shape}{f', or {(steps, *shape)}' if by_step else ''}, got {x.shape}"
            )
    if (
        any(a not in (1, b) for a, b in zip(variances.shape[::-1], seen.shape[::-1], strict=False))
        or variances.ndim > 2
    ):
        raise ValueError(f"variances must broadcast to {seen.shape}, got {variances.shape}")

    first = residual_rows(jnp.zeros((size, order * size), dtype), mean, spread)
    later = jnp.vectorize(residual_rows, signature="(l,n),(l),(l,l)->(l,m)")(slopes, offsets, noise)
    dynamics = jnp.where(jnp.arange(steps)[:, None, None] < order, first, later)
    return draw_states(random_key(key), dynamics, loadings, seen, variances, choice("method", method, METHODS))


def residual_rows(coefficients: Array, intercept: Array, covariance: Array) -> Array:
    """(L, (order + 1) L + 1) rows (M, c) for which M @ (x_t-order, ..., x_t) - c is standard normal."""
    size = len(intercept)
    oldest_first = coefficients.reshape(size, -1, size)[:, ::-1].reshape(size, -1)
    return dot(
        whitener(covariance), jnp.hstack([-oldest_first, jnp.eye(size, dtype=intercept.dtype), intercept[:, None]])
    )


def draw_states(
    key: Array | None, dynamics: Array, loadings: Array, seen: Array, variances: Array, method: str
) -> Array:
    """(T, L) from each step's `residual_rows`. A sequence begins with `order` steps whose coefficients are zero.

    With no key, this gives the posterior mean.
    """
    steps, size, _ = dynamics.shape
    links = _links(dynamics, _observed_rows(loadings, seen, variances))
    shape = links.shape[1] // 2, links.shape[2]
    noise = jnp.zeros(shape, links.dtype) if key is None else jax.random.normal(key, shape, links.dtype)
    if method == "auto":
        blocks = lax.platform_dependent(links, noise, cpu=_in_sequence, default=_in_halves)
    else:
        blocks = (_in_sequence if method == "sequential" else _in_halves)(links, noise)
    return blocks.T.reshape(-1, size)[:steps]


def _observed_rows(loadings: Array, seen: Array, variances: Array) -> Array:
    """(L, L + 1, T) rows (M, c) that say as much about x_t as its D cells do."""
    weights = jnp.where(jnp.isnan(seen), 0, lax.rsqrt(variances))
    values = jnp.where(weights > 0, seen, 0)
    return triangularize(jnp.concatenate([weights * loadings.T[:, None], (weights * values)[None]]))


def _links(dynamics: Array, observed: Array) -> Array:
    """(2 n, 2 n + 1, blocks) rows (M, c) on the n numbers of the block before, and the n of each block itself."""
    steps, size, width = dynamics.shape
    order = (width - 1) // size - 1
    on_own_step = jnp.pad(observed, ((0, 0), (order * size, 0), (0, 0)))
    rows = jnp.concatenate([dynamics.transpose(1, 2, 0), on_own_step])
    if steps % order:  # Independent standard normals fill the last block.
        spare = jnp.eye(len(rows), width, order * size, rows.dtype) * (jnp.arange(len(rows)) < size)[:, None]
        rows = jnp.concatenate([rows, jnp.broadcast_to(spare[..., None], (*spare.shape, -steps % order))], axis=2)

    def placed(step: int) -> Array:
        own = rows[..., step::order]
        matrix = jnp.pad(own[:, :-1], ((0, 0), (step * size, (order - 1 - step) * size), (0, 0)))
        return jnp.concatenate([matrix, own[:, -1:]], axis=1)

    return jnp.concatenate([placed(step) for step in range(order)])


def _in_sequence(links: Array, noise: Array) -> Array:
    """(n, blocks): eliminate each block in turn, and then draw each given the next."""
    size = len(noise)

    def widened(known: Array) -> Array:
        return jnp.hstack([known[:, :-1], jnp.zeros((size, size), known.dtype), known[:, -1:]])

    def eliminate(known: Array, link: Array) -> tuple[Array, Array]:
        """`known` is (R, c) for the block before, given the rows so far."""
        factor = upper_factor(jnp.vstack([widened(known), link]))
        return factor[size : 2 * size, size:], factor[:size]

    unlinked = jnp.eye(size, size + 1, dtype=links.dtype)  # The first block does not depend on the one before.
    last, conditionals = lax.scan(eliminate, unlinked, links.transpose(2, 0, 1))
    conditionals = jnp.roll(conditionals, -1, axis=0).at[-1].set(widened(last)).transpose(1, 2, 0)
    maps = back_substitute(conditionals[:, :size], conditionals[:, size:].at[:, -1].add(noise))

    def retreat(following: Array, own: Array) -> tuple[Array, Array]:
        block = own[:, -1] - (own[:, :-1] * following).sum(1)
        return block, block

    return lax.scan(retreat, jnp.zeros(size, links.dtype), maps.transpose(2, 0, 1), reverse=True)[1].T


def _in_halves(links: Array, noise: Array) -> Array:
    """(n, blocks): join the links in pairs, draw every other block in the same way, and then those between.

    Joining two links, by eliminating the block that they share, is associative.
    """
    size, count = noise.shape

    def drawn(rows: Array, right: Array) -> Array:
        return back_substitute(rows[:, :size], (rows[:, -1] + right)[:, None])[:, 0]

    if count == 1:
        return drawn(_factors(links[:, size:])[:size], noise)
    paired = count - count % 2
    earlier = links[..., 0:paired:2]
    later = links[..., 1:paired:2]
    nothing = jnp.zeros_like(earlier[:, :size])
    # The columns are the shared block, the one before it, the one after it, and c.
    rows = jnp.concatenate(
        [
            jnp.concatenate([earlier[:, size:-1], earlier[:, :size], nothing, earlier[:, -1:]], axis=1),
            jnp.concatenate([later[:, :size], nothing, later[:, size:]], axis=1),
        ]
    )
    factors = _factors(rows)[: 3 * size]
    joined = factors[size:, size:]
    kept_noise = noise[:, 1:paired:2]
    if count % 2:
        joined = jnp.concatenate([joined, links[..., -1:]], axis=2)
        kept_noise = jnp.hstack([kept_noise, noise[:, -1:]])
    kept = _in_halves(joined, kept_noise)
    after = kept[:, : paired // 2]
    beside = jnp.vstack([jnp.roll(after, 1, axis=1), after])  # The first block has no weight on the one before.
    between = drawn(factors[:size], noise[:, 0:paired:2] - (factors[:size, size:-1] * beside).sum(1))
    blocks = jnp.stack([between, after], axis=2).reshape(size, -1)
    return jnp.hstack([blocks, kept[:, -1:]]) if count % 2 else blocks


def _factors(rows: Array) -> Array:
    return upper_factor(rows.transpose(2, 0, 1)).transpose(1, 2, 0)
