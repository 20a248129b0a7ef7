"""Each label's mean and standard deviation in each column."""

from collections import Counter
from typing import Any

import numpy as np
from scipy import sparse


def moments(values: np.ndarray, labels: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Two (size, D) arrays, over the cells that are not missing. Rows labelled -1 do not count."""
    rows = np.flatnonzero(labels >= 0)
    members = sparse.csr_array((np.ones(len(rows)), (labels[rows], rows)), (size, len(labels)))
    seen = ~np.isnan(values)
    counts = members @ seen
    counts[counts == 0] = np.nan
    means = members @ np.where(seen, values, 0) / counts
    return means, np.sqrt(members @ np.where(seen, values - means[labels], 0) ** 2 / counts)


def by_column(names: tuple[str, ...] | None, **statistics: Any) -> dict[str, np.ndarray]:
    """(K, D) statistics as a table's columns: "hip_mean", "hip_sd", and so on. Unnamed columns are x0, x1, ..."""
    width = next(iter(statistics.values())).shape[1]
    names = names or tuple(f"x{number}" for number in range(width))
    uses = Counter(names)
    distinct = [name if uses[name] == 1 else f"{name}_{number}" for number, name in enumerate(names)]
    return {f"{name}_{kind}": x[:, n] for n, name in enumerate(distinct) for kind, x in statistics.items()}
