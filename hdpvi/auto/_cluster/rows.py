"""The rows that `cluster` is given, as tables that can be sliced: (N, D) arrays, or sparse matrices."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from hdpvi.data import Documents, Sequences
from hdpvi.data._internal import BadValue, Names, joined, named_row, names_of, places, read_sequences

Table: TypeAlias = np.ndarray | sparse.csr_array

CHUNK_CELLS = 2**22  # that are copied at a time,
BLOCK_ROWS = 1024, 8192  # within these limits on the rows


def is_whole(rows: Any) -> bool:
    """Whether `rows` is one table, and not a stream of them."""
    if sparse.issparse(rows):  # One of its formats is a dict.
        return True
    if isinstance(rows, list | tuple):
        return not rows or not (hasattr(rows[0], "shape") and len(rows[0].shape) == 2)
    if isinstance(rows, str | bytes | dict) or not (
        hasattr(rows, "__iter__") or isinstance(rows, Documents | Sequences)
    ):
        raise TypeError(f"rows must be an array, a sparse matrix or an iterator of them, got {type(rows).__name__}")
    return hasattr(rows, "shape") or isinstance(rows, Documents | Sequences)


class Tables:
    """An iterator over the checked chunks of `rows`, with their columns in the order of `names` or else the first's."""

    def __init__(self, rows: Any, names: Names | None = None, width: int | None = None) -> None:
        self._whole = is_whole(rows)
        self._chunks = iter([rows] if self._whole else rows)
        self.names, self._width, self._seen = names, width, 0

    def __iter__(self) -> Iterator[Table]:
        return self

    def __next__(self) -> Table:
        chunk = next(self._chunks)
        while not isinstance(chunk, Documents | Sequences) and np.shape(chunk)[:1] == (0,):
            chunk = next(self._chunks)
        if not self._whole or (self._width or 1) > 1:
            chunk = named_row(chunk)
        table = self._checked(chunk)
        if order := places(self.names, names_of(chunk)):
            table = table[:, order]
        if self._width not in (None, table.shape[1]):
            raise ValueError(f"row {self._seen} has {table.shape[1]} columns, but earlier rows have {self._width}")
        self.names, self._width = self.names or names_of(chunk), table.shape[1]
        self._seen += table.shape[0]
        return table

    def _checked(self, chunk: Any) -> Table:
        if isinstance(chunk, Documents):
            return sparse.csr_array((chunk.counts, chunk.words, chunk.offsets), (len(chunk), chunk.vocab_size))
        if sparse.issparse(chunk):
            return sparse.csr_array(chunk.reshape(1, -1) if chunk.ndim == 1 else chunk)
        if not isinstance(chunk, Sequences):
            chunk = np.asarray(chunk) if isinstance(chunk, list | tuple) else chunk
            if np.ndim(chunk) not in (1, 2):
                raise ValueError(f"rows must have shape (N,) or (N, D), got {np.shape(chunk)}")
            if np.ndim(chunk) == 1 and (not self._whole or (self._width or 1) > 1):
                chunk = np.asarray(chunk)[None]
        try:
            return np.asarray(read_sequences(chunk).values)
        except BadValue as error:
            raise BadValue(error.sequence, self._seen + error.row, *error.args[2:]) from None


def first_rows(tables: Iterator[Table], least: float) -> Table | None:
    """As many of the next tables, joined, as have `least` rows. None if there are no more."""
    parts, size = [], 0
    while size < least and (part := next(tables, None)) is not None:
        parts.append(part)
        size += part.shape[0]
    return joined(parts) if parts else None


def in_order(table: Table, order: np.ndarray) -> Iterator[Table]:
    """`table[order]` as a stream, so that neither a copy nor a dense form of the whole is made."""
    size = int(np.clip(CHUNK_CELLS // table.shape[1], *BLOCK_ROWS))
    return (table[order[first : first + size]] for first in range(0, len(order), size))
