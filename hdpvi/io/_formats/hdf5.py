"""The arrays in an HDF5 file, by h5py: plain ones, and those of MATLAB 7.3, SLEAP, AnnData and pandas."""

import re
from collections.abc import Iterator
from functools import partial
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np

from hdpvi.io._cells import as_text
from hdpvi.io._formats.stored import Stored, Value, as_column, stored_cells

__all__: list[str] = []

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_PICKLED_NONE = "N."
_SLEAP_AXES = ["track", "xy", "node", "frame"]  # in its analysis files, unless they say otherwise


def contents(h5py: ModuleType, file: BinaryIO) -> Iterator[Stored]:
    """Every array, by its path. Links to other places or files are not followed."""

    def walk(group: Any) -> Iterator[Stored]:
        for key in group:
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):  # MATLAB's own
                continue
            node = group[key]
            if isinstance(node, h5py.Dataset):
                yield from _dataset(h5py, node)
            elif "pandas_type" in node.attrs:
                yield Stored(node.name[1:], node["axis1"].shape if "axis1" in node else (2,), partial(_pandas, node))
            elif "MATLAB_sparse" in node.attrs or _attribute(node, "encoding-type") in ("csr_matrix", "csc_matrix"):
                yield Stored(node.name[1:], _shape(node), partial(_sparse, node))
            elif isinstance(node, h5py.Group):
                yield from walk(node)

    root = h5py.File(file, "r")
    if {"tracks", "node_names", "track_names"} <= set(root):
        yield Stored("tracks", root["tracks"].shape, partial(_sleap, root))
    elif {"frames", "instances", "pred_points"} <= set(root):
        raise ValueError("it is a SLEAP project; export its analysis as HDF5 or CSV")
    else:
        yield from walk(root)


def _attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode() if isinstance(value, bytes) else str(value)


def _dataset(h5py: ModuleType, node: Any) -> Iterator[Stored]:
    name = node.name[1:]
    matlab_class = _attribute(node, "MATLAB_class")
    if not node.shape or "MATLAB_empty" in node.attrs:
        return
    if h5py.check_ref_dtype(node.dtype):  # a cell array, or a field of a struct array
        items = [node.file[reference] for reference in node[()].ravel() if reference]
        if items and all(_attribute(item, "MATLAB_class").startswith(_MATLAB_NUMBERS) for item in items):
            yield stored_cells(name, list(map(_shape, items)), lambda: list(map(_matlab, items)))
    elif not matlab_class:
        yield Stored(name, node.shape, partial(_unpacked, node), node.dtype.kind not in "SO")
    elif matlab_class.startswith(_MATLAB_NUMBERS):
        yield Stored(name, node.shape[::-1], partial(_matlab, node))


def _shape(node: Any) -> tuple[int, ...]:
    """That of a sparse matrix, or of an array of MATLAB's."""
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    if "MATLAB_empty" in node.attrs:
        return (0,)
    return node.shape[::-1] if "MATLAB_class" in node.attrs else tuple(map(int, node.attrs["shape"]))


def _matlab(node: Any) -> Any:
    """MATLAB stores an array's axes in reverse, and has no vectors but matrices."""
    if "MATLAB_sparse" in node.attrs:
        return _sparse(node)
    if "MATLAB_empty" in node.attrs:  # It holds its shape in place of values.
        return np.zeros(0)
    if node.dtype.names:
        raise ValueError("its numbers are complex")
    return node[()].T.squeeze()


def _unpacked(node: Any) -> np.ndarray:
    """The values, by NetCDF's conventions for gaps and scales where the dataset follows them."""
    values = node[()]
    for name in {"_FillValue", "missing_value"} & set(node.attrs):
        values = np.where(np.isin(values, node.attrs[name]), np.nan, values)
    if {"scale_factor", "add_offset"} & set(node.attrs):
        values = values * node.attrs.get("scale_factor", 1.0) + node.attrs.get("add_offset", 0.0)
    return values


def _sparse(group: Any) -> Any:
    from scipy import sparse

    if "MATLAB_sparse" in group.attrs:
        parts = [group[name][()] if name in group else np.zeros(0, int) for name in ("data", "ir", "jc")]
        matrix = sparse.csc_array(tuple(parts), shape=_shape(group))
    else:
        build = sparse.csr_array if _attribute(group, "encoding-type") == "csr_matrix" else sparse.csc_array
        parts = [group[name][()] for name in ("data", "indices", "indptr")]
        matrix = build(tuple(parts), shape=_shape(group))
    matrix.check_format()
    return matrix.tocsr()


def _pandas(group: Any) -> Value:
    """A frame of numbers in the "fixed" layout. Any other keeps its names or its text in pickles."""
    blocks = [key.removesuffix("_items") for key in group if key.endswith("_items")]
    is_plain = _attribute(group, "pandas_type") == "frame" and "axis0" in group
    if not is_plain or any(group[f"{block}_values"].dtype.kind == "O" for block in blocks):
        raise ValueError(
            "pandas, which DeepLabCut uses, has pickled a part of it, and pickles can run code; "
            "if you trust the file, convert it with pandas.read_hdf(path).to_csv('table.csv')"
        )
    if "axis1" not in group:
        raise ValueError("its index has several levels; save the frame after reset_index(), or as Parquet")
    columns: dict[str, np.ndarray] = {}
    for block in blocks:
        matrix = group[f"{block}_values"][()]
        if times := re.match(r"(\w+64)(\[\w+)?", _attribute(group[f"{block}_values"], "value_type")):
            matrix = matrix.astype(f"{times[1]}{times[2] or '[ns'}]")
        columns |= dict(zip(_names(group[f"{block}_items"]), map(as_column, matrix.T), strict=True))
    index_name = _attribute(group["axis1"], "name")
    index = {"index" if index_name in ("", _PICKLED_NONE) else index_name: as_column(group["axis1"][()])}
    return index | {name: columns[name] for name in _names(group["axis0"])}


def _names(node: Any) -> list[str]:
    return as_text(as_column(node[()])).tolist()


def _sleap(root: Any) -> Value:
    """A row for each track and frame, from the track's first point to its last."""
    declared = _attribute(root["tracks"], "dims")
    axes = sorted(_SLEAP_AXES, key=declared.find) if declared else _SLEAP_AXES
    points = root["tracks"][()].transpose([axes.index(axis) for axis in ("track", "frame", "node", "xy")])
    nodes = _names(root["node_names"])
    if points.shape[2:] != (len(nodes), 2):
        raise ValueError(f"SLEAP's tracks should have the axes {', '.join(axes)}, but are {root['tracks'].shape}")
    is_seen = ~np.isnan(points).all((2, 3))
    has_begun = np.logical_or.accumulate(is_seen, axis=1)
    goes_on = np.logical_or.accumulate(is_seen[:, ::-1], axis=1)[:, ::-1]
    tracks, frames = np.nonzero(has_begun & goes_on)
    names = as_column(root["track_names"][()]) if root["track_names"].size == len(points) else np.arange(len(points))
    columns = {"track": names[tracks], "frame_idx": frames}
    for k, node in enumerate(nodes):
        columns[f"{node}.x"], columns[f"{node}.y"] = points[tracks, frames, k].T
    return columns
