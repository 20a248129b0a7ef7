"""The statistics of each state's rows, which a sweep needs twice.

Multiplying all rows' features by all states' indicators costs N F C. If the features are a row's products with
itself, N F will do whatever the number of states. The native kernel takes one small Gram matrix for each run of a
state. Plain JAX sorts the rows by state, and takes one for each block.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.numerics.stable import dot
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Observations
from hdpvi.markov._internal import label_products

BLOCK_ROWS = 128  # of one state
LEAST_SORTED_WORK = 1000  # features x states; below this the plain product costs less than sorting


def label_statistics(family: Family, observations: Observations, labels: Array, size: int) -> Array:
    """(size, F) statistics of hard (N,) labels."""
    plain, num_rows = family._plain_inputs(observations.inputs), len(labels)
    if plain is None or not plain.squared:
        return observations.label_statistics(family, labels, size)
    counted = jnp.where(observations.observed, labels, size).astype(jnp.int32)
    repays = observations.num_features(family) * size >= LEAST_SORTED_WORK and num_rows >= BLOCK_ROWS * size
    keys_fit = (size + 1) * num_rows <= np.iinfo(np.int32).max
    if repays and keys_fit:
        in_jax = partial(_sorted_products, plain.inputs, counted, size)
    else:
        in_jax = partial(observations.label_statistics, family, labels, size)
    return label_products(plain.inputs, counted, size, in_jax)


def _sorted_products(inputs: Array, labels: Array, size: int) -> Array:
    owners, rows = _sorted_blocks(labels, size)
    blocks = inputs.at[rows].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return _triangles(jax.ops.segment_sum(dot(blocks.mT, blocks).astype(float), owners, size))


def part_statistics(family: Family, observations: Observations, rows: Array, shares: Array) -> Array:
    """`observations.gather` for the (n, 2) shares of two parts, which are too few to repay spelling features out."""
    plain = family._plain_inputs(observations.inputs[rows])
    if plain is None or not plain.squared:
        return observations.gather(family, rows, shares)
    shares = jnp.where(observations.observed[rows] & (rows >= 0), shares.T, 0).astype(plain.inputs.dtype)
    return _triangles(dot(shares[:, None] * plain.inputs.T, plain.inputs))


def _triangles(products: Array) -> Array:
    return products[:, *np.triu_indices(products.shape[1])]


def _sorted_blocks(labels: Array, size: int) -> tuple[Array, Array]:
    """Each block's label, and its (blocks, BLOCK_ROWS) rows padded with -1. Rows with the label `size` are left out."""
    num_rows = len(labels)
    keys = lax.sort(
        labels * num_rows + jnp.arange(num_rows, dtype=jnp.int32), is_stable=False
    )  # One operand is fastest.
    bounds = jnp.searchsorted(keys, jnp.arange(size + 1, dtype=jnp.int32) * num_rows)
    num_blocks = -(-jnp.diff(bounds) // BLOCK_ROWS)
    ends, block = jnp.cumsum(num_blocks), jnp.arange(num_rows // BLOCK_ROWS + size)
    owners = (block[:, None] >= ends[:-1]).sum(1)
    first = bounds[owners] + BLOCK_ROWS * (block - (ends - num_blocks)[owners])
    places = first[:, None] + jnp.arange(BLOCK_ROWS)
    return owners, jnp.where(places < bounds[owners + 1, None], keys[places] % num_rows, -1)
