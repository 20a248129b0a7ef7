"""Corpora with a document on each line, as a number and then pairs of id:value: LDA-C and svmlight."""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hdpvi.io._entries import MAX_WORDS
from hdpvi.io._source import Source
from hdpvi.io._text import lines_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array

__all__: list[str] = []

_LINE = re.compile(
    r"(?P<lead>[-+.,\de]*+(?!:))?\s*(qid:\d+\s*)?(?P<pairs>(\d++:[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?(\s+|$))*+)",
    re.IGNORECASE,
)
_MOST_DAMAGED = 0.1  # the share of an LDA-C file's lines that may miscount their pairs before it passes for svmlight


class Unsized(NamedTuple):
    """Documents from a file that declares no vocabulary, so that it is open whether there is a word 0."""

    by_id: "csr_array"  # column j is the word with the id j
    has_word_zero: bool

    def counts(self, first_id: int | None = None) -> "csr_array":
        """With the first word in column 0."""
        if first_id and self.by_id[:, :1].nnz:
            raise ValueError("--first-id is 1, but a word has the id 0")
        first_id = int(not self.has_word_zero) if first_id is None else first_id
        return self.by_id[:, first_id:]


def from_entries(documents: np.ndarray, words: np.ndarray, values: np.ndarray, num_documents: int) -> Unsized:
    """From the row, the word's id and the value of each entry."""
    from scipy.sparse import csr_array

    if not len(words) or words.max() > MAX_WORDS:
        raise ValueError(f"the highest id of a word is {words.max(initial=0):.0f}; the limits are 1 and {MAX_WORDS:,}")
    by_id = csr_array((values, (documents, words.astype(np.int64))), shape=(num_documents, int(words.max()) + 1))
    return Unsized(by_id, bool(words.min() == 0))


def read_pairs(source: Source) -> Unsized:
    """LDA-C if each line begins with its number of pairs, and otherwise svmlight, whose lines begin with a label."""
    entries, lengths, miscounted = [], [], []
    for line, text in enumerate(lines_of(source.utf8()), 1):
        if not (text := text.partition("#")[0].strip()):
            continue
        if not (match := _LINE.fullmatch(text)):
            raise ValueError(f"line {line}: {text[:60]!r} is not a number and then pairs of id:count")
        entries.append(np.array(match["pairs"].replace(":", " ").split(), float).reshape(-1, 2))
        lengths.append(len(entries[-1]))
        if match["lead"] != str(lengths[-1]):
            miscounted.append(f"line {line} declares {match['lead']} words, but has {lengths[-1]}")
    words, values = np.concatenate(entries).T
    found = from_entries(np.repeat(np.arange(len(lengths)), lengths), words, values, len(lengths))
    if not miscounted:
        source.notes.append("Read the file as LDA-C: a document on each line.")
        return found._replace(has_word_zero=True)
    if len(miscounted) <= max(1, _MOST_DAMAGED * len(lengths)) and 2 * len(miscounted) < len(lengths):
        raise ValueError(f"this is an LDA-C file, but {miscounted[0]}; is it cut short?")
    source.notes.append("Read the file as svmlight: a document on each line, after a label that is not used.")
    return found
