"""Hard clusterings that start a fit. Both run inside jit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from hdpvi._foundation.numerics.stable import dot

MAX_KMEANS_ROWS = 20_000
KMEANS_ITERATIONS = 25


def agglomerate(
    log_evidence: Callable[[Array], Array], statistics: Array, sizes: Array, fewest: int, most: int
) -> tuple[Array, Array]:
    """Merge the pair of groups that gains most evidence, again and again.

    Merging stops at `fewest` groups, or when no merge gains and at most `most` are left. Groups of size zero
    take no part. Returns the statistics and sizes, largest first.
    """
    index = jnp.arange(len(sizes))

    def best_merge(gains: Array, sizes: Array) -> tuple[Array, Array, Array]:
        keep = gains.max(1).argmax()
        drop, left = gains[keep].argmax(), (sizes > 0).sum()
        return keep, drop, (left > fewest) & ((left > most) | (gains[keep, drop] > 0)) & (gains[keep, drop] > -jnp.inf)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        # The first steps only fill in the table of gains, a row each; the later ones merge, then refill a row.
        count, statistics, sizes, evidence, gains = carry
        keep, drop, _ = best_merge(gains, sizes)
        merging = count >= len(index)
        keep, dropped = jnp.where(merging, keep, count), merging & (index == drop)
        statistics = statistics.at[keep].add(merging * statistics[drop]) * ~dropped[:, None]
        sizes = sizes.at[keep].add(merging * sizes[drop]) * ~dropped
        joint = jax.vmap(log_evidence)(statistics[keep] + statistics * (index != keep)[:, None])
        evidence = evidence.at[keep].set(joint[keep])
        usable = (sizes > 0) & (sizes[keep] > 0) & (index != keep) & (index < count) & jnp.isfinite(joint)
        row = jnp.where(usable, joint - evidence - joint[keep], -jnp.inf)
        gains = jnp.where(dropped | dropped[:, None], -jnp.inf, gains.at[keep].set(row).at[:, keep].set(row))
        return count + 1, statistics, sizes, evidence, gains

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < len(index)) | best_merge(carry[4], carry[2])[2]

    start: tuple[Array, ...] = (
        jnp.int32(0),
        statistics,
        sizes,
        jnp.zeros(len(index)),
        jnp.full((len(index),) * 2, -jnp.inf),
    )
    _, statistics, sizes, _, _ = lax.while_loop(unfinished, step, start)
    order = jnp.argsort(-sizes)
    return statistics[order], sizes[order]


def kmeans(key: Array, x: Array, usable: Array, num_clusters: int, standardize: bool = True) -> Array:
    """(N,) labels from k-means++ and Lloyd's iterations on a bounded sample of the `usable` rows. NaN is the mean."""
    present = usable[:, None] & ~jnp.isnan(x)
    seen = jnp.maximum(present.sum(0), 1)
    x = jnp.where(present, x - jnp.where(present, x, 0).sum(0) / seen, 0)
    if standardize:
        spread = jnp.sqrt((x**2).sum(0) / seen)
        x = x / jnp.where(spread > 0, spread, 1)
    sample_key, seed_key = jax.random.split(key)
    chosen = jnp.arange(len(x))
    if len(x) > MAX_KMEANS_ROWS:
        chosen = jax.random.randint(sample_key, (MAX_KMEANS_ROWS,), 0, len(x))
    sample, weight = x[chosen], usable[chosen].astype(x.dtype)

    def seed(distance: Array, key: Array) -> tuple[Array, Array]:
        center = sample[jax.random.categorical(key, jnp.log(distance * weight + 1e-30))]
        return jnp.minimum(distance, ((sample - center) ** 2).sum(1)), center

    def nearest(rows: Array, centers: Array) -> Array:
        return lax.argmin((centers**2).sum(1) - 2 * dot(rows, centers.T), 1, jnp.int32)

    def lloyd(_: Array, centers: Array) -> Array:
        members = (nearest(sample, centers)[:, None] == jnp.arange(num_clusters)) * weight[:, None]
        sizes = members.sum(0)[:, None]
        return jnp.where(sizes > 0, dot(members.T, sample) / jnp.maximum(sizes, 1), centers)

    _, centers = lax.scan(seed, jnp.full(len(sample), 1e30, x.dtype), jax.random.split(seed_key, num_clusters))
    return nearest(x, lax.fori_loop(0, KMEANS_ITERATIONS, lloyd, centers))
