"""The names of a table's columns, by which later tables are matched to the one that was fitted."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from hdpvi.data._frames import column_labels, is_table, with_columns

Names: TypeAlias = tuple[str, ...]


def is_by_name(x: Any) -> bool:
    """Whether it is a dict of recordings. SciPy's DOK matrices and xarray's data sets are mappings of other things."""
    return isinstance(x, Mapping) and not hasattr(x, "shape") and not hasattr(x, "dims")


def names_of(x: Any) -> Names | None:
    """Those of a DataFrame, of the first one in a list or a dict, or that `Sequences` keep."""
    if is_by_name(x):
        return names_of(list(x.values()))
    if isinstance(x, list | tuple):
        return next((names_of(part) for part in x if is_table(part)), None)
    names = column_labels(x) if is_table(x) else getattr(x, "column_names", None)
    return None if names is None else tuple(map(str, names))


def selected(x: Any, wanted: Names | None) -> Any:
    """The data, with only the `wanted` columns of any frame that has them all and others too."""
    if wanted is None:
        return x
    if is_by_name(x):
        return {name: selected(part, wanted) for name, part in x.items()}
    if isinstance(x, list | tuple):
        return [selected(part, wanted) for part in x] if names_of(x) else x
    found = names_of(x) if is_table(x) else None
    if found is None or not set(wanted) < set(found):
        return x
    return with_columns(x, [number for number, name in enumerate(found) if name in wanted])


def plain_name(name: Any) -> Any:
    """A recording's name as text or a number, which can be saved. The parts of a tuple are joined with "/"."""
    if isinstance(name, tuple):
        return plain_name(name[0]) if len(name) == 1 else "/".join(map(str, name))
    name = name.item() if isinstance(name, np.generic) and name.dtype.kind in "biufU" else name
    return name if type(name) in (str, int, float, bool) else str(name)


def places(wanted: Names | None, found: Names | None) -> list[int] | None:
    """Where each `wanted` column is among those `found`, or None if they are to be taken as they come.

    Columns that were only renamed are taken by position, with a warning unless one side merely numbers them.
    """
    if wanted is None or found is None or wanted == found:
        return None
    if sorted(wanted) == sorted(found) and len(set(found)) == len(found):
        return [found.index(name) for name in wanted]
    mismatch = f"the data have the columns {_listed(found)}, where {_listed(wanted)} were expected"
    if len(wanted) != len(found) or any(a != b and (a in found or b in wanted) for a, b in zip(wanted, found)):  # noqa: B905
        raise ValueError(f"{mismatch}: select those, or pass an array to match them by position")
    if tuple(map(str, range(len(found)))) not in (wanted, found):
        warnings.warn(f"{mismatch}: they are matched by position", stacklevel=4)
    return None


def shown(column: int, names: Names | None) -> str:
    """A column as a message names it."""
    return str(column) if names is None else repr(names[column])


def _listed(names: Names, most: int = 8) -> str:
    return f"[{', '.join(map(repr, names[:most]))}{', ...' * (len(names) > most)}]"


def column_numbers(columns: Any, names: Names | None, size: int) -> list[int]:
    """The numbers of columns that are given by name or by number."""
    numbers = []
    for column in [columns] if np.isscalar(columns) else columns:
        known: Sequence[Any] = (names or ()) if isinstance(column, str) else range(size)
        if column not in known:
            raise ValueError(f"the data have no column {column!r}: they have {size}" + f", {names}" * bool(names))
        numbers.append(known.index(column))
    return numbers


def words_of(name: str) -> str:
    """The name as lower-case words: "SubjectID" gives "subject id", and "Time (s)" gives "time s"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()
