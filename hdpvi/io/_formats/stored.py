"""An array as a container file holds it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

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


def as_column(values: np.ndarray) -> np.ndarray:
    """A vector as numbers or as text."""
    if values.dtype.kind in "biuf":
        return values.astype(np.uint8) if values.dtype.kind == "b" else values
    if values.dtype.kind not in "SUTOMm":
        raise ValueError(f"the values are {values.dtype}, which are neither real numbers nor text")
    cells = values.astype(str).tolist() if values.dtype.kind in "Mm" else values.tolist()
    return np.array([cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells], TEXT)
