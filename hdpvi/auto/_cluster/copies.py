"""Repeated and weighted rows. A copy of a row says how common its cluster is, and nothing about the cluster's width."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from hdpvi.auto._cluster.rows import Table, in_order
from hdpvi.auto._cluster.settings import SETTINGS

ADJACENT = 1.5  # steps of the grid, summed over the columns


class Distinct(NamedTuple):
    """The U distinct rows of a table of N that have any weight, in a random order."""

    rows: np.ndarray  # (U,) where each first occurs
    weights: np.ndarray  # (U,) summed over its copies

    @classmethod
    def of(cls, rng: np.random.Generator, table: Table, weights: np.ndarray | None) -> "Distinct":
        """The order gives the same rows in turn however they were arranged, and whatever the columns' units."""
        _, rows, copies = np.unique(_hashes(table), return_index=True, return_inverse=True)
        totals = np.bincount(copies, weights).astype(float)
        rows, totals = rows[totals > 0], totals[totals > 0]
        order = np.argsort(_heights(rng, table, rows), kind="stable")[rng.permutation(len(rows))]
        # A prior is worth a few rows, so shares of a whole are scaled until a usual row counts as one.
        return cls(rows[order], totals[order] / min(np.median(totals), 1))


def checked_weights(weights: Any, num_rows: int) -> np.ndarray:
    weights = np.asarray(weights)
    if weights.shape != (num_rows,) or weights.dtype.kind not in "biuf":
        raise ValueError(f"weights must be {num_rows} numbers, one for each row, got {weights.dtype} {weights.shape}")
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise ValueError(f"weights must be finite and not negative, but row {bad.argmax()} has {weights[bad][0]}")
    if not weights.any():
        raise ValueError("weights are all zero")
    return weights.astype(float)


def grid_steps(rows: np.ndarray) -> np.ndarray:
    """(D,) the least gap between two values of each column, or 0 if it is constant."""
    gaps = np.diff(np.sort(rows, axis=0), axis=0)
    steps = np.where(gaps > 1e-9 * np.ptp(rows, axis=0), gaps, np.inf).min(0, initial=np.inf)
    return np.where(np.isfinite(steps), steps, 0)


def observations(rows: np.ndarray, weights: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(n,) how many observations each distinct row stands for, in the search.

    Rounding makes different observations equal, and then the next points of the grid are about as common. So a row
    counts no more often than the commonest row beside it, and once if there is none.
    """
    counts = weights / max(weights.min(), np.median(weights) / SETTINGS.heavy_ratio)
    most = np.ones(len(rows))
    if counts.max() > 1:
        tree = KDTree(rows[:, steps > 0] / steps[steps > 0])
        first, second = tree.query_pairs(ADJACENT, p=1, output_type="ndarray").T
        np.maximum.at(most, first, counts[second])
        np.maximum.at(most, second, counts[first])
    return np.minimum(counts, most)


def _hashes(table: Table) -> np.ndarray:
    """(N,) 64 bits that equal rows share."""
    factors = 2 * np.random.default_rng(0).integers(2**63, size=(table.shape[1],), dtype=np.uint64) + 1

    def mixed(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        bits = (np.where(np.isnan(values), np.inf, values.astype(float)) + 0.0).view(np.uint64)  # -0 becomes 0.
        bits = (bits ^ bits >> 32) * factors
        return (bits ^ bits >> 29) * factors

    if isinstance(table, sparse.csr_array):
        totals = np.append(np.uint64(0), mixed(table.data, factors[table.indices]).cumsum())
        return np.diff(totals[table.indptr])
    return np.concatenate([mixed(part, factors).sum(1) for part in in_order(table, np.arange(len(table)))])


def _heights(rng: np.random.Generator, table: Table, rows: np.ndarray) -> np.ndarray:
    """Along a random direction, in which each column is in units of its span."""
    direction = rng.normal(size=(table.shape[1],))
    if not isinstance(table, np.ndarray):
        return (table @ direction)[rows]
    least = np.min([np.fmin.reduce(part, 0, initial=np.inf, dtype=float) for part in in_order(table, rows)], 0)
    most = np.max([np.fmax.reduce(part, 0, initial=-np.inf, dtype=float) for part in in_order(table, rows)], 0)
    direction /= np.where(most > least, most - least, np.inf)
    return np.concatenate([np.nan_to_num(part - least) @ direction for part in in_order(table, rows)])
