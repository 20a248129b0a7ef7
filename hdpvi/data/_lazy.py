"""Sequences that are loaded a batch at a time."""

import os
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from hdpvi._foundation.checks import count
from hdpvi.data._sequences import Sequences, read_sequences


class Batches:
    """Data too large for memory. `hmm.fit` loads each batch when it needs it, and keeps only its statistics.

    `load(index)` returns anything that `as_sequences` accepts, and the same each time. `batches[index]` is that
    batch, to take a prior from or to decode.

    >>> batches = Batches(lambda index: np.full((4, 2), index), num_batches=3)
    >>> len(batches), batches[2]
    (3, Sequences(1 sequences, 4 rows in all, 2 columns))
    """

    def __init__(self, load: Callable[[int], Any], num_batches: int) -> None:
        if not callable(load):
            raise TypeError(
                f"load must be a function from a batch's number to its sequences, got {type(load).__name__}"
            )
        self._load, self._size = load, count("num_batches", num_batches)

    @classmethod
    def from_files(cls, paths: Iterable[str | os.PathLike[str]]) -> "Batches":
        """One batch from each .npy file, of shape (T, D) or (B, T, D).

        Args:
            paths: the files.

        Returns:
            Batches that read their file when they are needed.

        Example:
            ```python
            import numpy as np
            import hdpvi

            for name in ("monday.npy", "tuesday.npy"):
                np.save(name, np.zeros((100, 2)))
            assert len(hdpvi.Batches.from_files(["monday.npy", "tuesday.npy"])) == 2
            ```
        """
        files = list(paths)
        return cls(lambda index: np.load(files[index], mmap_mode="r"), len(files))

    @classmethod
    def from_array(cls, array: Any, lengths: Any = None, rows_per_batch: int = 250_000) -> "Batches":
        """Whole sequences from a memory-mapped array, or from the path of a .npy file, which is mapped anew each time.

        The array is (B, T, D), or (N, D) with the `lengths` of the sequences that lie end to end in it.

        Args:
            array: the array, or its path.
            lengths: (B,) the rows in each sequence.
            rows_per_batch: about how many rows to load at once.

        Returns:
            Batches that read their rows when they are needed.

        Example:
            ```python
            import numpy as np
            import hdpvi

            np.save("all.npy", np.zeros((4, 100, 2)))
            assert len(hdpvi.Batches.from_array("all.npy", rows_per_batch=200)) == 2
            ```
        """

        def mapped() -> Any:
            return np.load(array, mmap_mode="r") if isinstance(array, str | os.PathLike) else array

        shape = mapped().shape
        if len(shape) == 3 and lengths is None:
            sizes, offsets = np.full(shape[0], shape[1]), np.arange(shape[0] + 1)
        elif len(shape) < 3 and lengths is not None and np.sum(lengths) == shape[0]:
            sizes, offsets = np.asarray(lengths), np.r_[0, np.cumsum(lengths)]
        else:
            raise ValueError(
                f"give a (B, T, D) array, or lengths that add up to the rows of an (N, D) one; got {shape}"
            )
        groups = (np.cumsum(sizes) - sizes) // count("rows_per_batch", rows_per_batch)
        spans = list(pairwise(np.r_[np.flatnonzero(np.diff(groups, prepend=-1)), len(sizes)]))

        def load(index: int) -> Sequences:
            first, stop = spans[index]
            return read_sequences(
                mapped()[offsets[first] : offsets[stop]], None if lengths is None else sizes[first:stop]
            )

        return cls(load, len(spans))

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: int) -> Sequences:
        try:
            return read_sequences(self._load(range(self._size)[index]))
        except ValueError as error:
            raise ValueError(f"batch {index}: {error}") from error

    def __iter__(self) -> Iterator[Sequences]:
        return map(self.__getitem__, range(self._size))
