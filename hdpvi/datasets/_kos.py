"""The KOS blog corpus, from the UCI Machine Learning Repository."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from hdpvi.datasets._download import download
from hdpvi.io import read_bag_of_words, read_vocabulary
from hdpvi.io._internal import without_strays

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_URL = "https://archive.ics.uci.edu/ml/machine-learning-databases/bag-of-words/"
_COUNTS, _VOCABULARY = "docword.kos.txt.gz", "vocab.kos.txt"
_NUM_DOCUMENTS, _NUM_WORDS = 3430, 6906


def kos(path: str | os.PathLike[str] | None = None) -> tuple[csr_array, list[str]]:
    """Load KOS: the word counts of 3,430 blog posts, and the 6,906 words.

    From "Bag of Words" by David Newman, in the UCI Machine Learning Repository.

    Args:
        path: The folder that holds ``docword.kos.txt.gz`` and ``vocab.kos.txt``. By default they are downloaded once,
            into ``$HDPVI_DATA`` or else the user's cache folder.

    Returns:
        The (3430, 6906) counts, as a SciPy CSR array, and the word of each column.

    Raises:
        OSError: If a download fails or a file cannot be opened.
        ValueError: If the files are not KOS.

    Example:
        ```python
        from hdpvi import datasets

        counts, words = datasets.kos(".")  # with no folder, it is downloaded
        assert counts.shape == (3430, len(words))
        ```
    """
    if path is None:
        example = f"kos(folder), for a folder with {_COUNTS} and {_VOCABULARY}"
        counts = download(_URL + _COUNTS, example, check=_read_counts)
        return _read_counts(counts), _read_words(download(_URL + _VOCABULARY, example, check=_read_words))
    if (folder := Path(path).expanduser()).is_file():
        raise NotADirectoryError(f"{path} is a file; pass the folder that holds {_COUNTS} and {_VOCABULARY}")
    return _read_counts(folder / _COUNTS), _read_words(folder / _VOCABULARY)


def _read_counts(file: str | Path) -> csr_array:
    bag = read_bag_of_words(file, chunk_size=_NUM_DOCUMENTS)
    if (shape := (bag.num_documents, bag.vocab_size)) != (_NUM_DOCUMENTS, _NUM_WORDS):
        raise ValueError(f"{file} has counts of shape {shape}, but KOS has {_NUM_DOCUMENTS, _NUM_WORDS}")
    (counts,) = bag
    return counts


def _read_words(file: str | Path) -> list[str]:
    if len(words := without_strays(read_vocabulary(file), _NUM_WORDS)) != _NUM_WORDS:
        raise ValueError(f"{file} has {len(words):,} words, but KOS has {_NUM_WORDS:,}")
    return words
