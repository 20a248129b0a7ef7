"""Warnings for data that seem to have time along the wrong axis. They are still read as they were given."""

import warnings
from typing import Any

import numpy as np

LEAST_STEPS = 32  # Fewer would hardly be a recording.
WIDE = 8  # columns for each step of the longest sequence
FEW_ROWS = 16  # so few that being wide is suspect in itself
PERSISTENT = 0.3  # the correlation of neighbouring cells in a row, above which the row looks like a signal
SAMPLE_ROWS = 64


def warn_if_transposed(x: Any, values: np.ndarray, lengths: np.ndarray) -> None:
    """`values` and `lengths` are what was read from `x`."""
    longest = int(lengths.max())
    num_columns = values.shape[1]
    is_list_of_vectors = isinstance(x, list | tuple) and len(lengths) > 1 and np.ndim(x[0]) == 1
    if is_list_of_vectors and len(lengths) >= max(LEAST_STEPS, longest + 1) and lengths.min() == longest:
        warnings.warn(
            f"the list was read as {len(lengths):,} sequences of {longest} steps. If its items are the rows of one "
            "recording, pass np.stack(data); if they are sequences, give each the shape (T, 1)",
            stacklevel=3,
        )
    elif num_columns >= max(LEAST_STEPS, WIDE * longest) and (len(values) <= FEW_ROWS or _rows_persist(values)):
        warnings.warn(
            f"the data were read as {longest:,} rows of {num_columns:,} columns, with time running down the rows. If "
            "it runs along them, pass the transpose, or a list with an array for each recording. If the shape is "
            "meant, pass a data frame, or as_sequences(data, lengths)",
            stacklevel=3,
        )


def _rows_persist(values: np.ndarray) -> bool:
    rows = np.nan_to_num(values[:SAMPLE_ROWS]).astype(float)
    rows -= rows.mean(1, keepdims=True)
    return bool((rows[:, 1:] * rows[:, :-1]).sum() > PERSISTENT * (rows**2).sum())
