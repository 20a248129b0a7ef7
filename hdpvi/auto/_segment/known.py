"""The rows whose states are known."""

from typing import Any, NamedTuple

import numpy as np

from hdpvi.data import Sequences
from hdpvi.data._internal import known_rows, per_row

UNKNOWN = -1


class Known(NamedTuple):
    rows: np.ndarray  # (N,) each row's state, or -1
    names: tuple[str, ...] | None  # of the states, if they were given as text

    @property
    def num_states(self) -> int:
        return int(self.rows.max()) + 1


def read(labels: Any, data: Sequences) -> Known:
    """Numbers stay the states' numbers. Names are numbered in order of appearance; "", None and NaN are unknown."""
    values = per_row(labels, data)
    if values.dtype.kind in "biuf":
        return Known(known_rows(values, data), None)
    cells = [None if _is_blank(value) else value for value in values.tolist()]
    distinct = [cell for cell in dict.fromkeys(cells) if cell is not None]
    if not any(isinstance(cell, str) for cell in distinct):
        return Known(known_rows(np.array([UNKNOWN if cell is None else cell for cell in cells], float), data), None)
    numbers = {name: number for number, name in enumerate(distinct)}
    return Known(np.array([numbers.get(cell, UNKNOWN) for cell in cells], np.int32), tuple(map(str, distinct)))


def _is_blank(value: Any) -> bool:
    return value is None or str(value) in ("", "nan", "<NA>", str(UNKNOWN))


def spread(known: np.ndarray, found: np.ndarray, data: Sequences) -> np.ndarray:
    """(N,) the labels, spread within the visits to the states that were `found` without them.

    They fill a visit in which they all agree, and in any other the gaps between two that agree.
    """
    visit = np.cumsum((np.diff(found, prepend=-1) != 0) | (data.row_step == 0)) - 1
    starts = np.flatnonzero(np.diff(visit, prepend=-1))
    highest = np.maximum.reduceat(known, starts)
    lowest = np.minimum.reduceat(np.where(known >= 0, known, highest[visit]), starts)

    anchors = np.flatnonzero(known >= 0)
    following = np.searchsorted(anchors, np.arange(len(known)))
    before, after = anchors[np.maximum(following - 1, 0)], anchors[np.minimum(following, len(anchors) - 1)]
    bridged = (before < after) & (known < 0) & (known[before] == known[after]) & (visit[before] == visit[after])
    return np.select([(highest == lowest)[visit], bridged], [highest[visit], known[before]], known)
