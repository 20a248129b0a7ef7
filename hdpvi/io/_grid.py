"""From lines of text to named columns of cells: the title, the header and the rows."""

from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from hdpvi.io._csv import unguard_written
from hdpvi.io._header import find_header, has_row_names, is_comment
from hdpvi.io._records import HEAD, Record, collect, split, trim

__all__: list[str] = []

_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average", "summe", "gesamt", "mittelwert", "moyenne")


class Grid(NamedTuple):
    """A table whose cells are still text."""

    columns: dict[str, np.ndarray]  # a column without a name is called "column 1", "column 2", ... by its place
    lines: np.ndarray  # the line of each row
    empty_lines: list[int]  # the rows left out because all their cells are empty
    unnamed_index: list[str]  # the columns before the first that the header names
    delimiter: str


def read_grid(
    text: Iterable[str], delimiter: str | None, decimal: str | None, wanted: Collection[str], notes: list[str]
) -> Grid:
    """Split the lines into columns, adding to `notes` what was detected or skipped."""
    records, delimiter = split(text, delimiter, decimal, notes)
    top = list(islice(records, HEAD))
    header, first_line = find_header([(line, trim(row)) for line, row in top if trim(row)], delimiter, wanted, notes)
    below = [row for line, row in top if line >= first_line and trim(row) and not is_comment(row)]
    written = next((row for _, row in top if trim(row) == header), header)  # with any empty cells at its end
    if any(header) and len(written) == len(header) and has_row_names(header, below, delimiter):
        notes.append(f"The rows from line {first_line} have a cell more than the header: took the first for an index.")
        header = ["", *header]
    names = [name or f"column {k + 1}" for k, name in enumerate(header)]
    body = chain((record for record in top if record[0] >= first_line), records)
    cells, lines, empty_lines = collect(_without_comments(body, len(names), delimiter, notes), len(names))
    if cells[0][-1].lower().rstrip(":") in _SUMMARIES and np.count_nonzero(cells[0] == cells[0][-1]) == 1 < len(cells):
        raise ValueError(f"line {lines[-1]}: {cells[0][-1]!r} begins a summary, not a step; delete the line")
    if len(names) == 1 and len(blank := np.setdiff1d(lines[:-1] + 1, [*lines, *empty_lines])):
        notes.append(f"Skipped line {blank[0]} and any others that are blank; write NA for a missing value.")
    cells = unguard_written(header, cells)
    columns = {name: cells[k] for k, name in enumerate(names) if header[k] or np.any(cells[k] != "")}
    unnamed = next((k for k, name in enumerate(header) if name), 0)
    return Grid(columns, lines, empty_lines, names[:unnamed], delimiter)


def _without_comments(records: Iterable[Record], width: int, delimiter: str, notes: list[str]) -> Iterator[Record]:
    """The rows but those that begin like a comment and cannot be data."""
    skipped = []
    for line, row in records:
        if is_comment(row) and (len(row) != width or delimiter == " "):
            skipped.append(line)
        else:
            yield line, row
    if skipped:
        notes.append(f"Skipped line {skipped[0]} and any others like it as comments.")
