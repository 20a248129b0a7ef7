"""Telling a time or an index from a measurement, by its name and by its values."""

import re

import numpy as np

from hdpvi.io._cells import MISSING, as_text
from hdpvi.io._roles import hints_at_time, names_time, rows_of

__all__: list[str] = []

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE_OR_CLOCK = re.compile(
    rf"\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}|\d{{1,2}}:\d\d|\d{{8}}T\d\d|\d+ days? \d|(19|20)\d\d(-\d\d|-?Q[1-4])$"
    rf"|([a-z]+,? )?(\d{{1,2}}[- ]{_MONTH}[- ,]+\d\d|{_MONTH} +\d{{1,2}},? \d\d)",
    re.IGNORECASE,
)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?")
_ENOUGH = 20  # values from which an order is no accident


def evidence(name: str, cells: np.ndarray, values: np.ndarray | None, rows: list[np.ndarray]) -> str | None:
    """Why this is a time or index column, or None if it is not. `rows` has the rows of each sequence."""
    if names_time(name):
        return "it is named like a time or an index"
    if holds_dates(cells, as_digits=values is not None):
        return "it holds dates or times"
    if values is None:
        return None
    steps = _steps(values, rows)
    if reason := _counting(name, steps, "up"):
        return reason
    if len(steps) >= _ENOUGH and np.all(steps > 0):
        return "it only ever counts up"
    return _counting(name, -steps, "down") if np.all(steps <= 0) else None


def holds_dates(cells: np.ndarray, *, as_digits: bool = False) -> bool:
    """Whether the cells are dates or clock times; or, `as_digits`, dates such as 20240131."""
    first = [cell for cell in as_text(cells[:_ENOUGH]) if cell not in MISSING]
    return bool(first) and all(map(_COMPACT_DATE.fullmatch if as_digits else _DATE_OR_CLOCK.match, first))


def doubt(name: str, values: np.ndarray, rows: list[np.ndarray]) -> str | None:
    """Why a column without such `evidence` may still be a time or an index, though a measurement can look the same."""
    known = _known(values)
    steps = _steps(values, rows)
    rises = int(np.count_nonzero(steps > 0))
    falls = int(np.count_nonzero(steps < 0))
    if max(rises, falls) >= max(5, 9 * min(rises, falls)):
        return f"it {'nearly ' * bool(rises and falls)}always moves {'up' if rises > falls else 'down'} if at all"
    if are_unix_times(known):
        return "its values are in the range of Unix times"
    if len(known) >= 8 and np.ptp(known) == len(known) - 1 and np.all(np.diff(np.sort(known)) == 1):
        return "it numbers the rows in another order"
    period = int(np.argmax(known[1:] < known[:-1])) + 1 if len(known) > 1 else 0
    if len(known) >= max(8, 2 * period) and period > 1 and np.array_equal(known[period:], known[:-period]):
        return f"it starts again every {period} rows"
    if hints_at_time(name) and len(known) and np.all(known >= 0) and np.all(known == known.round()):
        return "its name suggests so"
    return None


def are_unix_times(values: np.ndarray) -> bool:
    """Whether the values are all times from 2001 to 2039, in seconds or in thousandths and so on down to 1e-9."""
    least = values.min() if len(values) else 0
    return any(1e9 <= least / unit < 2.2e9 and values.max() / unit < 2.2e9 for unit in (1, 1e3, 1e6, 1e9))


def _steps(values: np.ndarray, rows: list[np.ndarray]) -> np.ndarray:
    steps = [np.diff(_known(rows_of(values, part))) for part in rows]
    return steps[0] if len(steps) == 1 else np.concatenate(steps)


def _known(values: np.ndarray) -> np.ndarray:
    is_known = np.isfinite(values)
    return values if is_known.all() else values[is_known]


def _counting(name: str, steps: np.ndarray, direction: str) -> str | None:
    """Why these steps, which are positive in the `direction`, are a clock's."""
    if 5 * np.count_nonzero(steps < 0) > len(steps):  # a clock falls only when it restarts
        return None
    if len(rises := steps[steps > 0]) < 3:
        return None
    if np.any(steps[steps < 0] >= -1.5 * np.median(rises)):  # and then by a jump, not by a step of the usual size
        return None
    if hints_at_time(name) and (2 * len(rises) > len(steps) or steps.min() >= 0):
        return f"it counts {direction} and is named like a time or an index"
    steady = np.count_nonzero(np.abs(rises / np.median(rises) - 1) < 0.25)
    return f"it counts {direction} steadily" if steady >= 0.8 * np.count_nonzero(steps >= 0) else None
