"""Cut a table, or a stream of tables, into blocks that are the same however the stream was cut."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from hdpvi.data._documents import Documents


def in_blocks(tables: Iterable[Any], size: int) -> Iterator[Any]:
    """The rows of arrays, sparse matrices or `Documents`, `size` at a time. A block of long documents has fewer."""
    pending: list[Any] = []
    waiting = 0
    for table in tables:
        pending.append(table)
        waiting += _num_rows(table)
        if waiting > size:
            blocks = _cut(joined(pending), size)
            last = next(blocks)
            for block in blocks:
                yield last
                last = block
            pending = [last]
            waiting = _num_rows(last)
    if pending:
        yield from _cut(joined(pending), size)


def joined(tables: list[Any]) -> Any:
    """One table with the rows of all, of the first one's kind."""
    if len(tables) == 1:
        return tables[0]
    if isinstance(tables[0], Documents):
        return Documents._joined(tables)
    if isinstance(tables[0], np.ndarray):
        return np.concatenate(tables)
    from scipy import sparse

    return sparse.vstack([sparse.csr_array(table) for table in tables], "csr")


def _cut(table: Any, size: int) -> Iterator[Any]:
    if isinstance(table, Documents):
        return table._runs(size)
    return (table[first : first + size] for first in range(0, table.shape[0], size))


def _num_rows(table: Any) -> int:
    return len(table) if isinstance(table, Documents) else table.shape[0]
