"""The arrays in NumPy, MATLAB, HDF5, Parquet, Feather and Matrix Market files. Nothing is ever unpickled."""

import io
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from hdpvi.io._formats import hdf5
from hdpvi.io._formats.stored import Stored, Value, as_column, stored_cells
from hdpvi.io._source import CONTAINERS, FRAMES, Format, Source, listed

__all__: list[str] = []


def read_arrays(source: Source, variables: Sequence[str]) -> dict[str, Value]:
    """The arrays that are named, or else the only one that can be the data."""
    if variables and source.format not in CONTAINERS:
        raise ValueError(f"--variable chooses among a file's arrays, but this is {source.format.value}")
    if source.format is Format.MATRIX_MARKET:
        return {"": _matrix_market(source)}
    with source.open() as file:
        if source.format in FRAMES:
            return {"": _frame(source, file)}
        with source.read_by_library():
            found = {stored.name: stored for stored in _contents(source, file)}
        chosen = _choose(found, [name.strip("/") for name in variables], source.notes)
        with source.read_by_library():
            return {name: found[name].load() for name in chosen}


def _contents(source: Source, file: BinaryIO) -> Iterator[Stored]:
    if source.format is Format.HDF5:
        return hdf5.contents(source.require("h5py", "hdf5"), file)
    if source.format is Format.MATLAB:
        from scipy.io import loadmat

        variables = loadmat(file, simplify_cells=True)
        return (stored for name in variables if not name.startswith("__") for stored in _matlab(name, variables[name]))
    return _numpy(file)


def _choose(found: dict[str, Stored], variables: list[str], notes: list[str]) -> list[str]:
    able = [name for name, stored in found.items() if stored.is_data and math.prod(stored.shape) > 1]
    able = [name for name in able if not found[name].is_last_resort] or able
    if not variables and len(able) == 1:
        if len(found) > 1:
            notes.append(f"Read {able[0]!r}, the only array of numbers; --variable chooses another.")
        return able
    if variables and set(variables) <= set(found):
        return variables
    if not able:
        raise ValueError("it holds no array of numbers; save a plain matrix, or a table as CSV")
    choices = listed([f"{name} {found[name].shape}" for name in able]).replace("'", "")
    if unknown := [name for name in variables if name not in found]:
        raise ValueError(f"--variable: there is no array {unknown[0]!r}; the arrays are {choices}")
    raise ValueError(f"it holds several arrays: {choices}; choose with --variable")


def _in_memory(name: str, array: Any) -> Stored:
    return Stored(name, array.shape, lambda: array, array.dtype.kind not in "SUO")


def _numpy(file: BinaryIO) -> Iterator[Stored]:
    from scipy.sparse import load_npz

    archive = _without_pickles(partial(np.load, file, allow_pickle=False))
    if isinstance(archive, np.ndarray):
        yield Stored("", archive.shape, lambda: archive)
    elif {"format", "shape", "data"} <= set(archive):  # as scipy.sparse.save_npz writes
        file.seek(0)
        yield _in_memory("", load_npz(file))
    else:
        for name in archive:
            with archive.zip.open(f"{name}.npy") as member:
                major, _ = np.lib.format.read_magic(member)
                read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
                shape, _, dtype = read_header(member)
            yield Stored(name, shape, partial(_without_pickles, partial(archive.get, name)), dtype.kind not in "SU")


def _without_pickles(load: Callable[[], Any]) -> Any:
    try:
        return load()
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise ValueError("it holds pickled objects, which can run code; save arrays of numbers, a file each") from None


def _matlab(name: str, value: Any) -> Iterator[Stored]:
    """A struct gives its fields. A cell array of matrices, or a field of a struct array, is a list of recordings."""
    is_array = hasattr(value, "dtype")
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _matlab(f"{name}/{field}", inner)
    elif isinstance(value, list) or (is_array and value.dtype == object):
        items = value if isinstance(value, list) else list(value.ravel())
        if items and all(isinstance(item, dict) for item in items):
            yield from _matlab(name, {field: [item.get(field) for item in items] for field in items[0]})
        elif items and all(map(_holds_numbers, items)):
            stored = stored_cells(name, list(map(np.shape, items)), lambda: items)
            is_plain = all(isinstance(item, np.ndarray) for item in items)
            yield stored if is_plain else stored._replace(is_last_resort=True)
        elif all(isinstance(item, str) for item in items):
            yield _in_memory(name, np.array(items, str))
    elif is_array and not value.dtype.names:  # those with fields are MATLAB's opaque objects
        yield _in_memory(name, value)


def _holds_numbers(cell: Any) -> bool:
    return cell.dtype.kind in "biuf" if hasattr(cell, "dtype") else isinstance(cell, int | float)


def _matrix_market(source: Source) -> Value:
    from scipy.io import mmread

    content = source.utf8().strip() + b"\n"
    if not content.startswith(b"%%"):  # as some collections of networks have it
        content = b"%" + content
    with source.read_by_library():
        return mmread(io.BytesIO(content))


def _frame(source: Source, file: BinaryIO) -> dict[str, np.ndarray]:
    """The columns, after any index. An index that has no name gets the one that pandas gives it in a CSV file."""
    pandas = source.require("pandas", "parquet")
    source.require("pyarrow", "parquet")
    with source.read_by_library():
        frame = pandas.read_parquet(file) if source.format is Format.PARQUET else pandas.read_feather(file)
    has_index = any(frame.index.names) or not isinstance(frame.index, pandas.RangeIndex)
    levels = frame.index.names if has_index else []
    series = [
        (name or f"Unnamed: 0{f'.{k}' * (k > 0)}", frame.index.get_level_values(k)) for k, name in enumerate(levels)
    ]
    columns = {}
    for label, values in [*series, *frame.items()]:
        name = " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)
        if pandas.api.types.is_numeric_dtype(values):
            columns[name] = as_column(values.to_numpy(float, na_value=np.nan) if values.hasnans else values.to_numpy())
        elif any(isinstance(cell, np.ndarray) for cell in values[:1]):  # a vector in each cell, such as an embedding
            with source.read_by_library():
                columns |= {f"{name} {k + 1}": as_column(part) for k, part in enumerate(np.stack(list(values)).T)}
        else:
            columns[name] = as_column(np.where(values.isna(), "", values.astype(str).to_numpy(object)))
    return columns
