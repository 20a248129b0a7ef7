"""Telling what a column is for: measurements, sequence ids, times, labels or the ends of a link."""

import re
from itertools import pairwise
from typing import Any

import numpy as np

from hdpvi.data._internal import words_of
from hdpvi.io._cells import as_text, cell_at, respellings

__all__: list[str] = []

_SEQUENCE_NAME = re.compile(
    r"(sequence|seq|recording|session|trial|subject|participant|patient|episode|trajectory|track|series|run|file)"
    r" ?(id|name|number|no|nr|index|idx)?"
)
_ID_NAME = re.compile(r"(\w+ )?id")
_TIME_ABROAD = "zeit|uhrzeit|zeitstempel|tiempo|fecha|tijd|время|дата|时间|時間"
_TIME = rf"(time ?stamp|t(ime)? ?step|date ?time|time|date|(sub ?)?frame|index|idx|{_TIME_ABROAD})"
_UNIT = r"([mun\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]?s|m?secs?|(milli)?seconds|min|minutes|h|hours|days|utc)"
_NUMBERING = r"(id|no|nr|num|number|index|idx)"
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_TIME_NAME = re.compile(
    rf"((unix|posix|epoch|utc) ?)?{_TIME}( {_UNIT}| {_NUMBERING})?|unnamed 0( \d+)?|row ?(names?|id)|(cre|upd)ated at"
    rf"|(t|step|tick) {_NUMBERING}"
)
_TIME_WORD = re.compile(
    rf"\b({_TIME}|{_UNIT}|{_NUMBERING}|{'|'.join(_CALENDAR)}|t|ts|step|sample|row|tick|epoch|elapsed|millis"
    r"|obs|level \d|datum|temps|tempo)\b"
)
_LINK_DETAIL = re.compile(r"((edge|link|row) ?)?(id|no|nr|number|weight|count|value|type|year|t|ts)?")
_CONFIDENCE = re.compile(
    r"(?P<point>.*?) ?\b(likelihood|confidence|conf|visibility|presence|(?<= )(score|error|ncams))"
)
_COORDINATE = re.compile(r"(?P<point>.+) [xyz]")
_OVERALL_CONFIDENCE = re.compile(r"(instance|track|tracking) score")


def names_sequences(name: str) -> bool:
    """Whether the name is a conventional one for a column of sequence ids."""
    return names_recordings(name) or bool(_ID_NAME.fullmatch(words_of(name)))


def names_recordings(name: str) -> bool:
    """Whether the name says that the ids are those of sequences, as "trial" does and "item id" does not."""
    return bool(_SEQUENCE_NAME.fullmatch(words_of(name)))


def confidences(names: list[str]) -> list[str]:
    """Those of the names that are a tracker's confidence in a point: "nose score" beside "nose x" and "nose y"."""
    words = {name: words_of(name) for name in names}
    known = set(words.values())
    points = {name: match["point"] for name in names if (match := _CONFIDENCE.fullmatch(words[name]))}
    found = [name for name, point in points.items() if {f"{point} {axis}".strip() for axis in "xy"} <= known]
    has_points = any(word.endswith(" x") for word in known)
    return [name for name in names if name in found or (has_points and _OVERALL_CONFIDENCE.fullmatch(words[name]))]


def coordinates(names: list[str]) -> set[str]:
    """Those of the names that are the axes of a named point: "hip x" beside "hip y".

    A join of two frames leaves "time_x" and "time_y", which are not.
    """
    points = {name: match for name in names if (match := _COORDINATE.fullmatch(words_of(name)))}
    known = {match[0] for match in points.values() if not hints_at_time(match["point"])}
    return {name for name, match in points.items() if {f"{match['point']} {axis}" for axis in "xy"} <= known}


def names_time(name: str) -> bool:
    """Whether the name is a conventional one for a time or an index."""
    return name in ("#", "...1") or bool(_TIME_NAME.fullmatch(words_of(name)))  # "...1" is readr's unnamed index


def names_frames(name: str) -> bool:
    """Whether the name is one for the number of a video's frame."""
    return names_time(name) and words_of(name).startswith("frame")


def hints_at_time(name: str) -> bool:
    """Whether the name has a word that a time's or an index's may have, but a measurement's too."""
    return bool(_TIME_WORD.search(words_of(name)))


def calendar_parts(names: list[str]) -> list[str]:
    """Those of the names that are parts of a date, such as "year" and "month", side by side."""
    return [name for pair in pairwise(names) if all(words_of(part) in _CALENDAR for part in pair) for name in pair]


def is_zero_padded(cells: np.ndarray) -> bool:
    """Whether the cells are digits of one length, some with zeros in front, as codes are and measurements are not."""
    first = cell_at(cells, 0)
    if cells.dtype.kind in "iuf" or len(first) < 2 or not first.isdigit():
        return False
    if np.any(np.strings.str_len(cells) != len(first)):
        return False
    return bool(np.all(np.strings.isdigit(cells)) and np.any(np.strings.startswith(as_text(cells), "0")))


def names_labels(name: str) -> bool:
    """Whether the name is a conventional one for a column of true labels."""
    return words_of(name) in ("label", "labels", "class", "state", "truth", "true label", "true state")


def names_link_detail(name: str) -> bool:
    """Whether the name is blank, or a conventional one for a link's number, weight or time."""
    return bool(_LINK_DETAIL.fullmatch(words_of(name)) or names_time(name))


def group(*columns: np.ndarray) -> np.ndarray:
    """For each row, the number of its combination of cells, in order of first appearance.

    Cells that look the same are the same, as when one has a no-break space.
    """
    starts = np.flatnonzero(np.append(True, np.any([cells[1:] != cells[:-1] for cells in columns], axis=0)))
    firsts = [_spelled_alike(cells[starts]) for cells in columns]  # one look for each run of equal rows
    keys = firsts[0] if len(columns) == 1 else zip(*firsts, strict=True)
    seen: dict[object, int] = {}
    codes = np.array([seen.setdefault(key, len(seen)) for key in keys])
    return np.repeat(codes, np.diff(starts, append=len(columns[0])))


def _spelled_alike(cells: np.ndarray) -> list[Any]:
    values = cells.tolist()
    first_spellings = respellings(dict.fromkeys(values)) if cells.dtype.kind in "TU" else {}
    return [first_spellings.get(value, value) for value in values] if first_spellings else values


def distinct(cells: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The different cells as text, and the place of each row's among them."""
    codes = group(cells)
    is_first = np.diff(np.maximum.accumulate(codes), prepend=-1) > 0
    return as_text(cells[is_first]).tolist(), codes


def rows_of(values: np.ndarray, part: np.ndarray) -> np.ndarray:
    """The values in these rising rows, without a copy if the rows are neighbours."""
    return values[part[0] : part[-1] + 1] if part[-1] - part[0] < len(part) else values[part]


def restarts(values: np.ndarray) -> np.ndarray:
    """The rows at which the values go down."""
    return np.flatnonzero(values[1:] < values[:-1]) + 1


def has_runs_from(cells: np.ndarray, starts: np.ndarray) -> bool:
    """Whether the cells change at these rows and no others, each time to a new value."""
    if not len(starts) or cells[0] != cells[starts[0] - 1]:
        return False
    if len({cells[0], *cells[starts]}) <= len(starts):
        return False
    return np.array_equal(np.flatnonzero(cells[1:] != cells[:-1]) + 1, starts)
