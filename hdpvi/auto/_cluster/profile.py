"""What a clustering keeps of a table, to describe its clusters in the table's own terms."""

from typing import Any

import numpy as np

from hdpvi._foundation.pytrees import Struct, static
from hdpvi.auto._cluster.rows import Table
from hdpvi.auto._moments import moments
from hdpvi.data._internal import Times, indexes_of, library_of, plain_name, times_in


class Profile(Struct, saved_as="auto.Profile"):
    """For K cluster numbers and N rows of D columns.

    Attributes:
        sizes: (K,) the rows in each, or their weight.
        means: (K, D) and
        deviations: (K, D), which are None for documents.
        index: (N,) the names of the rows, if pandas had any.
        zone: of those, if they are dates.
        library: that of the data frame.
    """

    sizes: np.ndarray
    means: Any
    deviations: Any
    index: Any
    zone: str | None = static()
    library: str | None = static()

    @classmethod
    def of(cls, given: Any, table: Table, labels: np.ndarray, weights: Any = None) -> "Profile":
        """`table` is what was read from the rows as they were `given`."""
        present = labels >= 0
        sizes = np.bincount(labels[present], None if weights is None else weights[present])
        means, deviations = (
            moments(table, labels, len(sizes), weights) if isinstance(table, np.ndarray) else (None, None)
        )
        names, zone = _index(given, len(labels)) or (None, None)
        return cls(sizes, means, deviations, names, zone, library_of(given))


def _index(rows: Any, size: int) -> Times | None:
    levels = indexes_of(rows)
    if not levels or len(levels[0]) != size:
        return None
    if len(levels) == 1 and levels[0].dtype.kind in "Mm":
        return times_in(levels[0])
    if len(levels) == 1 and np.asarray(levels[0]).dtype.kind in "iuf":
        return None if np.array_equal(levels[0], np.arange(size)) else Times(np.asarray(levels[0]))
    return Times(np.array([str(plain_name(name)) for name in zip(*levels, strict=True)]))
