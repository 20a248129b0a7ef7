"""From the few rows whose states are known, and the regimes that were found without them, to a guess at every row."""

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


def spread(known: Known, found: np.ndarray, data: Sequences) -> np.ndarray:
    """(N,) a first state for each row, or -1 where laps should decide, from the (N,) states `found` without labels.

    Within a visit, a row takes the state of the nearest known row. A found state that has no known row is a new one,
    and takes a number that no label has.
    """
    row = np.arange(len(found))
    visit = np.cumsum((np.diff(found, prepend=-1) != 0) | (data.row_step == 0))
    anchors = np.flatnonzero(known.rows >= 0)
    following = np.searchsorted(anchors, row)
    candidates = anchors[np.clip([following - 1, following], 0, len(anchors) - 1)]  # (2, N)
    distances = np.where(visit[candidates] == visit, np.abs(candidates - row), np.inf)
    states = np.where(np.isfinite(distances.min(0)), known.rows[candidates[distances.argmin(0), row]], UNKNOWN)

    new = np.setdiff1d(found, found[anchors])
    free = np.setdiff1d(np.arange(known.num_states + len(new)), known.rows)
    for old, number in zip(new, free, strict=False):
        states[found == old] = number
    return states
