"""An array as a container file holds it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from hdpvi.io._cells import TEXT

if TYPE_CHECKING:
    from scipy.sparse import sparray

__all__: list[str] = []

# A dense or sparse array, named columns, or a list that has an array for each recording.
Value: TypeAlias = "np.ndarray | sparray | dict[str, np.ndarray] | list[np.ndarray]"


class Stored(NamedTuple):
    """An array in a file, which is read only if it is chosen."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], Value]
    is_data: bool = True  # and not text that describes the data
    is_last_resort: bool = False  # to be chosen unasked only if the file has no other data


def stored_cells(name: str, shapes: list[tuple[int, ...]], load: Callable[[], list[Any]]) -> Stored:
    """A MATLAB cell array of numbers: a vector if its cells are scalars, and otherwise a recording for each."""
    if all(math.prod(shape) == 1 for shape in shapes):  # as a rule a setting of each trial
        return Stored(name, (len(shapes),), lambda: np.array([_dense(cell).item() for cell in load()]), True, True)
    return Stored(name, (len(shapes), *shapes[0]), lambda: list(map(_dense, load())))


def _dense(cell: Any) -> np.ndarray:
    return np.atleast_1d(cell.toarray() if hasattr(cell, "toarray") else cell)


def as_column(values: np.ndarray) -> np.ndarray:
    """A vector as numbers or as text."""
    if values.dtype.kind in "biuf":
        return values.astype(np.uint8) if values.dtype.kind == "b" else values
    if values.dtype.kind not in "SUTOMm":
        raise ValueError(f"the values are {values.dtype}, which are neither real numbers nor text")
    cells = values.astype(str).tolist() if values.dtype.kind in "Mm" else values.tolist()
    return np.array([cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells], TEXT)
