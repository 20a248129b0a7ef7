"""Lines of "document word count" that lack the UCI header, or have it on one line."""

import re
from itertools import dropwhile

import numpy as np

from hdpvi.io._entries import MAX_SURPLUS, cells_of, parse_entries
from hdpvi.io._formats.corpora import Unsized, from_entries
from hdpvi.io._source import Source

__all__: list[str] = []

_ENOUGH = 5  # rows from which a pattern is no accident
_NAMES = re.compile(r"\W*doc\w*\W+(word|term|token|feature)\w*\W+(n|count|freq\w*|value)\W*", re.IGNORECASE)


def _first_entries(source: Source) -> np.ndarray:
    """The (n, 3) numbers below any title, if the first lines hold nothing else."""
    rows = dropwhile(lambda row: not all(map(str.isdecimal, row)), filter(None, map(cells_of, source.first_lines)))
    entries = []
    for row in rows:
        if len(row) != 3 or not all(map(str.isdecimal, row)):
            return np.zeros((0, 3))
        entries.append(row)
    return np.array(entries, float).reshape(-1, 3)


def has_triples(source: Source) -> bool:
    """Whether the text begins with several lines of three whole numbers."""
    return len(_first_entries(source)) > 1


def names_entries(source: Source) -> bool:
    """Whether the first line has names such as "document", "word" and "count"."""
    return any(map(_NAMES.fullmatch, source.first_lines[:1]))


def looks_like_entries(source: Source) -> bool:
    """Whether no word comes twice in a document, although the file is sorted by one or chance would have it so."""
    entries = _first_entries(source)
    has_names = len(entries) < len(source.first_lines) and len(cells_of(source.first_lines[0])) == 3
    entries = entries[1:]  # after what may be the sizes
    if has_names or len(entries) < _ENOUGH or len(np.unique(entries[:, :2], axis=0)) < len(entries):
        return False
    if not entries[:, 2].all():
        return False
    next_document, next_word = np.diff(entries[:, :2], axis=0).T
    if np.all(next_document >= 0) and 2 * np.count_nonzero(next_document) < len(entries):
        return bool(len(np.unique(entries[:, 1])) < len(entries) or np.all(next_word[next_document == 0] > 0))
    chances = [np.sum(n * (n - 1)) / len(entries) ** 2 for n in (np.unique_counts(ids).counts for ids in entries.T[:2])]
    return bool(len(entries) ** 2 / 2 * chances[0] * chances[1] > _ENOUGH)  # the repeats to be expected


def read_triples(source: Source) -> tuple[Unsized, int | None]:
    """The documents, and the number of words if the first line declares the sizes."""
    text = source.utf8().decode()
    first = re.search(r'^[ \t"]*\d+(["\s,;]+\d+){2}["\s,;]*?$', text, re.MULTILINE)
    start = first.start() if first else 0
    line = text.count("\n", 0, start) + 1
    entries = parse_entries(text[start:], line)
    sizes, rest = entries[0], entries[1:]
    is_sized = bool(np.all(sizes[:2] >= rest[:, :2].max(axis=0)) and sizes[2] >= len(rest))
    if sizes[2] > len(rest) and is_sized:
        raise ValueError(f"the file is cut short: line {line} declares {sizes[2]:,} entries, but {len(rest):,} follow")
    if not is_sized and len(rest) > _ENOUGH and (sizes[2] == len(rest) or _is_out_of_order(entries)):
        raise ValueError(f"line {line} may give the sizes, but they do not fit the entries below; mend or delete it")
    documents, words, counts = (rest if is_sized else entries).T
    first_document = min(1, documents.min())
    num_documents = sizes[0] if is_sized else documents.max() + 1 - first_document
    if entries.min() < 0 or num_documents > len(documents) + MAX_SURPLUS:
        raise ValueError(f"the ids must count from 0 or 1, with at most {MAX_SURPLUS:,} more documents than entries")
    if is_sized:
        source.notes.append(f"Took line {line} for the numbers of documents, words and entries.")
    found = from_entries(documents - first_document, words, counts, int(num_documents))
    return found, int(sizes[1]) if is_sized else None


def _is_out_of_order(entries: np.ndarray) -> bool:
    """Whether the first line alone is out of the documents' order."""
    return bool(entries[0, 0] > entries[1, 0] and np.all(np.diff(entries[1:, 0]) >= 0))


def declares_sizes(source: Source) -> bool:
    """Whether the first of the triples is like the numbers of documents, words and entries."""
    entries = _first_entries(source)
    return len(entries) > 1 and bool(np.all(entries[0] >= [*entries[1:, :2].max(axis=0), len(entries) - 1]))
