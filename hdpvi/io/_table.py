"""Sequences from a CSV table."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hdpvi.io._cells import MISSING
from hdpvi.io._columns import Columns
from hdpvi.io._grid import read_grid
from hdpvi.io._text import open_text

__all__ = ["Table", "read_table"]


@dataclass(frozen=True, eq=False)
class Table:
    """The sequences in a file, in order of first appearance, and where they came from.

    Attributes:
        sequences: One (T, D) float64 array for each sequence, with NaN for missing cells.
        columns: The names of the D columns.
        sequence_column: The column that tells sequences apart, or None if the file is one sequence. Where several
            columns do so together, their names and their ids are joined with "/".
        sequence_ids: Each sequence's id as the file gives it; ``["0"]`` if there is no sequence column.
        rows: For each sequence, the place of each step among the file's data rows, from 0.
        lines: For each sequence, the line of each step in the file, from 1.
        truth: For each sequence, the text of the truth column ("" where unlabelled); None if none was named.
        symbols: The categories that the codes 0, 1, ... stand for; None if the columns were read as numbers.
        carried: The cells, in the file's order, of the time, index and further id columns that were left out.
        notes: A sentence for the user on each choice made for them.
    """

    sequences: list[np.ndarray] = field(repr=False)
    columns: list[str]
    sequence_column: str | None
    sequence_ids: list[str]
    rows: list[np.ndarray] = field(repr=False)
    lines: list[np.ndarray] = field(repr=False)
    truth: list[np.ndarray] | None = field(repr=False)
    symbols: list[str] | None
    carried: dict[str, np.ndarray] = field(repr=False)
    notes: list[str]


def read_table(
    path: str | os.PathLike[str],
    *,
    sequence: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    ignore: str | Sequence[str] = (),
    truth: str | None = None,
    symbols: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a table with one row for each step. Whatever is not given is detected, and explained in `Table.notes`.

    Args:
        path: A delimited text file, which may be gzipped.
        sequence: The column whose value says which sequence a row belongs to, or several that do so together.
            ``()`` is for rows that stand alone: they are not split, and columns of text are carried like ids.
        columns: The columns to fit; by default all numeric ones but times, indices, ids and labels.
        ignore: Columns to use for nothing.
        truth: A column of true labels.
        symbols: Whether to read a single column as categories, coded from 0 in sorted order.
        encoding: The name of the text encoding.
        delimiter: The character between cells, or "tab" or "space".
        decimal: The decimal mark, "." or ",".

    Raises:
        ValueError: If the file is malformed or ambiguous. The message gives the line, the cause and the option of
            the command that settles it.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {decimal!r}")
    options = {"--sequence": sequence, "--columns": columns, "--ignore": ignore, "--truth": truth}
    named = {option: [value] if isinstance(value, str) else list(value or ()) for option, value in options.items()}
    notes: list[str] = []
    try:
        with open_text(Path(path).expanduser(), encoding, notes) as text:
            grid = read_grid(text, delimiter, decimal, set().union(*named.values()), notes)
        return _assemble(Columns(grid, named, decimal, notes), symbols, ordered=sequence is None or len(sequence) > 0)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _assemble(columns: Columns, as_symbols: bool, ordered: bool) -> Table:
    grid, notes = columns.grid, columns.notes
    keys = (columns.named["--sequence"] or columns.detect_sequence()) if ordered else []
    rows = columns.split(keys)
    ids = ["/".join(grid.columns[key][part[0]] for key in keys) or "0" for part in rows]
    free = [name for name in columns.free if name not in keys]
    fitted, carried = columns.choose(free, rows, as_symbols, ordered)
    values, symbols = columns.symbols(fitted) if as_symbols else (columns.numbers(fitted), None)

    lines = grid.lines
    gaps = [line for line in grid.empty_lines if lines[0] < line < lines[-1]]
    if gaps and len(fitted) == len(grid.columns):  # no id or time would be left to mark a step with no observation
        notes.append(f"Rows whose cells are all empty are steps with no observation, first on line {gaps[0]}.")
        places = np.searchsorted(lines, gaps)
        values, lines = np.insert(values, places, np.nan, axis=0), np.insert(lines, places, gaps)
        rows = [np.arange(len(lines))]
    if len(fitted) == len(grid.columns) and (ends := np.setdiff1d(grid.empty_lines, gaps)).size:
        notes.append(f"Skipped line {ends[0]}, whose cells are all empty; write NA to keep it as a row.")

    truth = None
    for name in columns.named["--truth"]:
        labels = np.array(["" if cell in MISSING or cell == "-1" else cell for cell in grid.columns[name]])
        truth = [labels[part] for part in rows]
    return Table(
        sequences=[values[part] for part in rows],
        columns=fitted,
        sequence_column="/".join(keys) or None,
        sequence_ids=ids,
        rows=rows,
        lines=[lines[part] for part in rows],
        truth=truth,
        symbols=symbols,
        carried={name: grid.columns[name] for name in carried},
        notes=notes,
    )
