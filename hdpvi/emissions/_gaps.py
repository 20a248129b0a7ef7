"""Rows that lack some cells, under a Gaussian or an autoregression: the missing cells are integrated out.

A row's inputs are v + U d. Here v is encoded with stand-ins for the missing cells, d is how far the true values lie
from those, and U is the Jacobian of the encoding. A state's log-likelihood is a quadratic form, -v^T Q v / 2, so

    log int exp(-(v + U d)^T Q (v + U d) / 2) p(d) dd = -v^T Q v / 2 + (b^T P^-1 b - log det P) / 2 + a constant,

with b = U^T Q v and P = U^T Q U + the precision of p. For a cell of the row itself p is flat, which gives the exact
marginal. For one of the rows that an autoregression conditions on, p is a Gaussian about the column's last value.
The gradient in Q is the expected statistics, so variational inference needs nothing else.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.numerics.stable import dot
from hdpvi.data import Sequences
from hdpvi.emissions._regression import Regression

MEMORY = 32  # rows: an older value of a column says no more than its centre does
CHUNK_CELLS = 2**18  # entries of the matrices that are eliminated at once


class Gaps(NamedTuple):
    """Up to m missing cells for each of N rows. Distances are in units of the prior's scale."""

    cells: Array  # (N, m) places in the (1 + lags, D) row and history, flattened; -1 for none
    precisions: Array  # (N, m) of p


def stand_ins(family: Regression, x: Array, data: Sequences) -> tuple[Array, Array]:
    """(N, D) `x` with each missing cell as its column's last value; and (N, D) the variance of that guess.

    A smooth signal drifts in proportion to the time since, up to the variance at which the prior's mean dynamics
    would settle.
    """
    prior = family._whole_prior
    row = jnp.arange(len(x), dtype=jnp.int32)[:, None]
    last = lax.cummax(jnp.where(jnp.isnan(x), -MEMORY - 1, row))
    remembered = row - last <= jnp.minimum(data._step[:, None], MEMORY)
    filled = jnp.where(remembered, jnp.take_along_axis(x, jnp.maximum(last, 0), axis=0), prior.center)
    filled = jnp.where(jnp.isnan(x) & np.isin(np.arange(x.shape[1]), family.constant), prior.center, filled)
    carried = 0 if prior.coefficients is None else jnp.diagonal(prior.coefficients) ** 2
    settled = 1 / jnp.maximum(1 - carried, 1 / MEMORY**2)
    return filled, jnp.where(remembered, jnp.minimum((row - last) ** 2, settled), settled)


def find(family: Regression, missing: Array, variances: Array, most: int) -> tuple[Gaps, Array]:
    """The gaps, from (N, 1 + lags, D) windows with at most `most` missing in a row; and their part of `log_base`."""
    units = jnp.sqrt(jnp.diag(family._whole_prior.scale))
    constant = np.isin(np.arange(len(units)), family.constant)
    # A constant column has its own density in `log_base`, which a missing cell takes back.
    log_base = jnp.where(missing[:, 0], jnp.log(units) + math.log(2 * math.pi) / 2, 0).sum(1)
    missing = lax.collapse(missing & ~constant, 1)
    found, cells = lax.top_k(missing.astype(jnp.float32), most * (1 + family.num_lags))
    in_history = (found > 0) & (cells >= len(units))
    precisions = 1 / jnp.where(in_history, jnp.take_along_axis(lax.collapse(variances, 1), cells, axis=1), 1)
    return Gaps(jnp.where(found > 0, cells, -1), precisions * in_history), log_base + jnp.log(precisions).sum(1) / 2


def log_factors(family: Regression, weights: Array, inputs: Array, gaps: Gaps) -> Array:
    """(n, K) what integrating adds to the log-likelihoods of n rows, under (K, F) weights."""
    forms = jax.vmap(family._quadratic_form)(weights)  # (K, E, E)
    directions = _directions(family).astype(inputs.dtype)  # (E, cells)
    slopes = dot(forms, directions)  # (K, E, cells)
    curvatures = dot(directions.T, slopes)  # (K, cells, cells)

    def integrate(rows: Array) -> Array:
        cells, precisions = gaps.cells[rows].T, gaps.precisions[rows].T.astype(inputs.dtype)  # (m, n)
        used = cells >= 0
        b = jnp.einsum("ne,kec->cnk", inputs[rows], slopes, precision="highest")
        b = b[cells, jnp.arange(len(rows))] * used[..., None]
        p = curvatures.transpose(1, 2, 0)[cells[:, None], cells] * (used[:, None] & used)[..., None]
        p += (jnp.eye(len(cells), dtype=p.dtype)[..., None] * (precisions + ~used))[..., None]
        return _log_gaussian_integrals(p, b)

    # Rows with gaps come first, so that the chunks without any are skipped.
    num_rows, size = gaps.cells.shape
    has_gaps = gaps.cells[:, 0] >= 0
    chunk = min(num_rows, max(CHUNK_CELLS // (len(weights) * max(size**2, directions.shape[1])), 1))
    places = jnp.where(has_gaps, jnp.cumsum(has_gaps) - 1, num_rows)
    order = jnp.zeros(chunk * math.ceil(num_rows / chunk), jnp.int32)
    order = order.at[jnp.where(has_gaps, places, len(order))].set(jnp.arange(num_rows, dtype=jnp.int32), mode="drop")

    @jax.checkpoint
    def run(first: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(order, first, chunk)
        return lax.cond(
            first < has_gaps.sum(), integrate, lambda _: jnp.zeros((chunk, len(weights)), inputs.dtype), rows
        )

    factors = lax.collapse(lax.map(run, jnp.arange(0, len(order), chunk)), 0, 2)
    return jnp.where(has_gaps[:, None], factors[jnp.minimum(places, num_rows - 1)], 0)


def _directions(family: Regression) -> Array:
    """(E, (1 + lags) D) how the inputs move with each cell. The encoding is affine."""
    prior = family._whole_prior
    units = jnp.sqrt(jnp.diag(prior.scale))

    def encode(window: Array) -> Array:
        window = prior.center + units * window.reshape(1, -1, len(units))
        return family.encode(window[:, 0], window[:, 1:])[0]

    return jax.jacfwd(encode)(jnp.zeros((1 + family.num_lags) * len(units)))


def _log_gaussian_integrals(p: Array, b: Array) -> Array:
    """(b^T P^-1 b - log det P) / 2 for (m, m, ...) matrices and (m, ...) vectors, by eliminating a cell at a time."""

    def eliminate(rest: tuple[Array, Array], cell: Array) -> tuple[tuple[Array, Array], Array]:
        p, b = rest
        pivot = p[cell, cell]
        ratios = p[cell] / pivot
        return (p - ratios[:, None] * p[cell], b - ratios * b[cell]), b[cell] ** 2 / pivot - jnp.log(pivot)

    return lax.scan(eliminate, (p, b), jnp.arange(len(p)))[1].sum(0) / 2
