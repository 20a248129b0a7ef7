"""From lines of text to named columns of cells: the title, the header and the rows."""

import io
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, dropwhile, islice
from typing import NamedTuple

import numpy as np

from hdpvi.io._cells import FLAGS, are_flags, cell_at, has_values, is_empty, is_word
from hdpvi.io._csv import unguard_written
from hdpvi.io._formats.trackers import Layout
from hdpvi.io._header import check_unique, find_header, has_row_names, is_comment
from hdpvi.io._records import HEAD, Record, collect, split, trim
from hdpvi.io._regular import split_regular
from hdpvi.io._source import listed
from hdpvi.io._text import lines_of

__all__: list[str] = []

_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average", "summe", "gesamt", "mittelwert", "moyenne")


class Grid(NamedTuple):
    """A table whose columns have no roles yet."""

    columns: dict[str, np.ndarray]  # a column without a name is called "column 1", "column 2", ... by its place
    lines: np.ndarray  # the line of each row
    empty_lines: list[int]  # the rows left out because all their cells are empty
    unnamed_index: list[str]  # the columns before the first that the header names
    delimiter: str  # empty if the file is not delimited text; its rows are then counted in place of lines
    keys: list[str] | None = None  # the columns that tell sequences apart, if the format settles that
    times: list[str] | None = None  # likewise those of times and frames; no other is then taken for one
    confidences: tuple[str, ...] = ()  # those that the format declares to be a tracker's errors

    @property
    def unit(self) -> str:
        """What `lines` counts."""
        return "line" if self.delimiter else "row"

    def place(self, row: int | np.integer) -> str:
        """Where the row is, for a message."""
        return f"{self.unit} {self.lines[row]}"


def read_grid(
    content: bytes, delimiter: str | None, decimal: str | None, wanted: Collection[str], notes: list[str]
) -> Grid:
    """Split the lines into columns, adding to `notes` what was detected or skipped."""
    records, delimiter = split(lines_of(content), delimiter, decimal, notes)
    top = list(islice(records, HEAD))
    filled = [(line, trim(row)) for line, row in top if trim(row)]
    header, first_line = find_header(_flags_as_numbers(filled), delimiter, wanted, notes)
    below = [row for line, row in top if line >= first_line and trim(row) and not is_comment(row)]
    written = next((row for _, row in top if trim(row) == header), header)  # with any empty cells at its end
    if any(header) and len(written) == len(header) and has_row_names(header, below, delimiter):
        notes.append(f"The rows from line {first_line} have a cell more than the header: took the first for an index.")
        header = ["", *header]
    grid = _read_body(content, chain(top, records), header, first_line, delimiter, notes)
    first = next(iter(grid.columns.values()))
    is_summary = cell_at(first, -1).lower().rstrip(":") in _SUMMARIES
    if is_summary and np.count_nonzero(first == first[-1]) == 1 < len(header):
        raise ValueError(f"{grid.place(-1)}: {cell_at(first, -1)!r} begins a summary, not a step; delete the line")
    after_jumps = grid.lines[:-1][np.diff(grid.lines) > 1] + 1
    if len(header) == 1 and len(blank := np.setdiff1d(after_jumps, grid.empty_lines)):
        notes.append(f"Skipped line {blank[0]} and any others that are blank; write NA for a missing value.")
    return grid


def read_tracked(layout: Layout, wanted: Collection[str], notes: list[str]) -> Grid:
    """A tracker's one recording. Its lines may stop at the last marker that was seen."""
    check_unique(layout.names, layout.first_line - 1)
    records, _ = split(lines_of(layout.content), layout.delimiter, None, notes)
    padded = ((line, row + [""] * (len(layout.names) - len(row)) * (len(row) > 1)) for line, row in records)
    grid = _read_body(layout.content, padded, layout.names, layout.first_line, layout.delimiter, notes)
    if len(grid.lines) < layout.num_frames:
        raise ValueError(
            f"the file is cut short: it has {len(grid.lines):,} of {layout.num_frames:,} frames; "
            "if that is meant, correct NumFrames in its header"
        )
    if unseen := [name for name, cells in grid.columns.items() if name not in wanted and not has_values(cells)]:
        notes.append(f"Left out {listed(unseen)}: no frame has a value.")
    seen = {name: cells for name, cells in grid.columns.items() if name not in unseen}
    return grid._replace(columns=seen, keys=[], times=layout.names[: layout.num_times], confidences=layout.confidences)


def _flags_as_numbers(top: list[Record]) -> list[Record]:
    """With fractions in the columns of True and False, so that the header is found as above any measurements."""
    typical = [row for _, row in top[len(top) // 2 :]]
    places = {k for row in typical for k, cell in enumerate(row) if cell in FLAGS}
    places = {k for k in places if are_flags(row[k] for row in typical if k < len(row))}

    def converted(row: list[str]) -> list[str]:
        has_names = any(is_word(row[k]) and row[k] not in FLAGS for k in places if k < len(row))  # "true" may be one
        return row if has_names else ["0.5" if k in places and cell in FLAGS else cell for k, cell in enumerate(row)]

    return [(line, converted(row)) for line, row in top]


def _read_body(
    content: bytes, records: Iterator[Record], header: list[str], first_line: int, delimiter: str, notes: list[str]
) -> Grid:
    """The rows from `first_line` on: all at once if they are regular, and otherwise from `records`."""
    body = dropwhile(lambda record: record[0] < first_line, records)
    first = list(islice(body, 1))
    found = _collect_regular(content, first[0][0], delimiter, len(header)) if first else None
    cells, lines, empty_lines = found or collect(
        _without_comments(chain(first, body), len(header), delimiter, notes), len(header)
    )
    cells = unguard_written(header, cells)
    names = [name or f"column {k + 1}" for k, name in enumerate(header)]
    columns = {name: cells[k] for k, name in enumerate(names) if header[k] or not is_empty(cells[k]).all()}
    unnamed = next((k for k, name in enumerate(header) if name), 0)
    return Grid(columns, lines, empty_lines, names[:unnamed], delimiter)


def _collect_regular(
    content: bytes, first_line: int, delimiter: str, width: int
) -> tuple[list[np.ndarray], np.ndarray, list[int]] | None:
    """What `collect` would give, if the lines are regular."""
    start = sum(map(len, islice(io.BytesIO(content), first_line - 1)))
    if (columns := split_regular(content, start, delimiter, width)) is None:
        return None
    lines = first_line + np.arange(len(columns[0]))
    empty = np.flatnonzero(is_empty(columns[0]))
    for cells in columns[1:]:
        empty = empty[is_empty(cells[empty])]
    if not len(empty):
        return columns, lines, []
    if len(empty) == len(lines):
        return None
    return [np.delete(cells, empty) for cells in columns], np.delete(lines, empty), lines[empty].tolist()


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
