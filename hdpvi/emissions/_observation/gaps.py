"""Rows that lack some cells, under a Gaussian family: the missing cells are latents.

A row is encoded as v with stand-ins for its missing cells. Let d be how far the true values lie from those. The log
density is quadratic in d, log p(v) - b . d - d^T P d / 2, and so

    log p(the cells that are seen) = log p(v) + (b^T P^-1 b - log det P) / 2 + a constant,
    d | the cells that are seen ~ Normal(-P^-1 b, P^-1).

A cell of the row itself has a flat prior, which gives the exact marginal. A cell of the history that an autoregression
conditions on has a Gaussian prior about its column's last value, whose precision is a part of P.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.numerics.stable import dot
from hdpvi.data import Sequences
from hdpvi.emissions._observation.lags import with_history
from hdpvi.emissions._observation.model import Encoded
from hdpvi.emissions._observation.whole_rows import WholeRows, encode_usable
from hdpvi.emissions._real import Columns, JointlyGaussian, within_limits

MEMORY = 32  # rows. An older value of a column says no more than its centre does.
CHUNK_CELLS = 2**18  # entries of the matrices that are eliminated at once
LOG_ROOT_TAU = math.log(2 * math.pi) / 2


class Missing(NamedTuple):
    """Up to m missing cells for each of N rows. Distances are in the units of the family's `Columns`."""

    cells: Array  # (N, m) places in the flattened (1 + lags, D) row and history, or -1
    precisions: Array  # (N, m) of the prior on a cell of the history
    base_slopes: Array  # (N, m) the part of b that comes from the family's `log_base`


class Gaps(WholeRows):
    family: JointlyGaussian

    @property
    def context(self) -> tuple[int, int]:
        return (self.num_lags + MEMORY if self.num_lags else 0), 0

    def observe(self, data: Sequences) -> Encoded:
        family, columns = self.family, self.family._columns
        width = data.values.shape[1]
        most = min(data.max_missing, width - len(columns.given) - 1)
        if not most:
            return super().observe(data)
        x = within_limits(family, data.values)
        missing = with_history(jnp.isnan(x), self.num_lags)
        given = np.isin(np.arange(width), columns.given)
        eligible = ~(missing | given).all(2).any(1) & ~(missing & given).any((1, 2)) & (data.row_step >= self.num_lags)
        missing &= eligible[:, None, None]
        filled, variances = _stand_ins(columns, x, data)
        rows = encode_usable(family, with_history(filled, self.num_lags), eligible)

        def at_cells(per_cell: Array) -> Array:
            return jnp.take_along_axis(lax.collapse(per_cell, 1), cells, axis=1)

        found, cells = lax.top_k(lax.collapse(missing, 1).astype(jnp.float32), most * (1 + self.num_lags))
        in_history = (found > 0) & (cells >= width)
        precisions = 1 / jnp.where(in_history, at_cells(with_history(variances, self.num_lags)), 1)
        slopes = -columns.units * jax.grad(lambda x: family.log_base(x).sum())(filled)
        slopes = at_cells(jnp.pad(slopes[:, None], ((0, 0), (0, self.num_lags), (0, 0))))
        constants = jnp.where(missing[:, 0], jnp.log(columns.units) + LOG_ROOT_TAU, 0).sum(1)
        return rows._replace(
            log_base=rows.log_base + constants + jnp.log(precisions).sum(1) / 2,
            hidden=Missing(jnp.where(found > 0, cells, -1), precisions * in_history, slopes),
        )

    def observed_log_likelihoods(self, weights: Array, rows: Encoded) -> Array:
        values = self.log_likelihoods(weights, rows.inputs)
        if rows.hidden is None:
            return values

        def log_integrals(_: Array, p: Array, b: Array) -> Array:
            pivots, _, slopes = _eliminate(p, b)
            return (slopes**2 / pivots - jnp.log(pivots)).sum(0) / 2

        return values + self._for_rows_with_gaps(log_integrals, len(weights), weights, rows)

    def sample_latents(self, key: Array, weights: Array, rows: Encoded, states: Array) -> Array | None:
        """(N, m) the distances d."""
        if rows.hidden is None:
            return None
        noise = jax.random.normal(key, rows.hidden.cells.shape, rows.inputs.dtype)

        def draw(own: Array, p: Array, b: Array) -> Array:
            chosen = ..., jnp.arange(len(own)), states[own]
            pivots, ratios, slopes = _eliminate(p[chosen], b[chosen])
            free = noise[own].T / jnp.sqrt(pivots) - slopes / pivots

            def substitute(drawn: Array, cell: Array) -> tuple[Array, None]:
                return drawn.at[cell].set(free[cell] - (ratios[cell] * drawn).sum(0)), None

            return lax.scan(substitute, jnp.zeros_like(free), jnp.arange(len(free)), reverse=True)[0].T

        return self._for_rows_with_gaps(draw, noise.shape[1], weights, rows) * (rows.hidden.cells >= 0)

    def complete(self, rows: Encoded, latents: Array | None = None) -> Encoded:
        if latents is None or rows.hidden is None:
            return rows._replace(hidden=None)
        cells, precisions, base_slopes = rows.hidden
        latents = jnp.where(cells >= 0, latents, 0)
        directions, base_curvatures = self._geometry(rows.inputs.dtype)
        moved = jnp.zeros((len(cells), directions.shape[1]), latents.dtype)
        moved = moved.at[jnp.arange(len(cells))[:, None], cells].add(latents)
        penalties = (base_slopes * latents + precisions * latents**2 / 2 + LOG_ROOT_TAU * (cells >= 0)).sum(1)
        penalties += (dot(moved, base_curvatures) * moved).sum(1) / 2
        return Encoded(rows.inputs + dot(moved, directions.T), rows.observed, rows.log_base - penalties)

    def _geometry(self, dtype: np.dtype) -> tuple[Array, Array]:
        """For the C cells of a row and its history: how the (E, C) inputs move, and minus the Hessian of `log_base`."""
        columns = self.family._columns

        def window(distances: Array) -> Array:
            return columns.center + columns.units * distances.reshape(1, 1 + self.num_lags, -1)

        origin = jnp.zeros((1 + self.num_lags) * len(columns.center))
        directions = jax.jacfwd(lambda d: self.encode(window(d)[:, 0], window(d)[:, 1:])[0])(origin)
        curvatures = -jax.hessian(lambda d: self.log_base(window(d)[:, 0])[0])(origin)
        return directions.astype(dtype), curvatures.astype(dtype)

    def _for_rows_with_gaps(
        self, function: Callable[[Array, Array, Array], Array], width: int, weights: Array, rows: Encoded
    ) -> Array:
        """(N, width) values of `function`, and zero for whole rows, which cost nothing.

        It gets the numbers of n rows, their (m, m, n, K) matrices P and their (m, n, K) vectors b.
        """
        missing: Missing = rows.hidden
        dtype = rows.inputs.dtype
        num_rows, size = missing.cells.shape
        has_gaps = (missing.cells[:, 0] >= 0) & rows.observed
        num_cells = (1 + self.num_lags) * len(self.family._columns.center)
        chunk = min(num_rows, max(CHUNK_CELLS // (len(weights) * max(size**2, num_cells)), 1))

        def in_chunks() -> Array:
            forms, linear = jax.vmap(self.family._quadratic)(weights)
            directions, base_curvatures = self._geometry(dtype)
            slopes = dot(forms, directions)  # (K, E, C)
            curvatures = (dot(directions.T, slopes) + base_curvatures).transpose(1, 2, 0)  # (C, C, K)
            offsets = dot(linear, directions).T  # (C, K)

            def evaluate(own: Array) -> Array:
                cells = missing.cells[own].T
                used = cells >= 0
                b = jnp.einsum("ne,kec->cnk", rows.inputs[own], slopes, precision="highest")
                b = b[cells, jnp.arange(chunk)] - offsets[cells] + missing.base_slopes[own].T[..., None]
                p = curvatures[cells[:, None], cells] * (used[:, None] & used)[..., None]
                p += (jnp.eye(size, dtype=dtype)[..., None] * (missing.precisions[own].T + ~used))[..., None]
                return function(own, p, b * used[..., None])

            @jax.checkpoint
            def run(first: Array) -> Array:
                own = lax.dynamic_slice_in_dim(order, first, chunk)
                return lax.cond(first < has_gaps.sum(), evaluate, lambda _: jnp.zeros((chunk, width), dtype), own)

            # Rows with gaps come first, so that the chunks without any are skipped.
            places = jnp.cumsum(has_gaps) - 1
            order = jnp.zeros(chunk * math.ceil(num_rows / chunk), jnp.int32)
            order = order.at[jnp.where(has_gaps, places, len(order))].set(
                jnp.arange(num_rows, dtype=jnp.int32), mode="drop"
            )
            values = lax.collapse(lax.map(run, jnp.arange(0, len(order), chunk)), 0, 2)
            return jnp.where(has_gaps[:, None], values[places], 0)

        return lax.cond(has_gaps.any(), in_chunks, lambda: jnp.zeros((num_rows, width), dtype))


def _stand_ins(columns: Columns, x: Array, data: Sequences) -> tuple[Array, Array]:
    """(N, D) `x` with each missing cell as its column's last value; and (N, D) the variance of that guess.

    A smooth signal drifts in proportion to the time since, up to the variance at which the prior's mean dynamics
    would settle.
    """
    row = jnp.arange(len(x), dtype=jnp.int32)[:, None]
    last = lax.cummax(jnp.where(jnp.isnan(x), -MEMORY - 1, row))
    remembered = row - last <= jnp.clip(data.row_step[:, None], 0, MEMORY)
    filled = jnp.where(remembered, jnp.take_along_axis(x, jnp.maximum(last, 0), axis=0), columns.center)
    settled = 1 / jnp.maximum(1 - columns.autocorrelation**2, 1 / MEMORY**2)
    return filled, jnp.where(remembered, jnp.minimum((row - last) ** 2, settled), settled)


def _eliminate(p: Array, b: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination on (m, m, ...) matrices and (m, ...) vectors.

    Returns:
        For each cell in turn: its pivot, its row of the matrix over that, and its entry of the vector.
    """

    def eliminate(rest: tuple[Array, Array], cell: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        p, b = rest
        pivot = p[cell, cell]
        ratios = p[cell] / pivot
        return (p - ratios[:, None] * p[cell], b - ratios * b[cell]), (pivot, ratios, b[cell])

    return lax.scan(eliminate, (p, b), jnp.arange(len(p)))[1]
