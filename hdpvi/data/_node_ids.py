"""The user's names for the nodes of a graph."""

from functools import cached_property
from typing import Any

import numpy as np

from hdpvi._foundation.pytrees import Struct
from hdpvi.data._frames import is_table
from hdpvi.data._link_columns import link_columns


class NodeIds(Struct, saved_as="data.NodeIds"):
    """An array of integers or strings, or a list of anything hashable. Compared by value, to be a static field."""

    values: Any

    @classmethod
    def of(cls, ids: Any) -> "NodeIds | None":
        """None stands for 0, 1, 2, ..."""
        if isinstance(ids, np.ndarray) and ids.dtype.kind in "iu":
            return None if np.array_equal(ids, np.arange(len(ids))) else cls(ids)
        ids = [item.item() if isinstance(item, np.generic) else item for item in ids]
        kinds = set(map(type, ids))
        if kinds == {int} and max(map(abs, ids)) < 2**63:
            return cls.of(np.array(ids, np.int64))
        return cls(np.array(ids) if kinds == {str} else ids)

    @cached_property
    def _rows(self) -> dict[Any, int]:
        return {name: row for row, name in enumerate(np.asarray(self).tolist())}

    @cached_property
    def _hash(self) -> int:
        return hash(tuple(self._rows))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.values if isinstance(self.values, np.ndarray) else np.fromiter(self.values, object)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, NodeIds) and self._rows == other._rows)


def names(ids: NodeIds | None, num_nodes: int) -> np.ndarray:
    return np.arange(num_nodes) if ids is None else np.asarray(ids)


def as_pairs(name: str, pairs: Any) -> np.ndarray:
    """An (n, 2) array of ids: integers, strings, or objects where they are mixed."""
    if is_table(pairs):
        pairs = _side_by_side(*link_columns(name, pairs)[0])
    elif not hasattr(pairs, "__array__"):
        pairs = list(pairs)
        if any(isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2 for pair in pairs):
            raise ValueError(f"{name} must be a list of pairs of nodes")
        pairs = np.fromiter((node for pair in pairs for node in pair), object).reshape(-1, 2)
    array = np.asarray(pairs)
    if not array.size:
        return np.zeros((0, 2), np.int64)
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(f"{name} must have shape (n, 2), got {array.shape}")
    if array.dtype.kind in "Of":
        absent = array != array if array.dtype.kind == "f" else np.frompyfunc(_is_absent, 1, 1)(array).astype(bool)
        if absent.any():
            raise ValueError(f"row {absent.any(1).argmax()} of {name} has a missing node")
    if array.dtype.kind == "O":
        array = np.asarray(NodeIds.of(array.ravel()) or np.arange(array.size)).reshape(-1, 2)
    return _as_whole_numbers(array)


def _side_by_side(sources: Any, targets: Any) -> np.ndarray:
    """NumPy alone would join signed and unsigned integers as floats, which merges large ids."""
    columns = [_as_whole_numbers(np.asarray(column)) for column in (sources, targets)]
    is_alike = columns[0].dtype.kind == columns[1].dtype.kind
    return np.column_stack([column if is_alike else column.astype(object) for column in columns])


def _as_whole_numbers(array: np.ndarray) -> np.ndarray:
    """As int64, if that loses nothing."""
    if array.dtype.kind in "iu" and array.max(initial=0) < 2**63:
        return array.astype(np.int64)
    whole = array.dtype.kind == "f" and (np.abs(array) < 2**53).all() and (array == np.floor(array)).all()
    return array.astype(np.int64) if whole else array


def _is_absent(node: Any) -> bool:
    return node is None or type(node).__name__ == "NAType" or node != node


def rows_of(name: str, pairs: Any, ids: NodeIds | None, num_nodes: int) -> np.ndarray:
    """(n, 2) row numbers for pairs of ids."""
    array = as_pairs(name, pairs)
    if ids is None and array.dtype.kind in "iu":
        rows = np.where(array < num_nodes, array.astype(np.int64), -1)
    else:
        known = {} if ids is None else ids._rows
        rows = np.array([known.get(node, -1) for node in array.ravel().tolist()], np.int64).reshape(-1, 2)
    if (rows < 0).any():
        place = int((rows.ravel() < 0).argmax())
        nodes = f"the nodes are 0 to {num_nodes - 1}" if ids is None else "the graph has no such node"
        raise ValueError(f"row {place // 2} of {name} names node {array.ravel().tolist()[place]!r}, but {nodes}")
    return rows.astype(np.int32)
