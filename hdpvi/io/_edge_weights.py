"""The weights of the links in a file."""

import re

import numpy as np

from hdpvi.data._internal import names_weights
from hdpvi.io._cells import TEXT, to_numbers
from hdpvi.io._clocks import are_unix_times

__all__: list[str] = []

IGNORE_HINT = "--no-weights ignores them."

_IN_BRACES = re.compile(r"\{.*'weight': (?:np\.\w+\()?([^,})]+).*\}$")
_ENOUGH = 5  # rows from which a steady rise is no accident
_YEARS = 1800, 2100


def choose_weights(
    others: dict[str, np.ndarray], wanted: str | bool | None, follows_ends: bool, notes: list[str]
) -> tuple[str | None, np.ndarray | None]:
    """The name and the values of the column of weights, among the `others` that are no ends.

    It is the one that is `wanted`, or named like one; or, in a list without a header where the first of them
    `follows_ends`, that one, unless it looks like a time.
    """
    if isinstance(wanted, str):
        if wanted not in others:
            listed = ", ".join(map(repr, others)) or "none"
            raise ValueError(f"--weights: there is no column {wanted!r}; beside the ends there are {listed}")
        values = _numbers(others[wanted])
        if (bad := _unusable(values)).any():
            cell = str(others[wanted][bad][0])
            raise ValueError(
                f"--weights: link {bad.argmax() + 1:,} has {cell!r}, but a weight is a number from zero up"
            )
        return wanted, values
    name = next(filter(names_weights, others), None)
    if name is None and follows_ends and others and not _like_times(_numbers(next(iter(others.values())))):
        name = next(iter(others))
    if name is None or wanted is False:
        return None, None
    found = usable(_numbers(others[name]), repr(name), notes)
    return None if found is None else name, found


def in_braces(text: str, lines: np.ndarray, notes: list[str]) -> np.ndarray | None:
    """The weights on these lines, counted from 1, as NetworkX writes them: `a b {'weight': 2}`."""
    if "'weight': " not in text:
        return None
    rows = text.split("\n")
    matches = (_IN_BRACES.search(rows[line - 1].rstrip()) for line in lines)
    cells = np.array([match[1] if match else "1" for match in matches], TEXT)
    return usable(_numbers(cells), "the 'weight' in braces", notes)


def usable(values: np.ndarray, origin: str, notes: list[str]) -> np.ndarray | None:
    """The values if they can be weights. Unless they are all ones, a note says which."""
    if _unusable(values).any():
        notes.append(f"Took no weights from {origin}, as some are negative or not numbers: each is one link.")
        return None
    if (values == 1).all():
        return None
    notes.append(f"Took the weights from {origin}; {IGNORE_HINT}")
    return values


def _numbers(cells: np.ndarray) -> np.ndarray:
    return to_numbers(np.strings.replace(cells, ",", "."), ".")


def _unusable(values: np.ndarray) -> np.ndarray:
    return ~(np.isfinite(values) & (values >= 0))


def _like_times(values: np.ndarray) -> bool:
    if not len(values) or not np.isfinite(values).all():
        return True
    are_years = _YEARS[0] <= values.min() and values.max() <= _YEARS[1]
    rise = len(values) >= _ENOUGH and (np.diff(values) >= 0).all() and 2 * len(np.unique(values)) > len(values)
    return bool(are_years or rise or are_unix_times(values))
