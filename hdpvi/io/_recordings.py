"""Recordings in memory or in a `Table`, with their names and times. Columns of times are told as they are in files."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from hdpvi.data._internal import (
    Names,
    Timeline,
    Times,
    column_labels,
    column_numbers,
    columns_of,
    indexes_of,
    is_by_name,
    is_table,
    library_of,
    names_of,
    plain_name,
    times_in,
    with_columns,
    zone_in,
)
from hdpvi.io import _clocks as clocks
from hdpvi.io import _roles as roles
from hdpvi.io._cells import to_numbers
from hdpvi.io._table import Table

Clock = list[Times]  # one column's times in each recording


class Recordings(NamedTuple):
    data: Any  # what `as_sequences` takes, without the columns that are not fitted
    names: tuple[Any, ...] | None
    clocks: dict[str, Clock]  # by heading
    left_out: list[str]  # the columns that were taken for times
    library: str | None

    def timeline(self, lengths: Any) -> Timeline:
        """With the best clock: dates and lengths of time before numbers, and then the one that is finest."""
        timeline = Timeline(np.asarray(lengths, np.int64), self.names, library=self.library)
        joined = {name: times for name, clock in self.clocks.items() if (times := _joined(name, clock)) is not None}
        if not joined:
            return timeline
        heading = max(joined, key=lambda name: _merit(name, joined[name].values))
        return timeline.replace(times=joined[heading].values, zone=joined[heading].zone, heading=heading)


def read_recordings(data: Any, columns: Any = None, width: int | None = None) -> Recordings:
    """Take the names from a dict, and the times from an index or a column.

    Args:
        columns: those to fit, by name or by number. By default, all that are not times.
        width: that of a fit. Frames that have just so many columns keep them all.
    """
    names = _names(data)
    is_several = names is not None or isinstance(data, list | tuple)
    parts = list(data.values() if names else data) if is_several else [data]
    tables = [part for part in parts if is_table(part)]
    found, left_out = _index_clocks(parts), []
    if tables and len(tables) == len(parts):
        headings = names_of(tables) or ()
        chosen = None if columns is None else [headings[n] for n in _numbers(columns, tables[0])]
        times = _time_columns(tables, chosen or ())
        found |= {name: clock for name, clock in times.items() if clock}
        if chosen is not None:
            parts = [with_columns(part, column_numbers(chosen, names_of(part), 0)) for part in parts]
        elif times and width != len(headings):
            left_out = list(times)
            parts = [with_columns(p, [n for n, c in enumerate(names_of(p) or ()) if c not in times]) for p in parts]
    elif columns is not None:
        raise ValueError("columns chooses among those of data frames: select the columns of an array by indexing it")
    data = dict(zip(names, parts, strict=True)) if names else parts if is_several else parts[0]
    return Recordings(data, names, found, left_out, library_of(parts[0]) if parts else None)


def timeline_of(table: Table) -> Timeline:
    """The names of a table's sequences, and its times."""
    found = {}
    for name, cells in table.carried.items():
        times = times_in(cells)
        if times is None and roles.hints_at_time(name) and not roles.names_sequences(name):
            numbers = (to_numbers(cells, mark) for mark in ".,")
            times = next((_as_clock(values) for values in numbers if not np.isinf(values).any()), None)
        if times is not None and name not in roles.calendar_parts(list(table.carried)):
            found[name] = [times._replace(values=times.values[rows]) for rows in table.rows]
    for name in () if found else (name for name, cells in table.carried.items() if clocks.holds_dates(cells)):
        warnings.warn(f"the dates in {name!r} do not begin with the year, so durations are in rows", stacklevel=2)
    names = table.sequence_ids
    if len(set(names)) < len(names):
        names = [f"{file}/{name}" for file, name in zip(table.files, names, strict=True)]
    is_named = table.sequence_column is not None or len(names) > 1
    return Recordings(None, tuple(names) if is_named else None, found, [], None).timeline(list(map(len, table.rows)))


def warn_if_unordered(timeline: Timeline) -> None:
    if len(falls := np.flatnonzero(timeline.steps < 0) + 1):
        sequence = np.searchsorted(timeline.offsets, falls[0], "right") - 1
        place = f"row {falls[0] - timeline.offsets[sequence]} of recording {timeline.name_of(sequence).item()!r}"
        warnings.warn(
            f"{timeline.heading!r} goes back at {place}. The rows are taken in the order given: sort them, or if they "
            "are of several recordings, pass a dict of those",
            stacklevel=3,
        )


def _names(data: Any) -> tuple[Any, ...] | None:
    if not is_by_name(data):
        return None
    names = tuple(map(plain_name, data))
    if not names:
        raise ValueError("the data hold no sequence")
    if len(set(map(str, names))) < len(names):
        raise ValueError("two of the recordings' names are the same when written out: rename one")
    return names


def _numbers(columns: Any, table: Any) -> list[int]:
    """A number is a column's label if it is one, and otherwise its place."""
    labels = column_labels(table)
    chosen = [str(c) if c in labels else c for c in ([columns] if np.isscalar(columns) else columns)]
    return column_numbers(chosen, names_of(table), len(labels))


def _index_clocks(parts: list[Any]) -> dict[str, Clock]:
    """An index of numbers counts only if its name or its fractions show it to be a time."""
    found: dict[str, Clock] = {}
    for part in parts:
        for level, index in enumerate(indexes_of(part)):
            name = "" if index.name is None else str(index.name)
            times = times_in(index)
            if times is None and index.dtype.kind in "iuf" and not roles.names_sequences(name):
                is_time = roles.hints_at_time(name) or (index.dtype.kind == "f" and not name)
                times = _as_clock(np.asarray(index)) if is_time else None
            if times is not None:
                own = indexes_of(parts[0])[level : level + 1]
                found.setdefault(str(own[0].name or "time") if own else "time", []).append(times)
    if any(len(clock) != len(parts) for clock in found.values()):
        warnings.warn("only some of the recordings have an index of times, so it is not used", stacklevel=4)
    return {name: clock for name, clock in found.items() if len(clock) == len(parts)}


def _time_columns(tables: list[Any], fitted: Any) -> dict[str, Clock | None]:
    """The columns that are times or indices, each with its clock if it can be read as one."""
    headings: Names = names_of(tables) or ()
    cells = [dict(zip(names_of(table) or (), columns_of(table), strict=True)) for table in tables]
    calendar = roles.calendar_parts(list(headings))
    measured = {*roles.coordinates(list(headings)), *fitted}
    found: dict[str, Clock | None] = {}
    by_values = []
    for name in dict.fromkeys(headings):
        if name in measured or headings.count(name) > 1 or any(name not in own for own in cells):
            continue
        parts = [own[name] for own in cells]
        read = [times_in(part) for part in parts]
        if all(times is not None for times in read):
            zones = (zone_in(table, name) for table in tables)
            found[name] = [Times(t.values, t.zone or zone) for t, zone in zip(read, zones, strict=True) if t]
        elif name in calendar:
            found[name] = None
        elif not all(part.dtype.kind in "iuf" for part in parts):
            if clocks.evidence(name, np.asarray(parts[0])[:100].astype(str), None, []):
                found[name] = None
        elif _is_numeric_time(name, arrays := [np.asarray(part) for part in parts]):
            found[name] = [_as_clock(array) for array in arrays] if roles.hints_at_time(name) else None
            by_values += [] if roles.names_time(name) else [name]
    if len(found) == len(headings):  # A series that only ever rises is the measurement, if there is no other.
        for name in [name for name in by_values if not found[name]] or by_values or headings[-1:]:
            del found[name]
    return found


def _is_numeric_time(name: str, parts: list[np.ndarray]) -> bool:
    values = np.concatenate(parts)
    rows = np.split(np.arange(len(values)), np.cumsum([len(part) for part in parts])[:-1])
    return (
        all(map(len, rows)) and clocks.evidence(name, values[:100].astype(str), values.astype(float), rows) is not None
    )


def _as_clock(values: np.ndarray) -> Times:
    """Numbers stay numbers, and whole ones stay whole. But 20240131 is a date."""
    is_whole = values.dtype.kind in "iu" or bool(np.all((values == values.round()) & (np.abs(values) < 2**53)))
    values = values.astype(np.int64 if is_whole else np.float64)
    if is_whole and values.max(initial=0) < 1e8 and clocks.holds_dates(values[:100].astype(str), as_digits=True):
        texts = [f"{value // 10000}-{value // 100 % 100:02}-{value % 100:02}" for value in values.tolist()]
        return times_in(np.array(texts)) or Times(values)
    return Times(values)


def _joined(name: str, clock: Clock) -> Times | None:
    kinds = {(times.values.dtype.kind.replace("i", "f"), times.zone is None) for times in clock}
    if len(kinds) > 1:
        warnings.warn(
            f"{name!r} is not used, since its times differ in kind between the recordings, or only some have a zone",
            stacklevel=4,
        )
        return None
    values = np.concatenate([times.values for times in clock])
    zones = {times.zone for times in clock}
    return None if np.isnan(values).all() else Times(values, zones.pop() if len(zones) == 1 else "UTC")


def _merit(name: str, values: np.ndarray) -> tuple[bool, bool, int]:
    is_count = roles.names_frames(name) or "index" in name.lower() or name.startswith("Unnamed")
    return values.dtype.kind in "Mm", not is_count, int(np.count_nonzero(values[1:] != values[:-1]))
