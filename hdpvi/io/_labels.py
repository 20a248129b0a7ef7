"""The state of each step as a table."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from hdpvi.io._csv import format_csv
from hdpvi.io._table import Table

__all__ = ["format_labels"]


def format_labels(table: Table, labels: ArrayLike) -> str:
    """CSV text with a line for each data row of the table's file, in the file's order.

    The columns are the sequence id, the carried columns, ``step`` (from 0 within the sequence) and ``state``, which
    is taken from the (B, T) integer `labels` and is empty where they are negative. Ids are quoted unless they are
    plain numbers, and one that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    labels = np.asarray(labels)
    lengths = [len(rows) for rows in table.rows]
    if (
        labels.dtype.kind not in "iu"
        or labels.ndim != 2
        or len(labels) != len(lengths)
        or labels.shape[1] < max(lengths)
    ):
        raise ValueError(
            f"labels must be integers of shape ({len(lengths)}, {max(lengths)}), not {labels.dtype} {labels.shape}"
        )
    owners, steps = np.empty((2, sum(lengths)), int)
    for n, rows in enumerate(table.rows):
        owners[rows], steps[rows] = n, np.arange(len(rows))

    given: dict[str, Iterable[str]] = dict(table.carried)
    if table.sequence_column is not None:
        given = {table.sequence_column: (table.sequence_ids[n] for n in owners)} | given
    header = [f"{name} (input)" if name in ("step", "state") else name for name in given]
    states = ("" if state < 0 else state for state in labels[owners, steps].tolist())
    return format_csv([*header, "step", "state"], zip(*given.values(), steps.tolist(), states, strict=True))
