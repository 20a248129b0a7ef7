"""Corpora in the UCI bag-of-words format, read a chunk of documents at a time."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import numpy as np

from hdpvi.io._entries import Header, has_header, read_entries, read_header
from hdpvi.io._text import open_text, stream_text

if TYPE_CHECKING:
    from scipy.sparse import csr_array

__all__ = ["BagOfWords", "read_bag_of_words", "read_vocabulary"]


@dataclass(frozen=True, eq=False)
class BagOfWords:
    """A corpus on disk. Each iteration reads it afresh, and gives (documents, vocab_size) CSR arrays of counts.

    Row i and column j are the file's document i + 1 and word j + 1. A document with no entries is an empty row.
    """

    num_documents: int
    vocab_size: int
    _path: Path = field(repr=False)
    _chunk_size: int = field(repr=False)
    _encoding: str | None = field(repr=False)

    def __iter__(self) -> Iterator[csr_array]:
        with _opened(self._path, self._encoding) as file:
            header = read_header(file)
            if (header.documents, header.words) != (self.num_documents, self.vocab_size):
                raise ValueError("the header has changed since the file was first read")
            yield from _chunks(read_entries(file, header), header, self._chunk_size)


def read_bag_of_words(
    path: str | os.PathLike[str], *, chunk_size: int = 4096, encoding: str | None = None
) -> BagOfWords:
    """Open a UCI bag of words as a stream for `hdpvi.nrm.fit`. Only the header is read until it is iterated over.

    Args:
        path: A text file, which may be gzipped: the numbers of documents, words and entries on a line each, and then
            a line "document word count" for each entry, in order of document. Ids count from 1.
        chunk_size: The documents in each chunk but the last. Memory follows this, and not the size of the file.
        encoding: The name of the text encoding.

    Raises:
        ValueError: If the header is malformed, or declares over 1,000,000 words, 10^12 entries, or 100,000 more
            documents than entries; and during iteration, if an entry is bad. The message gives the line.
    """
    if not isinstance(chunk_size, int | np.integer) or chunk_size < 1:
        raise ValueError(f"chunk_size must be an integer of at least 1, not {chunk_size!r}")
    with _opened(Path(path), encoding) as file:
        header = read_header(file)
    return BagOfWords(header.documents, header.words, Path(path).expanduser().absolute(), chunk_size, encoding)


def read_vocabulary(path: str | os.PathLike[str], *, encoding: str | None = None) -> list[str]:
    """Read one word from each line that is not blank, without the spaces or a spreadsheet's quotes around it.

    The file may be gzipped. If it is not Unicode and no `encoding` is given, it is read as Windows-1252 with a warning.
    """
    notes: list[str] = []
    try:
        with open_text(Path(path).expanduser(), encoding, notes) as file:
            words = [word for line in file if (word := line.strip())]
        if not words:
            raise ValueError("the file has no words")
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    for note in notes:
        warnings.warn(f"{os.fspath(path)}: {note}", stacklevel=2)
    return [word[1:-1].replace('""', '"') if re.fullmatch(r'"([^"]|"")+"', word) else word for word in words]


def without_strays(words: list[str], vocab_size: int) -> list[str]:
    """A sorted vocabulary without the lines after its end, as in some copies of KOS. Any other is left as it is."""
    kept = words[:vocab_size]
    return kept if len(words) > vocab_size and words[vocab_size] < kept[-1] and kept == sorted(kept) else words


def is_bag_of_words(path: Path, encoding: str | None) -> bool:
    """Whether the file begins like one. If it cannot be read as one at all, a table's reader can say why."""
    try:
        with _opened(path, encoding) as file:
            return has_header(file)
    except ValueError:
        return False


@contextmanager
def _opened(path: Path, encoding: str | None) -> Iterator[TextIO]:
    try:
        with stream_text(path.expanduser(), encoding) as file:
            yield file
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _chunks(blocks: Iterator[np.ndarray], header: Header, size: int) -> Iterator[csr_array]:
    """Regroup blocks of entries into runs of `size` documents. The last comes only once the whole file has passed."""
    from scipy.sparse import csr_array

    rest = np.empty((0, 3), np.int64)
    for first in range(0, header.documents, size):
        stop, parts = min(first + size, header.documents), [rest]
        while not (len(parts[-1]) and parts[-1][-1, 0] > stop) and (block := next(blocks, None)) is not None:
            parts.append(block)
        cut = parts[-1][:, 0].searchsorted(stop, "right")
        parts[-1], rest = parts[-1][:cut], parts[-1][cut:]
        documents, words, counts = np.concatenate(parts).T
        yield csr_array((counts, (documents - 1 - first, words - 1)), shape=(stop - first, header.words))
