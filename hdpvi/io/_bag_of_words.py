"""Corpora as chunks of documents. Those in the UCI bag-of-words format are streamed from disk."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TextIO

import numpy as np

from hdpvi.io import _triples as triples
from hdpvi.io._entries import MAX_WORDS, Header, has_header, read_entries, read_header
from hdpvi.io._formats.arrays import read_arrays
from hdpvi.io._formats.corpora import Unsized, read_pairs
from hdpvi.io._source import CONTAINERS, FRAMES, GRAPHS, Format, Paths, Source, names_in, notes_of, sources_of
from hdpvi.io._text import lines_of, stream_text

if TYPE_CHECKING:
    from scipy.sparse import csr_array

__all__ = ["BagOfWords", "read_bag_of_words", "read_vocabulary"]


class _OnDisk(NamedTuple):
    """A UCI file, of which only the header has been read."""

    path: Path
    encoding: str | None
    shape: tuple[int, int]


@dataclass(frozen=True, eq=False)
class BagOfWords:
    """A corpus. Each iteration starts afresh, and gives (documents, vocab_size) CSR arrays of counts.

    Row i and column j are a UCI file's document i + 1 and word j + 1. A document with no entries is an empty row.

    Attributes:
        files: The number of documents in each file, by its path as it was given.
        notes: A sentence for the user on each choice made for them.
    """

    num_documents: int
    vocab_size: int
    files: dict[str, int] = field(repr=False)
    notes: list[str] = field(repr=False)
    _parts: list[_OnDisk | csr_array] = field(repr=False)
    _chunk_size: int = field(repr=False)

    def __iter__(self) -> Iterator[csr_array]:
        size = self._chunk_size
        for part in self._parts:
            if not isinstance(part, _OnDisk):
                yield from (part[first : first + size] for first in range(0, part.shape[0], size))
                continue
            with _opened(part.path, part.encoding) as file:
                header = read_header(file)
                if (header.documents, header.words) != part.shape:
                    raise ValueError("the header has changed since the file was first read")
                yield from _chunks(read_entries(file, header), header, size)


def read_bag_of_words(
    path: Paths,
    *,
    chunk_size: int = 4096,
    encoding: str | None = None,
    variable: str | None = None,
    vocab_size: int | None = None,
    first_id: int | None = None,
) -> BagOfWords:
    r"""Open a corpus as a stream for `hdpvi.nrm.fit`. Of a UCI file, only the header is read until it is iterated over.

    Args:
        path: A file, which may be gzipped, or a list of files whose documents follow one another. The UCI format has
            the numbers of documents, words and entries on a line each, and then a line "document word count" for each
            entry, in order of document. Ids count from 1. LDA-C, svmlight, entries with no header, and a matrix in a
            Matrix Market, NumPy, MATLAB or HDF5 file are read into memory.
        chunk_size: The documents in each chunk but a file's last. For a UCI file, memory follows this alone.
        encoding: The name of the text encoding.
        variable: Which array to read from a file that has several.
        vocab_size: The number of words, for files that do not declare it; by default it follows the highest id.
        first_id: The id of the first word in such files, 0 or 1; by default 0 if it occurs, or if the file is LDA-C.

    Returns:
        A `BagOfWords`, which yields (documents, vocab_size) sparse counts each time it is iterated over.

    Raises:
        ValueError: If the header is malformed, or declares over 1,000,000 words, 10^12 entries, or 100,000 more
            documents than entries; and during iteration, if an entry is bad. The message gives the line.

    Example:
        ```python
        from pathlib import Path
        from hdpvi import io

        Path("docword.txt").write_text("2\n3\n2\n1 1 4\n2 3 1\n")
        (chunk,) = io.read_bag_of_words("docword.txt")
        assert chunk.toarray().tolist() == [[4, 0, 0], [0, 0, 1]]
        ```
    """
    if not isinstance(chunk_size, int | np.integer) or chunk_size < 1:
        raise ValueError(f"chunk_size must be an integer of at least 1, not {chunk_size!r}")
    if first_id not in (None, 0, 1):
        raise ValueError(f"first_id must be 0 or 1, not {first_id!r}")
    sources = sources_of(path, encoding)
    found = {}
    for source in sources:
        with source.named_in_errors():
            found[source] = _read(source, names_in(variable))
    parts = _over_one_vocabulary(found, vocab_size, first_id)
    files = {source.name: part.shape[0] for source, part in zip(sources, parts, strict=True)}
    return BagOfWords(sum(files.values()), parts[0].shape[1], files, notes_of(sources), parts, chunk_size)


def _read(source: Source, variables: list[str]) -> _OnDisk | Unsized | csr_array:
    if source.path.is_fifo() or source.path.is_char_device():
        raise ValueError("this is a pipe or a device, but it must be read more than once; save it as a file")
    if source.format in (*GRAPHS, *FRAMES):
        raise ValueError(f"this is {source.format.value}, not a corpus")
    if variables or source.format in (*CONTAINERS, Format.MATRIX_MARKET):
        return _as_counts(*read_arrays(source, variables).values())
    if source.format is Format.PAIRS:
        pairs = read_pairs(source)
        return pairs._replace(by_id=_as_counts(pairs.by_id))
    if triples.has_triples(source):
        found, num_words = triples.read_triples(source)
        return found if num_words is None else _widened(found.counts(), num_words)
    with stream_text(source.path, source.encoding) as file:
        header = read_header(file)
    return _OnDisk(source.path.absolute(), source.encoding, (header.documents, header.words))


def _as_counts(matrix: object) -> csr_array:
    from scipy.sparse import csr_array

    if getattr(matrix, "ndim", None) != 2:
        raise ValueError("a corpus must be one (documents, words) matrix")
    counts = csr_array(matrix)
    if not counts.shape[0] or not 1 <= counts.shape[1] <= MAX_WORDS:
        raise ValueError(f"the matrix is {counts.shape}; a corpus has documents, and 1 to {MAX_WORDS:,} words")
    values = counts.data.astype(float)
    if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0) & (values == np.floor(values))))):
        document = np.searchsorted(counts.indptr, bad[0], "right")
        raise ValueError(
            f"document {document} has {values[bad[0]]:g}, which is not a count; --format table reads measurements"
        )
    return counts.astype(np.int64)


def _widened(counts: csr_array, num_words: int) -> csr_array:
    if not counts.shape[1] <= num_words <= MAX_WORDS:
        raise ValueError(f"its ids need {counts.shape[1]:,} to {MAX_WORDS:,} words, but there are {num_words:,}")
    counts.resize((counts.shape[0], num_words))
    return counts


def _over_one_vocabulary(
    found: dict[Source, _OnDisk | Unsized | csr_array], vocab_size: int | None, first_id: int | None
) -> list[_OnDisk | csr_array]:
    """Files that declare no vocabulary share one first id, and are made as wide as the others."""
    unsized = {source: part for source, part in found.items() if isinstance(part, Unsized)}
    sized = {source: part for source, part in found.items() if not isinstance(part, Unsized)}
    declared = {part.shape[1]: source.name for source, part in sized.items()}
    if len(declared) > 1:
        sizes = " and ".join(f"{name} has {size:,}" for size, name in declared.items())
        raise ValueError(f"the files must have the same words, but {sizes}")
    is_guessed = first_id is None and not any(part.has_word_zero for part in unsized.values())
    first_id = int(is_guessed) if first_id is None else first_id
    num_used = max((part.by_id.shape[1] - first_id for part in unsized.values()), default=0)
    num_words = next(iter(declared), vocab_size or num_used)
    for source, part in unsized.items():
        if is_guessed:
            source.notes.append("The words' ids count from 1, as none is 0; --first-id overrides this.")
        if num_used < num_words:
            source.notes.append(f"The ids reach only word {num_used:,} of the {num_words:,}.")
        with source.named_in_errors():
            sized[source] = _widened(part.counts(first_id), num_words)
    return [sized[source] for source in found]


def read_vocabulary(path: str | os.PathLike[str], *, encoding: str | None = None) -> list[str]:
    r"""Read one word from each line that is not blank, without the spaces or a spreadsheet's quotes around it.

    The file may be gzipped. If it is not Unicode and no `encoding` is given, it is read as Windows-1252 with a warning.

    Args:
        path: The file.
        encoding: The name of the text encoding.

    Returns:
        The words, in the order of the lines.

    Example:
        ```python
        from pathlib import Path
        from hdpvi import io

        Path("vocab.txt").write_text("cat\ndog\n")
        assert io.read_vocabulary("vocab.txt") == ["cat", "dog"]
        ```
    """
    source = Source(path, encoding)
    with source.named_in_errors():
        if source.format in (*CONTAINERS, *FRAMES):
            raise ValueError(f"this is {source.format.value}; save the words as text, one on each line")
        words = [word for line in lines_of(source.utf8()) if (word := line.strip())]
        if not words:
            raise ValueError("the file has no words")
    for note in source.notes:
        warnings.warn(f"{source.name}: {note}", stacklevel=2)
    return [word[1:-1].replace('""', '"') if re.fullmatch(r'"([^"]|"")+"', word) else word for word in words]


def without_strays(words: list[str], vocab_size: int) -> list[str]:
    """A sorted vocabulary without the lines after its end, as in some copies of KOS. Any other is left as it is."""
    kept = words[:vocab_size]
    return kept if len(words) > vocab_size and words[vocab_size] < kept[-1] and kept == sorted(kept) else words


def is_corpus(source: Source, variables: list[str]) -> bool:
    """Whether the file holds documents and not a table. Triples that may be either are refused."""
    if not source.path.is_file():  # A pipe can be read only once, and so only as a table.
        return False
    if source.format is Format.MATRIX_MARKET:
        return "coordinate" in source.first_lines[0].lower()
    if source.format in CONTAINERS:
        return any(hasattr(array, "tocsr") for array in read_arrays(source, variables).values())
    if source.format is not Format.TEXT:
        return source.format is Format.PAIRS
    if triples.names_entries(source) and not triples.has_triples(source):
        raise ValueError(
            "the lines are of document, word and count; number the documents and words, "
            "or pivot them to a column for each word and pass --family multinomial"
        )
    if triples.names_entries(source):
        return True
    if triples.looks_like_entries(source):
        if triples.declares_sizes(source):
            return True
        raise ValueError(
            "the lines may be the document, word and count of a bag of words that has no header; "
            "pass --format corpus if they are, or --format table if they are measurements"
        )
    with suppress(ValueError), stream_text(source.path, source.encoding) as file:  # or a table's reader says why not
        return has_header(file)
    return False


@contextmanager
def _opened(path: Path, encoding: str | None) -> Iterator[TextIO]:
    try:
        with stream_text(path, encoding) as file:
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
