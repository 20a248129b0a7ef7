"""Each label's mean and standard deviation in each column."""

from collections import Counter
from typing import Any

import numpy as np
from scipy import sparse

BLOCK_CELLS = 2**21  # that are copied at a time


def moments(values: np.ndarray, labels: np.ndarray, size: int, weights: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Two (size, D) arrays, over the cells that are not missing. Rows labelled -1 do not count."""
    rows = np.flatnonzero(labels >= 0)
    shares = np.ones(len(rows)) if weights is None else np.asarray(weights, float)[rows]
    members = sparse.csr_array((shares, (labels[rows], rows)), (size, len(labels)))
    means, deviations = np.empty((2, size, values.shape[1]))
    width = max(BLOCK_CELLS // len(labels), 1)
    for block in (slice(first, first + width) for first in range(0, values.shape[1], width)):
        cells = values[:, block]
        seen = ~np.isnan(cells)
        counts = members @ seen
        counts[counts == 0] = np.nan
        means[:, block] = members @ np.where(seen, cells, 0) / counts
        deviations[:, block] = np.sqrt(members @ np.where(seen, cells - means[labels, block], 0) ** 2 / counts)
    return means, deviations


def distinct(names: Any) -> list[str]:
    """A name that is repeated gets its number, so that each can head a column."""
    uses = Counter(names)
    return [str(name) if uses[name] == 1 else f"{name}_{number}" for number, name in enumerate(names)]


def by_column(names: tuple[str, ...] | None, **statistics: Any) -> dict[str, np.ndarray]:
    """(K, D) statistics as a table's columns: "hip_mean", "hip_sd", and so on. Unnamed columns are x0, x1, ..."""
    width = next(iter(statistics.values())).shape[1]
    names = names or tuple(f"x{number}" for number in range(width))
    return {f"{name}_{kind}": x[:, n] for n, name in enumerate(distinct(names)) for kind, x in statistics.items()}
