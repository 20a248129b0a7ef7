"""From lines of text to named columns of cells: the title, the header and the rows."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from hdpvi.io import _roles as roles
from hdpvi.io._cells import is_number, is_numeric, is_word, to_numbers
from hdpvi.io._csv import unguard_written
from hdpvi.io._records import HEAD, Record, collect, split, trim

__all__: list[str] = []

_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


class Grid(NamedTuple):
    """A table whose cells are still text."""

    columns: dict[str, np.ndarray]  # a column without a name is called "column 1", "column 2", ... by its place
    lines: np.ndarray  # the line of each row
    empty_lines: list[int]  # the rows left out because all their cells are empty
    unnamed_index: list[str]  # the columns before the first that the header names
    delimiter: str


def read_grid(text: Iterable[str], delimiter: str | None, decimal: str | None, notes: list[str]) -> Grid:
    """Split the lines into columns, adding to `notes` what was detected or skipped."""
    records, delimiter = split(text, delimiter, decimal, notes)
    top = list(islice(records, HEAD))
    header, first_line = _find_header([(line, trim(row)) for line, row in top if trim(row)], delimiter, notes)
    below = [row for line, row in top if line >= first_line and trim(row)]
    if any(header) and _has_row_names(header, below):
        notes.append(f"The rows from line {first_line} have a cell more than the header: took the first for R's index.")
        header = ["", *header]
    names = [name or f"column {k + 1}" for k, name in enumerate(header)]
    body = chain((record for record in top if record[0] >= first_line), records)
    cells, lines, empty_lines = collect(body, len(names))
    if cells[0][-1].lower().rstrip(":") in _SUMMARIES and np.count_nonzero(cells[0] == cells[0][-1]) == 1 < len(cells):
        raise ValueError(f"line {lines[-1]}: {cells[0][-1]!r} begins a summary, not a step; delete the line")
    if len(names) == 1 and len(blank := np.setdiff1d(lines[:-1] + 1, [*lines, *empty_lines])):
        notes.append(f"Skipped line {blank[0]} and any others that are blank; write NA for a missing value.")
    cells = unguard_written(header, cells)
    columns = {name: cells[k] for k, name in enumerate(names) if header[k] or np.any(cells[k] != "")}
    unnamed = next((k for k, name in enumerate(header) if name), 0)
    return Grid(columns, lines, empty_lines, names[:unnamed], delimiter)


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """Whether the rows are numbered from 1 in a column that the header lacks, as by R's write.table."""
    numbered = [row[0].strip() for row in rows] == [str(n + 1) for n in range(len(rows))]
    return numbered and len(rows) > 1 and all(len(trim(row)) == len(header) + 1 for row in rows)


def _find_header(top: list[Record], delimiter: str, notes: list[str]) -> tuple[list[str], int]:
    """The column names, empty if there are none, and the line from which the rows are data."""
    if not top:
        raise ValueError("the file is empty")
    typical = [row for _, row in top[len(top) // 2 :]]
    widths = Counter(map(len, typical))
    width = max(widths, key=lambda width: (widths[width], width))
    numeric = [k for k in range(width) if is_numeric(row[k] for row in typical if k < len(row))]

    start = next((n for n in range(len(top) - 1) if not _is_title(top[n], top[n + 1], width, numeric)), len(top) - 1)
    (line, first), rest = top[start], [row for _, row in top[start + 1 :]]
    if start:
        notes.append(f"Skipped the text above line {line} as a title: {top[0][1][0][:40]!r}.")
    if first[0].startswith("# "):  # numpy.savetxt's header
        first = [first[0][2:], *first[1:]]
    elif first[0] == "#" and delimiter == " ":
        first = first[1:]

    if not _is_header(first, rest, numeric):
        texts = [",".join(row) for row in (first, *rest)]
        if delimiter == "," and width == 2 and all(re.fullmatch(r"-?\d+(,\d+)?", text) for text in texts):
            doubt = f"line {line}: {texts[0]!r} may be one number or two; pass --decimal , for one"
            if start or any(re.search(r"^-0,|,0\d", text) for text in texts):  # which no whole numbers look like
                raise ValueError(f"{doubt}, or give both columns a name")
            notes.append(f"Read two columns, but see {doubt}.")
        notes.append("There is no header, so the columns are called 'column 1', 'column 2' and so on.")
        return [""] * max(width, len(first)), line
    if any(map(is_number, first)):
        notes.append(f"Took line {line} as the header, although it holds numbers.")
    if repeated := [name for name, count in Counter(first).items() if name and count > 1]:
        raise ValueError(f"line {line}: the header has more than one column named {repeated[0]!r}; rename one")
    if len(numeric) > 1 and len(rest) > 1 and (_is_wordy(rest[0], numeric) or set(rest[0]) == {"", "-"}):
        line = top[start + 1][0]
        notes.append(f"Skipped line {line} as a row of units: {', '.join(filter(None, rest[0]))[:40]!r}.")
    return first, line + 1


def _is_wordy(row: list[str], numeric: list[int]) -> bool:
    """Whether the row has no numbers, and words where the rows of data have numbers."""
    return any(is_word(row[k]) for k in numeric if k < len(row)) and not any(map(is_number, row))


def _names_a_role(row: list[str]) -> bool:
    return any(roles.names_time(cell) or roles.names_sequences(cell) for cell in row)


def _is_title(record: Record, following: Record, width: int, numeric: list[int]) -> bool:
    """Whether a row with nothing but titles above it is one too."""
    (line, row), (next_line, below) = record, following
    if not any(map(is_word, row)):
        return False
    if len(below) >= width and _is_wordy(below, numeric):  # either the header or a row of units follows
        if len(row) != len(below) or width == 1 or row[0].startswith("#") or next_line > line + 1:
            return True
        if not all(below) or len(set(below)) < len(below):
            return False
        return sum(map(is_number, row)) == 1 or (_names_a_role(below) and not _names_a_role(row))
    return len(row) < width and (len(row) == 1 or len(below) < width or not any(map(is_number, below)))


def _is_header(first: list[str], rest: list[list[str]], numeric: list[int]) -> bool:
    """Whether the table's first row names its columns."""
    if not numeric:
        return not any(row[-1] == first[-1] for row in rest)
    if not first[0] and [row[0] for row in rest[:2]] == ["0", "1"]:  # above pandas' index
        return True
    if first == ["", "0"] and all(row[0] for row in rest):  # above a pandas series with any other index
        return True
    numbers = [cell for cell in first if is_number(cell)]
    if len(numbers) > 1 and numbers == [str(k) for k in range(len(numbers))]:  # pandas' default names, or counts
        return not all(row[-1].lstrip("-").isdigit() for row in rest) or is_word(first[numeric[0]])
    values = to_numbers(np.array(numbers, str), ".")
    scale = len(numbers) > 2 and bool(np.all(values[1:] > values[:-1]))  # as in a spectrum
    if not scale and not all(map(str.isdigit, numbers)):  # measurements, so any word among them is a stray one
        return False
    return any(is_word(first[k]) for k in numeric if k < len(first))
