"""Telling what a column is for: measurements, sequence ids, times, labels or the ends of a link."""

import re

import numpy as np

__all__: list[str] = []

_SEQUENCE_NAME = re.compile(
    r"(sequence|seq|recording|session|trial|subject|participant|patient|episode|trajectory|track|series|run|file)"
    r" ?(id|name|number|no|nr|index|idx)?|(\w+ )?id"
)
_TIME = r"(time ?stamp|time ?step|date ?time|time|date|frame|index|idx)"
_UNIT = r"(s|sec|secs|seconds|ms|us|ns|min|minutes|h|hours|days|utc|id|no|nr|number|index|idx)"
_TIME_NAME = re.compile(rf"{_TIME}( {_UNIT})?|unnamed 0")
_TIME_WORD = re.compile(rf"\b({_TIME}|{_UNIT}|t|ts|step|sample|row|tick|epoch|elapsed|millis|year|day|zeit|temps)\b")
_DATE_OR_CLOCK = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{1,2}:\d\d")
_END = r"((node|vertex|user) ?)?({})( ?(node|vertex|user))?( ?(id|name))?"
_SOURCE_NAME = re.compile(_END.format("source|src|from|sender|origin"))
_TARGET_NAME = re.compile(_END.format("target|tgt|dst|dest|destination|to|receiver|recipient"))
_LINK_DETAIL = re.compile(r"((edge|link|row) ?)?(id|no|nr|number|weight|count|value|type|year)?")


def names_sequences(name: str) -> bool:
    """Whether the name is a conventional one for a column of sequence ids."""
    return bool(_SEQUENCE_NAME.fullmatch(_words(name)))


def names_labels(name: str) -> bool:
    """Whether the name is a conventional one for a column of true labels."""
    return _words(name) in ("label", "labels", "class", "state", "truth", "true label", "true state")


def named_ends(names: list[str]) -> list[int] | None:
    """The places of the first conventional names for the source and the target of a link, if both are there."""
    ends = [[k for k, name in enumerate(names) if end.fullmatch(_words(name))] for end in (_SOURCE_NAME, _TARGET_NAME)]
    return [places[0] for places in ends] if all(ends) else None


def names_link_detail(name: str) -> bool:
    """Whether the name is blank, or a conventional one for a link's number, weight or time."""
    return bool(_LINK_DETAIL.fullmatch(_words(name)) or _TIME_NAME.fullmatch(_words(name)))


def group(*columns: np.ndarray) -> np.ndarray:
    """For each row, the number of its combination of cells, in order of first appearance."""
    seen: dict[tuple[str, ...], int] = {}
    return np.array([seen.setdefault(key, len(seen)) for key in zip(*columns, strict=True)])


def restarts(values: np.ndarray) -> np.ndarray:
    """The rows at which the values go down."""
    return np.flatnonzero(values[1:] < values[:-1]) + 1


def has_runs_from(cells: np.ndarray, starts: np.ndarray) -> bool:
    """Whether the cells change at these rows and no others, each time to a new value."""
    if not len(starts):
        return False
    changes = np.flatnonzero(cells[1:] != cells[:-1]) + 1
    return np.array_equal(changes, starts) and len({cells[0], *cells[starts]}) > len(starts)


def time_evidence(name: str, cells: np.ndarray, values: np.ndarray | None, rows: list[np.ndarray]) -> str | None:
    """Why this is a time or index column, or None if it is not. `rows` has the rows of each sequence."""
    if _TIME_NAME.fullmatch(_words(name)):
        return "it is named like a time or an index"
    if values is None:
        return "it holds dates or times" if all(_DATE_OR_CLOCK.match(cell) for cell in cells[:20]) else None
    steps = np.concatenate([np.diff(values[part][np.isfinite(values[part])]) for part in rows])
    rises = steps[steps > 0]
    if len(rises) < 3 or 5 * np.count_nonzero(steps < 0) > len(steps):  # a clock falls only when it restarts
        return None
    if _TIME_WORD.search(_words(name)) and (2 * len(rises) > len(steps) or steps.min() >= 0) and _only_resets(steps):
        return "it counts up and is named like a time or an index"
    steady = np.count_nonzero(np.abs(rises / np.median(rises) - 1) < 0.25)
    if steady >= 0.8 * np.count_nonzero(steps >= 0) and _only_resets(steps):
        return "it counts up steadily"
    return "it only ever counts up" if len(rises) == len(steps) >= 20 else None


def _only_resets(steps: np.ndarray) -> bool:
    """Whether every fall is a jump back, rather than a step of the usual size."""
    return bool(np.all(steps[steps < 0] < -1.5 * np.median(steps[steps > 0])))


def _words(name: str) -> str:
    """The name as lower-case words: "SubjectID" gives "subject id", and "Time (s)" gives "time s"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()
