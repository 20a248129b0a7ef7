"""Stored arrays as the columns of a table."""

from collections.abc import Sequence

import numpy as np

from hdpvi.io._formats.stored import Value, as_column
from hdpvi.io._grid import Grid
from hdpvi.io._source import listed

__all__: list[str] = []

_KEY = "sequence"  # the column that numbers the recordings of one array


def grid_of(arrays: dict[str, Value], keys: Sequence[str], notes: list[str]) -> Grid:
    """The arrays side by side, with a row for each step. `keys` are the sequence columns that the user named."""
    columns: dict[str, np.ndarray] = {}
    has_recordings = False
    for name, value in arrays.items():
        label = name.rpartition("/")[2] if len(arrays) > 1 else ""
        if isinstance(value, np.ndarray) and value.ndim == 3:
            value = _recordings(value, _KEY in keys, notes)
        has_recordings |= isinstance(value, list)
        found = _end_to_end(value, label) if isinstance(value, list) else columns_of(value, label)
        for shared in found.keys() & columns.keys():
            if not np.array_equal(found[shared], columns[shared]):
                raise ValueError(f"the arrays {listed(list(arrays))} differ in {shared!r}; choose one with --variable")
        columns |= found
    lengths = sorted({len(cells) for cells in columns.values()})
    if len(lengths) > 1:
        raise ValueError(f"--variable puts arrays side by side, but they have {lengths[0]:,} and {lengths[-1]:,} rows")
    if not lengths or not lengths[0]:
        raise ValueError("there are no rows")
    if len(columns) > lengths[0]:
        notes.append(
            f"There are {lengths[0]:,} rows of {len(columns):,} columns; if that is wrong, save the transpose."
        )
    return Grid(columns, np.arange(1, lengths[0] + 1), [], [], "", [_KEY] if has_recordings else None)


def columns_of(value: Value, label: str = "") -> dict[str, np.ndarray]:
    """The columns of a vector, a matrix or an array of records, named after `label` if they have no names."""
    if isinstance(value, dict):
        return value
    array = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    if array.dtype.names:
        fields = (columns_of(array[field], field) for field in array.dtype.names)
        return {name: cells for field in fields for name, cells in field.items()}
    if array.ndim == 1:
        return {label or "column 1": as_column(array)}
    if array.ndim != 2:
        raise ValueError(f"the array has the shape {array.shape}; save it as (steps, columns)")
    if label and array.shape[1] == 1:
        return {label: as_column(array[:, 0])}
    return {f"{label or 'column'} {k + 1}": as_column(cells) for k, cells in enumerate(array.T)}


def _recordings(array: np.ndarray, is_confirmed: bool, notes: list[str]) -> list[np.ndarray]:
    """A (sequences, steps, columns) array, unless it is as likely to be (steps, points, axes)."""
    if len(array) > array.shape[1] and not is_confirmed:
        raise ValueError(
            f"the shape {array.shape} may be (sequences, steps, columns) or (steps, points, axes); "
            f"pass --sequence {_KEY} for the former, or save the latter as (steps, columns)"
        )
    notes.append(f"Read the shape {array.shape} as (sequences, steps, columns).")
    return list(array)


def _end_to_end(recordings: list[np.ndarray], label: str) -> dict[str, np.ndarray]:
    if len({recording.shape[1:] for recording in recordings}) > 1:
        shapes = ", ".join(str(recording.shape) for recording in recordings[:5])
        raise ValueError(f"the recordings must be (steps, columns) with the same columns, but are {shapes}")
    owners = np.repeat(np.arange(len(recordings)), [len(recording) for recording in recordings])
    return {_KEY: owners} | columns_of(np.concatenate(recordings), label)
