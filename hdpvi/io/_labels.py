"""The state of each step, or of each segment, as a table."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hdpvi.data._internal import runs_of
from hdpvi.io._csv import file_heading, format_csv
from hdpvi.io._table import Table

__all__ = ["format_labels", "format_segments"]


def format_labels(table: Table, labels: ArrayLike, names: Sequence[str] | None = None) -> str:
    r"""CSV text with a line for each data row of the table's file, in the file's order.

    The columns are the ``file`` if there are several, the sequence id, the carried columns, ``step`` (from 0 within
    the sequence) and ``state``, which is taken from the (B, T) integer `labels` and is empty where they are
    negative. Ids are quoted unless they are plain numbers, and one that a spreadsheet would run as a formula gets an
    apostrophe in front. With the `names` of the first states, a last column is ``state name``.

    Args:
        table: What `read_table` gave.
        labels: (B, T) integer states, with -1 in the padding.
        names: A name for each of the first states.

    Returns:
        The text, with a header line.

    Example:
        ```python
        from pathlib import Path
        from hdpvi import io

        Path("walk.csv").write_text("hip,knee\n0.1,2.5\n0.3,2.1\n0.2,2.2\n")
        table = io.read_table("walk.csv")
        Path("labels.csv").write_text(io.format_labels(table, [[0, 0, 1]]))
        ```
    """
    labels = _checked(table, labels)
    owners, steps = np.empty((2, sum(map(len, table.rows))), int)
    for n, rows in enumerate(table.rows):
        owners[rows], steps[rows] = n, np.arange(len(rows))

    given = _origins(table, owners) | table.carried
    header = [f"{name} (input)" if name in ("step", "state") else name for name in given]
    states = ("" if state < 0 else state for state in labels[owners, steps].tolist())
    named = _named(labels[owners, steps], names)
    cells = zip(*given.values(), steps.tolist(), states, *named.values(), strict=True)
    return format_csv([*header, "step", "state", *named], cells)


def format_segments(table: Table, labels: ArrayLike, names: Sequence[str] | None = None) -> str:
    r"""CSV text with a line for each run of one state in the (B, T) `labels`, written as by `format_labels`.

    The columns are the ``file`` if there are several, the sequence id, ``start`` and ``stop`` (steps from 0 within the
    sequence; the stop is one past the end), ``state``, and the value of each carried column, such as the time, at the
    segment's first and last steps.

    Args:
        table: What `read_table` gave.
        labels: (B, T) integer states, with -1 in the padding.
        names: A name for each of the first states.

    Returns:
        The text, with a header line.

    Example:
        ```python
        from pathlib import Path
        from hdpvi import io

        Path("walk.csv").write_text("hip,knee\n0.1,2.5\n0.3,2.1\n0.2,2.2\n")
        table = io.read_table("walk.csv")
        Path("segments.csv").write_text(io.format_segments(table, [[0, 0, 1]]))
        ```
    """
    owners, starts, stops, states = runs_of(_checked(table, labels)[:, : max(map(len, table.rows))])
    columns: list[tuple[str, list[object]]] = [
        (f"{name} (input)" if name in ("start", "stop", "state") else name, cells.tolist())
        for name, cells in _origins(table, owners).items()
    ]
    columns += [("start", starts.tolist()), ("stop", stops.tolist()), ("state", states.tolist())]
    columns += _named(states, names).items()
    for name, cells in table.carried.items():
        for end, steps in (("first", starts), ("last", stops - 1)):
            columns.append((f"{end} {name}", [cells[table.rows[n][t]] for n, t in zip(owners, steps, strict=True)]))
    return format_csv([name for name, _ in columns], zip(*(cells for _, cells in columns), strict=True))


def _named(states: np.ndarray, names: Sequence[str] | None) -> dict[str, list[object]]:
    if not names:
        return {}
    return {"state name": [names[state] if 0 <= state < len(names) else "" for state in states.tolist()]}


def _origins(table: Table, owners: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that tell these sequences apart: their files if there are several, and their ids."""
    columns = {}
    if len(set(table.files)) > 1:
        columns[file_heading({table.sequence_column, *table.carried})] = table.files
    if table.sequence_column is not None:
        columns[table.sequence_column] = table.sequence_ids
    return {name: np.array(cells, object)[owners] for name, cells in columns.items()}


def _checked(table: Table, labels: ArrayLike) -> np.ndarray:
    labels, shape = np.asarray(labels), (len(table.rows), max(map(len, table.rows)))
    if labels.dtype.kind not in "iu" or labels.ndim != 2 or len(labels) != shape[0] or labels.shape[1] < shape[1]:
        raise ValueError(f"labels must be integers of shape {shape}, not {labels.dtype} {labels.shape}")
    return labels
