"""From lines of text to rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import TypeAlias

import numpy as np

from hdpvi.io._cells import FLAGS, TEXT, is_numeric

__all__: list[str] = []

Record: TypeAlias = tuple[int, list[str]]  # the line on which a row starts, and its cells

HEAD = 300  # lines from which the layout is judged
_MIN_PREAMBLE = 5  # lines above the part that decides the delimiter, if the whole does not
_CHUNK = 2000  # rows held as Python strings at a time
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SPACED_NUMBERS = re.compile(r"{0}( +{0})+".format(r'([-+]?\d+(,\d+)?(e[-+]?\d+)?|NA|NaN|"[^",]*")'), re.IGNORECASE)


def split(
    text: Iterable[str], delimiter: str | None, decimal: str | None, notes: list[str], *, one_column: bool = True
) -> tuple[Iterator[Record], str]:
    """The rows, and the delimiter as given or detected. Unless there may be `one_column`, spaces split words too."""
    text = iter(text)
    head = list(islice(text, HEAD))
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\n', head[0])):  # Excel's convention
        delimiter, head[0] = delimiter or declared[1], "\n"
    if delimiter is None:
        delimiter = _detect_delimiter(head, decimal) or ("\0" if one_column else " ")
        if delimiter not in (",", "\0"):
            notes.append(f"Cells are separated by {_DELIMITERS[delimiter]}; --delimiter overrides this.")
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}")
    return _records(chain(head, text), delimiter), delimiter


def _records(text: Iterable[str], delimiter: str) -> Iterator[Record]:
    """The rows, without blank lines."""
    if delimiter == " ":
        text = (line.strip() + "\n" for line in text)
    reader = csv.reader(chain(text, ["\n"]), delimiter=delimiter, skipinitialspace=True)
    start = line = 1
    try:
        for row in reader:
            if row:
                yield line, row
            start, line = line, reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} cannot be split into cells ({error}); is a quote left open?") from None
    if row:  # it swallowed the blank line added at the end
        raise ValueError(f"line {start} has a quote that is never closed")


def trim(row: list[str]) -> list[str]:
    """The row without white space around its cells or empty cells at its end."""
    row = [cell.strip() for cell in row]
    while row and not row[-1]:
        row.pop()
    return row


def _detect_delimiter(head: list[str], decimal: str | None) -> str | None:
    """The delimiter that splits the most lines into equally many cells, if any does."""

    def score(delimiter: str) -> int:
        rows: list[list[str]] = []
        with suppress(ValueError):  # the head may end inside quotes
            rows.extend(row for _, row in _records(head, delimiter))
        cells = (str(FLAGS.get(cell, cell)) for cell in chain.from_iterable(rows))
        if delimiter == " " and not is_numeric(cells) and '" "' not in "".join(head):
            return 0
        for part in rows, rows[max(len(rows) // 2, _MIN_PREAMBLE) :]:
            widths = Counter(len(row) for row in part if len(row) > 1)
            if 2 * widths.total() > len(part):
                return max(widths.values())
        return 0

    commas_split = (decimal != "," or any('"' in line for line in head)) and not _has_spaced_numbers(head)
    best = max("\t;|," if commas_split else "\t;|", key=score)
    return best if score(best) else " " if score(" ") else None


def _has_spaced_numbers(head: list[str]) -> bool:
    """Whether most lines are like "1,5 2,25", where spaces separate the numbers and not their thousands."""
    lines = [line.strip() for line in head if line.strip()]
    spaced = [line for line in lines if _SPACED_NUMBERS.fullmatch(line)]
    return 2 * len(spaced) > len(lines) and any(re.search(r" (?!\d{3}\b)", line) for line in spaced)


def collect(records: Iterator[Record], width: int) -> tuple[list[np.ndarray], np.ndarray, list[int]]:
    """The trimmed cells by column, the line of each row, and the lines whose cells are all empty."""
    blocks, lines, empty_lines = [], [], []
    while chunk := list(islice(records, _CHUNK)):
        rows = [row if len(row) == width else _fit(row, width, line) for line, row in chunk]
        block = np.strings.strip(np.array(rows, dtype=TEXT))
        filled = np.any(block != "", axis=1)
        blocks.append(block if filled.all() else block[filled])
        lines.append(np.array([line for line, _ in chunk])[filled])
        empty_lines += [chunk[n][0] for n in np.flatnonzero(~filled) if len(chunk[n][1]) >= width]
    if not sum(map(len, lines)):
        raise ValueError("there are no rows of data below the header")
    return [np.concatenate([block[:, k] for block in blocks]) for k in range(width)], np.concatenate(lines), empty_lines


def _fit(row: list[str], width: int, line: int) -> list[str]:
    """The row at the table's width, if only empty cells make the difference."""
    filled = len(trim(row))
    if filled > width or (filled and len(row) < width):
        raise ValueError(
            f"line {line} has {len(row)} cell{'s' * (len(row) > 1)} where the table has {width}: "
            f"{', '.join(row)[:60]!r}; mend the line, or pass --delimiter if the cells were split wrongly"
        )
    return row[:width] if filled else [""] * width
