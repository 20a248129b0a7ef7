"""Documents as their non-zero word counts."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from hdpvi._foundation.pytrees import Struct, static

SMALL_COUNT = 4
BLOCK_ROWS, BLOCK_ENTRIES = 1024, 2**17


class Documents(Struct):
    """Rows of a count matrix, compressed. Build one with `from_counts`; it can then be passed into jit.

    Attributes:
        offsets: (N + 1,) where each document's entries begin.
        words, counts: the entries. Within a document, those of more than `SMALL_COUNT` come first.

    >>> Documents.from_counts([[0, 2, 1], [0, 0, 0]])
    Documents(2 documents, 3 words, 3 tokens)
    """

    offsets: Any
    words: Any
    counts: Any
    _num_large: Any
    _lengths: Any
    _log_coefficients: Any  # the multinomial coefficient of each document
    vocab_size: int = static()
    _most_entries: int | None = static(default=None)  # a bound per document, for loops that are differentiated

    @classmethod
    def from_counts(cls, counts: Any, first_row: int = 0) -> "Documents":
        """From an (N, V) SciPy sparse matrix or array, or one (V,) document. Errors count rows from `first_row`.

        Args:
            counts: whole numbers, none negative.
            first_row: the number of the first document within a longer stream.

        Returns:
            The N documents.

        >>> Documents.from_counts([[1, 0, 4]])
        Documents(1 documents, 3 words, 5 tokens)
        """
        from scipy import sparse, special

        matrix = counts if sparse.issparse(counts) else np.asarray(counts)
        if matrix.ndim not in (1, 2) or matrix.dtype.kind not in "biuf":
            raise ValueError(
                f"counts must be a (documents, words) matrix of numbers, got {matrix.dtype} {matrix.shape}"
            )
        matrix = sparse.csr_array(matrix.reshape(1, -1) if matrix.ndim == 1 else matrix, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        size, values = matrix.shape[0], matrix.data
        rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
        if (bad := ~(np.isfinite(values) & (values >= 0) & (values == np.floor(values)))).any():
            place = f"row {first_row + rows[bad][0]}, column {matrix.indices[bad][0]}"
            raise ValueError(f"{place}: {values[bad][0]:g} is not a count (0, 1, 2, ...)")
        order = np.argsort(2 * rows + (values <= SMALL_COUNT), kind="stable")
        large, lengths = (
            np.bincount(rows[values > SMALL_COUNT], minlength=size),
            np.bincount(rows, values, size).astype(float),
        )
        repeated = values > 1
        coefficients = special.gammaln(lengths + 1) - np.bincount(
            rows[repeated], special.gammaln(values[repeated] + 1), size
        )
        offsets, words, num_large = (x.astype(np.int32) for x in (matrix.indptr, matrix.indices[order], large))
        return cls(
            offsets,
            words,
            values[order],
            num_large,
            lengths,
            coefficients,
            matrix.shape[1],
            1 << int(np.diff(offsets).max(initial=1) - 1).bit_length(),
        )

    def __len__(self) -> int:
        return len(self._lengths)

    def __repr__(self) -> str:
        return f"Documents({len(self)} documents, {self.vocab_size} words, {self._lengths.sum():.0f} tokens)"

    @staticmethod
    def _joined(parts: list["Documents"]) -> "Documents":
        _, *fields = zip(*map(jax.tree.leaves, parts), strict=True)
        offsets = np.cumsum(np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])).astype(np.int32)
        return jax.tree.unflatten(jax.tree.structure(parts[0]), [offsets, *map(np.concatenate, fields)])

    def _runs(self, most_rows: int) -> Iterator["Documents"]:
        """Cut the documents into runs of at most `most_rows`, whose entries fit in a block."""
        first = 0
        while first < len(self):
            low = int(self.offsets[first])
            stop = min(first + most_rows, int(np.searchsorted(self.offsets, low + self._block_entries, "right")) - 1)
            entries = (x[low : self.offsets[stop]] for x in (self.words, self.counts))
            per_document = (x[first:stop] for x in (self._num_large, self._lengths, self._log_coefficients))
            yield jax.tree.unflatten(
                jax.tree.structure(self), [self.offsets[first : stop + 1] - low, *entries, *per_document]
            )
            first = stop

    def _padded(self, num_rows: int) -> "Documents":
        """A run, padded with empty documents to the one shape that all blocks have."""
        spare = num_rows - len(self)
        words, counts = (np.pad(x, (0, self._block_entries - len(x))) for x in (self.words, self.counts))
        large, lengths, logs = (np.pad(x, (0, spare)) for x in (self._num_large, self._lengths, self._log_coefficients))
        return Documents(np.pad(self.offsets, (0, spare), "edge"), words, counts, large, lengths, logs, self.vocab_size)

    @property
    def _block_entries(self) -> int:
        return max(BLOCK_ENTRIES, self.vocab_size)
