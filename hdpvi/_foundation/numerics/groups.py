"""Sums over groups of rows, and other small parts of the searches that run in NumPy."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

DENSE_PRODUCT = 2**18  # multiplications. Fewer take less time than making a sparse matrix.


class Triangle(NamedTuple):
    """The upper triangle of a square matrix, row by row."""

    rows: np.ndarray
    columns: np.ndarray
    places: np.ndarray  # (size, size) where each entry of a symmetric matrix is in it


@lru_cache(maxsize=8)
def triangle(size: int) -> Triangle:
    rows, columns = np.triu_indices(size)
    places = np.empty((size, size), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return Triangle(rows, columns, places)


def sums_by(labels: np.ndarray, rows: Any, weights: np.ndarray, size: int | None = None) -> np.ndarray:
    """(size, D) the weighted sum of the (n, D) rows, dense or sparse, that have each label."""
    shape = size or int(labels.max()) + 1, len(labels)
    if shape[0] * shape[1] * (rows.shape[1] + 16) <= DENSE_PRODUCT and isinstance(rows, np.ndarray):
        return (labels == np.arange(shape[0])[:, None]) * weights @ rows
    members = sparse.csc_array((weights, labels, np.arange(len(labels) + 1)), shape)
    return (members.tocsr() @ rows).toarray() if sparse.issparse(rows) else members @ rows


def compact(labels: np.ndarray) -> np.ndarray:
    """Whole numbers from 0, numbered again in the same order without gaps."""
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def by_size(labels: np.ndarray, weights: np.ndarray | None = None, size: int = 0) -> np.ndarray:
    """The rank of each label's total weight, from 0 for the greatest."""
    return np.argsort(np.argsort(-np.bincount(labels, weights, size), kind="stable"))


def softmax(logits: np.ndarray) -> np.ndarray:
    """Along the last axis. Terms too small to matter are raised, since exponentials that underflow are slow."""
    shares = np.exp(np.maximum(logits - logits.max(-1, keepdims=True), -60))
    shares /= shares.sum(-1, keepdims=True)
    return shares
