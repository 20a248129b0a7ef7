"""Data frames of any library as named NumPy columns."""

from typing import Any

import jax
import numpy as np


def is_table(x: Any) -> bool:
    """Whether it is a data frame, or an array of records."""
    return _is_like_pandas(x) or _has_records(x) or _in_narwhals(x) is not None


def column_labels(table: Any) -> list[Any]:
    if _is_like_pandas(table):
        return list(table.columns)
    return list(table.dtype.names) if _has_records(table) else _in_narwhals(table).collect_schema().names()


def columns_of(table: Any) -> list[Any]:
    """The columns in order, as arrays or pandas' series. A lazy frame is computed."""
    if _is_like_pandas(table):
        return [column for _, column in table.items()]
    if _has_records(table):
        return [table[name] for name in table.dtype.names]
    frame = _in_narwhals(table)
    frame = frame.collect() if hasattr(frame, "collect") else frame
    return [column.to_numpy() for column in frame.iter_columns()]


def named_row(x: Any) -> Any:
    """A row of a data frame as a table of one row, which keeps its names. Anything else is returned as it is."""
    is_series = hasattr(x, "iloc") and x.ndim == 1
    return x.to_frame().T if is_series and len(x) and all(isinstance(label, str) for label in x.index) else x


def _is_like_pandas(x: Any) -> bool:
    """These are read directly, since Narwhals refuses the repeated names that pandas allows."""
    return hasattr(type(x), "items") and hasattr(x, "columns")


def _has_records(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.dtype.names is not None and x.ndim == 1


def _in_narwhals(x: Any) -> Any:
    """The frame in Narwhals' interface, or None if it is no frame. Plain data never import that library."""
    if x is None or isinstance(x, np.ndarray | np.generic | jax.Array | list | tuple | int | float | str):
        return None
    if type(x).__module__.startswith(("hdpvi.", "scipy.")):
        return None
    import narwhals

    frame = narwhals.from_native(x, pass_through=True)
    return frame if isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame) else None
