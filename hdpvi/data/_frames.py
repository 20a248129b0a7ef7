"""Data frames of any library as named NumPy columns, and such columns as data frames."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

from hdpvi.data._times import Times, zone_name

LIBRARIES = ("pandas", "polars", "pyarrow", "numpy")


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


def with_columns(table: Any, numbers: list[int]) -> Any:
    """The table with only these columns."""
    if _is_like_pandas(table):
        return table.iloc[:, numbers]
    labels = [column_labels(table)[number] for number in numbers]
    return table[labels] if _has_records(table) else _in_narwhals(table).select(labels).to_native()


def indexes_of(x: Any) -> list[Any]:
    """The levels of pandas' index, or xarray's along the first axis."""
    index = x.indexes.get(x.dims[0]) if hasattr(x, "indexes") and x.ndim in (1, 2) else getattr(x, "index", None)
    return [index.get_level_values(level) for level in range(getattr(index, "nlevels", 0))] if index is not None else []


def zone_in(table: Any, name: str) -> str | None:
    """The time zone of a column that `columns_of` gives as an array, in UTC."""
    if _is_like_pandas(table) or _has_records(table):
        return None
    zone = getattr(_in_narwhals(table).collect_schema()[name], "time_zone", None)
    return zone and zone_name(zone)


def library_of(x: Any) -> str | None:
    library = type(x).__module__.partition(".")[0]
    return library if library in LIBRARIES[:-1] else None


def as_frame(columns: dict[str, Any], library: str | None, preferred: str | None = None) -> Any:
    """Arrays or `Times` as a data frame. With no `library`, it is of the first installed, from the `preferred` on."""
    if library is None:
        library = next(name for name in (preferred, *LIBRARIES) if name and find_spec(name))
    if library not in LIBRARIES:
        raise ValueError(f"library must be one of {', '.join(map(repr, LIBRARIES))}, got {library!r}")
    arrays = {name: np.asarray(x.values if isinstance(x, Times) else x) for name, x in columns.items()}
    if library == "numpy":
        return np.rec.fromarrays(list(arrays.values()), dtype=[(name, x.dtype) for name, x in arrays.items()])
    import narwhals

    frame = narwhals.from_dict(arrays, backend=import_module(library))
    for name, column in columns.items():
        if isinstance(column, Times) and column.zone:
            is_part_hour = column.zone[0] in "+-" and not column.zone.endswith(":00")  # which polars cannot hold
            zone = "UTC" if is_part_hour and library == "polars" else column.zone
            frame = frame.with_columns(frame[name].dt.replace_time_zone("UTC").dt.convert_time_zone(zone))
    return frame.to_native()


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
