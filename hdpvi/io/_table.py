"""Sequences from tables, in one file or several."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hdpvi.io import _roles as roles
from hdpvi.io._cells import MISSING, TEXT, as_text, cell_at
from hdpvi.io._columns import Columns, in_order
from hdpvi.io._formats.arrays import read_arrays
from hdpvi.io._formats.corpora import read_pairs
from hdpvi.io._formats.tables import grid_of
from hdpvi.io._formats.trackers import find_layout
from hdpvi.io._grid import Grid, read_grid, read_tracked
from hdpvi.io._source import GRAPHS, Format, Paths, Source, listed, names_in, notes_of, sources_of

__all__ = ["Table", "read_table"]


@dataclass(frozen=True, eq=False)
class Table:
    """The sequences in one file or several, in order of first appearance, and where they came from.

    Attributes:
        sequences: One (T, D) float64 array for each sequence, with NaN for missing cells.
        columns: The names of the D columns.
        sequence_column: The column that tells sequences apart, or None if the file is one sequence. Where several
            columns do so together, their names and their ids are joined with "/".
        sequence_ids: Each sequence's id as the file gives it; ``["0"]`` if there is no sequence column, or the
            files' names if there are several.
        rows: For each sequence, the place of each step among the data rows of all the files, from 0.
        lines: For each sequence, the line of each step in its file, from 1; or its row, if the file has no lines.
        truth: For each sequence, the text of the truth column ("" where unlabelled); None if none was named.
        symbols: The categories that the codes 0, 1, ... stand for; None if the columns were read as numbers.
        carried: The cells, in the file's order, of the time, index and further id columns that were left out.
        notes: A sentence for the user on each choice made for them.
        files: For each sequence, the path of its file as it was given.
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
    files: list[str] = field(default_factory=list, repr=False)
    _units: list[str] = field(default_factory=list, repr=False)  # for each sequence, what `lines` counts


def read_table(
    path: Paths,
    *,
    sequence: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    ignore: str | Sequence[str] = (),
    truth: str | None = None,
    symbols: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    variable: str | Sequence[str] = (),
    counts: bool = False,
) -> Table:
    r"""Read a table with one row for each step. Whatever is not given is detected, and explained in `Table.notes`.

    Args:
        path: A file of delimited text, or one of NumPy, MATLAB, HDF5, Parquet, Feather or Matrix Market; it may be
            gzipped. Of a list of files, each has sequences of its own, and their columns are matched by name.
        sequence: The column whose value says which sequence a row belongs to, or several that do so together.
            ``()`` is for rows that stand alone: a file is not split, and columns of text are carried like ids.
        columns: The columns to fit; by default all numeric ones but times, indices, ids and labels.
        ignore: Columns to use for nothing.
        truth: A column of true labels.
        symbols: Whether to read a single column as categories, coded from 0 in sorted order.
        encoding: The name of the text encoding.
        delimiter: The character between cells, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        variable: Which array to read from a file that has several, or which section of a Vicon file. Several arrays
            are put side by side.
        counts: Whether the columns are words, so that one of counts is fitted even if it is called "time" or "id".

    Returns:
        A `Table`, whose `sequences` are (T, D) arrays that a fit takes as they are.

    Raises:
        ImportError: If the format needs a library that is not installed.
        ValueError: If the file is malformed or ambiguous. The message gives the line, the cause and the option of
            the command that settles it.

    Example:
        ```python
        from pathlib import Path
        from hdpvi import io

        Path("walk.csv").write_text("hip,knee\n0.1,2.5\n0.3,2.1\n0.2,2.2\n")
        table = io.read_table("walk.csv")
        assert table.sequences[0].shape == (3, 2)
        ```
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {decimal!r}")
    options = {"--sequence": sequence, "--columns": columns, "--ignore": ignore, "--truth": truth}
    named = {option: names_in(value) for option, value in options.items()}
    wanted = set().union(*named.values())
    sources = sources_of(path, encoding)
    grids = []
    for source in sources:
        with source.named_in_errors():
            grids.append(_read(source, delimiter, decimal, wanted, names_in(variable), named["--sequence"]))
    present = {name for grid in grids for name in grid.columns}
    tables = []
    for source, grid in zip(sources, grids, strict=True):
        ignored = [name for name in named["--ignore"] if name in grid.columns or name not in present]
        with source.named_in_errors():
            found = Columns(grid, named | {"--ignore": ignored}, decimal, source.notes)
            tables.append(_assemble(source.name, found, symbols, counts, ordered=sequence is None or len(sequence) > 0))
    return tables[0] if len(tables) == 1 else _joined(tables, notes_of(sources))


def _read(
    source: Source, delimiter: str | None, decimal: str | None, wanted: set[str], variables: list[str], keys: list[str]
) -> Grid:
    if source.format in GRAPHS:
        raise ValueError(f"this is {source.format.value}, not a table; hdpvi communities reads it")
    if source.format is Format.PAIRS:
        return grid_of({"": read_pairs(source).counts()}, keys, source.notes)
    if source.format is not Format.TEXT:
        return grid_of(read_arrays(source, variables), keys, source.notes)
    content = source.utf8()
    if layout := find_layout(content, wanted, variables, source.notes):
        return read_tracked(layout, wanted, source.notes)
    return read_grid(content, delimiter, decimal, wanted, source.notes)


def _assemble(file: str, columns: Columns, as_symbols: bool, as_counts: bool, ordered: bool) -> Table:
    grid, notes = columns.grid, columns.notes
    keys = (columns.named["--sequence"] or columns.detect_sequence()) if ordered else []
    rows = columns.split(keys)
    ids = ["/".join(cell_at(grid.columns[key], part[0]) for key in keys) or "0" for part in rows]
    free = [name for name in columns.free if name not in keys]
    fitted, carried = columns.choose(free, rows, as_symbols=as_symbols, as_counts=as_counts, ordered=ordered)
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
        cells, places = roles.distinct(grid.columns[name])
        labels = np.array(["" if cell in MISSING or cell == "-1" else cell for cell in cells])[places]
        truth = [labels[part] for part in rows]
    return Table(
        sequences=[roles.rows_of(values, part) for part in rows],
        columns=fitted,
        sequence_column="/".join(keys) or None,
        sequence_ids=ids,
        rows=rows,
        lines=[roles.rows_of(lines, part) for part in rows],
        truth=truth,
        symbols=symbols,
        carried={name: as_text(grid.columns[name]) for name in carried},
        notes=notes,
        files=[file] * len(rows),
        _units=[grid.unit] * len(rows),
    )


def _joined(tables: list[Table], notes: list[str]) -> Table:
    """The files' sequences one after another, with the columns in the order of the first."""
    first = tables[0]
    symbols = first.symbols and in_order(list({symbol for table in tables for symbol in table.symbols or ()}), ".")
    tables = [_matched(table, first, symbols) for table in tables]
    sizes = [sum(map(len, table.rows)) for table in tables]
    offsets = np.cumsum([0, *sizes[:-1]])
    keys = dict.fromkeys(table.sequence_column for table in tables if table.sequence_column)
    carried = {
        name: np.concatenate(
            [table.carried.get(name, np.zeros(size, TEXT)) for table, size in zip(tables, sizes, strict=True)]
        )
        for name in dict.fromkeys(name for table in tables for name in table.carried)
    }
    return Table(
        sequences=[values for table in tables for values in table.sequences],
        columns=first.columns,
        sequence_column="/".join(keys) or None,
        sequence_ids=[name for table in tables for name in (table.sequence_ids if keys else table.files)],
        rows=[part + offset for table, offset in zip(tables, offsets, strict=True) for part in table.rows],
        lines=[part for table in tables for part in table.lines],
        truth=first.truth and [labels for table in tables for labels in table.truth or ()],
        symbols=symbols,
        carried=carried,
        notes=notes,
        files=[file for table in tables for file in table.files],
        _units=[unit for table in tables for unit in table._units],
    )


def _matched(table: Table, first: Table, symbols: list[str] | None) -> Table:
    """The table with the columns of `first`, and coded by the `symbols` of all the files."""
    for one, other in (first, table), (table, first):
        if lacking := [name for name in one.columns if name not in other.columns]:
            raise ValueError(
                f"{one.files[0]} has {listed(lacking)} to fit, but {other.files[0]} has not; "
                "give the columns the same names, or choose among them with --columns or --ignore"
            )
    if symbols and table.symbols:
        codes = np.array([*map(symbols.index, table.symbols), np.nan])
        return replace(table, sequences=[codes[np.nan_to_num(part, nan=-1).astype(int)] for part in table.sequences])
    order = [table.columns.index(name) for name in first.columns]
    return replace(table, sequences=[part[:, order] for part in table.sequences])
