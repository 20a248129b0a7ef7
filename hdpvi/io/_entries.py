"""The lines of a bag of words as numbers: the three of its header, then blocks of (document, word, count)."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple, TextIO

import numpy as np

from hdpvi.io._records import HEAD, trim

__all__: list[str] = []

MAX_WORDS = 1_000_000  # a fit holds at least 128 float64 for each: 1 GB
MAX_ENTRIES = 10**12
MAX_COUNT = 10**9
MAX_SURPLUS = 100_000  # of documents over entries: empty ones take no room in the file, but take time to fit

_BLOCK, _MAX_LINE = 2**18, 10_000  # characters
_NUMBER = re.compile(r"[-+]?[0-9]+([.,][0-9]*)?([eE][-+]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_HEADER = "a bag of words begins with its numbers of documents, words and entries, each on a line of its own"


class Header(NamedTuple):
    documents: int
    words: int
    entries: int
    last_line: int


def has_header(file: TextIO) -> bool:
    """Whether the text begins like a bag of words: three lone numbers, and then not a fourth."""
    widths = [len(cells) for _, cells in islice(_below_title(file), 4)]
    return widths[:3] == [1, 1, 1] and widths[3:] != [1]


def read_header(file: TextIO) -> Header:
    """The declared sizes, within the limits. The file is left at the line after them."""
    rows = list(islice(_below_title(file), 3))
    for line, cells in rows:
        if len(cells) != 1:
            raise ValueError(f"line {line} has {len(cells)} cells, but {_HEADER}")
    if len(rows) < 3:
        raise ValueError(f"there is no whole header: {_HEADER}")
    documents, words, entries = (_whole(cells[0], line) for line, cells in rows)
    for (line, cells), name, value, least, most, why in (
        (rows[1], "words", words, 1, MAX_WORDS, ", as a fit holds at least 1 kB for each"),
        (rows[2], "entries", entries, 0, MAX_ENTRIES, ""),
        (rows[0], "documents", documents, 1, entries + MAX_SURPLUS, f", which is {MAX_SURPLUS:,} above the entries"),
    ):
        if not least <= value <= most:
            raise ValueError(f"line {line} declares {cells[0][:30]} {name}; the limits are {least} and {most:,}{why}")
    return Header(documents, words, entries, rows[2][0])


def read_entries(file: TextIO, header: Header) -> Iterator[np.ndarray]:
    """Checked (n, 3) blocks of the lines below the header. Ids count from 1."""
    first, seen, document, end = header.last_line + 1, 0, 1, header.last_line
    while text := file.read(_BLOCK):
        text += _line(file, first + text.count("\n"))
        if len(block := parse_entries(text, first)):
            if problem := _find_problem(block, header, seen, document):
                line, _ = next(islice(_rows(text, first), problem[0], None))
                raise ValueError(f"line {line}: {problem[1]}")
            seen, document, end = seen + len(block), block[-1, 0], first + text.rstrip().count("\n")
            yield block
        first += text.count("\n")
    if seen < header.entries:
        raise ValueError(f"the file is cut short: it ends at line {end}, after {seen:,} of {header.entries:,} entries")


def _find_problem(block: np.ndarray, header: Header, seen: int, document: int) -> tuple[int, str] | None:
    """The first bad entry and its fault, in a block that follows `seen` entries, the last of them in `document`."""
    documents, words, counts = block.T
    places, previous = seen + 1 + np.arange(len(block)), np.append(document, documents[:-1])
    faults = {
        f"there are more entries than the {header.entries:,} that the header declares": places > header.entries,
        f"document {{0}} is not between 1 and {header.documents:,}": (documents < 1) | (documents > header.documents),
        f"word {{1}} is not between 1 and {header.words:,}": (words < 1) | (words > header.words),
        f"the count {{2}} is not between 0 and {MAX_COUNT:,}": (counts < 0) | (counts > MAX_COUNT),
        "document {0} comes after document {3}; sort the entries by document": documents < previous,
        f"document {{0}} is over {MAX_SURPLUS:,} above the number of entries so far": documents > places + MAX_SURPLUS,
    }
    found = [(int(bad.argmax()), message) for message, bad in faults.items() if bad.any()]
    if not found:
        return None
    index, message = min(found, key=lambda fault: fault[0])
    return index, message.format(*block[index], previous[index])


def parse_entries(text: str, first: int) -> np.ndarray:
    """(n, 3) integers: at NumPy's speed if the lines are plain, and otherwise one by one."""
    if text.strip() and re.fullmatch(r"[0-9 \t\n,;]*", text):
        delimiter = next((mark for mark in ";," if mark in text), None)
        with suppress(ValueError):
            if (block := np.loadtxt(text.split("\n"), np.int64, delimiter=delimiter, ndmin=2)).shape[1] == 3:
                return block
    entries = []
    for line, cells in _rows(text, first):
        if len(cells) != 3:
            raise ValueError(f"line {line}: {' '.join(cells)[:60]!r} is not three cells: document, word and count")
        entries.append([_whole(cell, line) for cell in cells])
    return np.array(entries, np.int64)


def _whole(cell: str, line: int) -> int:
    if _MAYBE_THOUSANDS.fullmatch(cell):
        raise ValueError(f"line {line}: {cell!r} may have decimals or thousands; write it as a plain whole number")
    value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else np.nan
    if not value.is_integer():
        raise ValueError(f"line {line}: {cell[:60]!r} is not a whole number")
    if abs(value) > 2**53:
        raise ValueError(f"line {line}: {cell[:60]!r} is beyond the limits of a bag of words")
    return int(value)


def _below_title(file: TextIO) -> Iterator[tuple[int, list[str]]]:
    """The first rows that are not blank, with their lines, from the first that holds nothing but numbers."""
    started = False
    for line in range(1, HEAD):
        cells = cells_of(_line(file, line))
        if cells and (started := started or all(map(_NUMBER.fullmatch, cells))):
            yield line, cells


def _rows(text: str, first: int) -> Iterator[tuple[int, list[str]]]:
    return ((line, cells) for line, cells in enumerate(map(cells_of, text.split("\n")), first) if cells)


def cells_of(line: str) -> list[str]:
    """The line's cells, without quotes or empty ones at its end. Commas separate them only if nothing else does."""
    line = line.replace('"', "").replace("\ufeff", "")
    delimiter = ";" if ";" in line else "," if "," in line and not re.search(r"\d\s+\d", line) else None
    return trim(line.rstrip("\x1a").split(delimiter))


def _line(file: TextIO, number: int) -> str:
    if len(line := file.readline(_MAX_LINE)) == _MAX_LINE:
        raise ValueError(f"line {number} has over {_MAX_LINE:,} characters, which no bag of words has")
    return line
