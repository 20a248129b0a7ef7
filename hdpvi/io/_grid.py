"""From lines of text to named columns of cells: the delimiter, the header and the rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple, TypeAlias

import numpy as np

from hdpvi.io._cells import is_number, is_numeric, is_word, to_numbers

__all__: list[str] = []

Record: TypeAlias = tuple[int, list[str]]  # the line on which a row starts, and its cells

_HEAD = 300  # lines from which the layout is judged
_CHUNK = 2000  # rows held as Python strings at a time
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


class Grid(NamedTuple):
    """A table whose cells are still text."""

    columns: dict[str, np.ndarray]  # a column without a name is called "column 1", "column 2", ... by its place
    lines: np.ndarray  # the line of each row
    empty_lines: list[int]  # the rows left out because all their cells are empty
    unnamed_index: str | None  # the first column, if the header names every column but that one


def read_grid(text: Iterable[str], delimiter: str | None, decimal: str | None, notes: list[str]) -> Grid:
    """Split the lines into columns, adding to `notes` what was detected or skipped."""
    text = iter(text)
    head = list(islice(text, _HEAD))
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\n', head[0])):  # Excel's convention
        delimiter, head[0] = delimiter or declared[1], "\n"
    if delimiter is None:
        delimiter = _detect_delimiter(head, decimal)
        if delimiter not in (",", "\0"):
            notes.append(f"Cells are separated by {_DELIMITERS[delimiter]}; --delimiter overrides this.")
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}")

    records = _records(chain(head, text), delimiter)
    top = list(islice(records, _HEAD))
    header, first_line = _find_header([(line, _trim(row)) for line, row in top if _trim(row)], delimiter, notes)
    names = [name or f"column {k + 1}" for k, name in enumerate(header)]
    body = chain((record for record in top if record[0] >= first_line), records)
    cells, lines, empty_lines = _collect(body, len(names))
    if cells[0][-1].lower().rstrip(":") in _SUMMARIES and np.count_nonzero(cells[0] == cells[0][-1]) == 1 < len(cells):
        raise ValueError(f"line {lines[-1]}: {cells[0][-1]!r} begins a summary, not a step; delete the line")
    columns = {name: cells[k] for k, name in enumerate(names) if header[k] or np.any(cells[k] != "")}
    return Grid(columns, lines, empty_lines, names[0] if not header[0] and any(header) else None)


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


def _trim(row: list[str]) -> list[str]:
    """The row without white space around its cells or empty cells at its end."""
    row = [cell.strip() for cell in row]
    while row and not row[-1]:
        row.pop()
    return row


def _detect_delimiter(head: list[str], decimal: str | None) -> str:
    """The delimiter that splits the most lines into equally many cells; NUL if there is only one column."""

    def score(delimiter: str) -> int:
        rows: list[list[str]] = []
        with suppress(ValueError):  # the head may end inside quotes
            rows.extend(row for _, row in _records(head, delimiter))
        if delimiter == " " and not is_numeric(chain.from_iterable(rows)):
            return 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(widths.values()) if 2 * widths.total() > len(rows) else 0

    commas_split = decimal != "," or any('"' in line for line in head)
    best = max("\t;|," if commas_split else "\t;|", key=score)
    return best if score(best) else " " if score(" ") else "\0"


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
        if start and delimiter == "," and width == 2 and all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(r)) for r in rest):
            raise ValueError(
                f"line {line}: {','.join(first)!r} may be one number or two; pass --decimal , for one, "
                "or give both columns a name"
            )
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


def _is_title(record: Record, following: Record, width: int, numeric: list[int]) -> bool:
    """Whether a row with nothing but titles above it is one too."""
    (line, row), (next_line, below) = record, following
    if not any(map(is_word, row)):
        return False
    if len(below) >= width and _is_wordy(below, numeric):  # either the header or a row of units follows
        return len(row) != len(below) or width == 1 or row[0].startswith("#") or next_line > line + 1
    return len(row) < width and (len(row) == 1 or len(below) < width or not any(map(is_number, below)))


def _is_header(first: list[str], rest: list[list[str]], numeric: list[int]) -> bool:
    """Whether the table's first row names its columns."""
    if not numeric:
        return not any(row[-1] == first[-1] for row in rest)
    if not first[0] and [row[0] for row in rest[:2]] == ["0", "1"]:  # above pandas' index
        return True
    numbers = [cell for cell in first if is_number(cell)]
    if len(numbers) > 1 and numbers == [str(k) for k in range(len(numbers))]:  # pandas' default names, or counts
        return not all(row[-1].lstrip("-").isdigit() for row in rest) or is_word(first[numeric[0]])
    values = to_numbers(np.array(numbers, str), ".")
    scale = len(numbers) > 2 and bool(np.all(values[1:] > values[:-1]))  # as in a spectrum
    if not scale and not all(map(str.isdigit, numbers)):  # measurements, so any word among them is a stray one
        return False
    return any(is_word(first[k]) for k in numeric if k < len(first))


def _collect(records: Iterator[Record], width: int) -> tuple[list[np.ndarray], np.ndarray, list[int]]:
    """The trimmed cells by column, the line of each row, and the lines whose cells are all empty."""
    blocks, lines, empty_lines = [], [], []
    while chunk := list(islice(records, _CHUNK)):
        rows = [row if len(row) == width else _fit(row, width, line) for line, row in chunk]
        block = np.strings.strip(np.array(rows, dtype=np.dtypes.StringDType()))
        filled = np.any(block != "", axis=1)
        blocks.append(block if filled.all() else block[filled])
        lines.append(np.array([line for line, _ in chunk])[filled])
        empty_lines += [chunk[n][0] for n in np.flatnonzero(~filled) if len(chunk[n][1]) >= width]
    if not sum(map(len, lines)):
        raise ValueError("there are no rows of data below the header")
    return [np.concatenate([block[:, k] for block in blocks]) for k in range(width)], np.concatenate(lines), empty_lines


def _fit(row: list[str], width: int, line: int) -> list[str]:
    """The row at the table's width, if only empty cells make the difference."""
    filled = len(_trim(row))
    if filled > width or (filled and len(row) < width):
        raise ValueError(
            f"line {line} has {len(row)} cell{'s' * (len(row) > 1)} where the table has {width}: "
            f"{', '.join(row)[:60]!r}; mend the line, or pass --delimiter if the cells were split wrongly"
        )
    return row[:width] if filled else [""] * width
