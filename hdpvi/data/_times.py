"""Dates and lengths of time as NumPy values: read from text and from other libraries, and written for people."""

import datetime
import re
import zoneinfo
from typing import Any, NamedTuple

import numpy as np

SECOND = np.timedelta64(1, "s")
UNITS = {"days": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}  # in seconds
SPELLINGS = {
    "days": "d|days?",
    "h": "h|hrs?|hours?",
    "min": "m|mins?|minutes?",
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "µs": "[u\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]s|microseconds?",
    "ns": "ns|nanoseconds?",
}
_AMOUNT = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([^\W\d]+)\s*")
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?")
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d|$)")
_YEAR_FIRST = re.compile(r"^(\d{4})[/.](\d\d)[/.](?=\d\d)")
_ENDS_IN_OFFSET = re.compile(r".*:\d\d(\.\d+)? ?(Z|[-+]\d\d:?(\d\d)?)")
_OFFSET = re.compile(r"(?:UTC)?([-+]\d\d:\d\d)")
_BLANKS = ("", "NaT", "nan", "NaN", "None", "NA", "N/A", "<NA>", "NULL")


class Times(NamedTuple):
    values: np.ndarray  # datetime64, timedelta64 or numbers
    zone: str | None = None  # If there is one, the dates are in UTC.


def seconds_in(unit: str) -> float | None:
    """None if it is no unit of time. "M" is none, since it can mean months."""
    spelled = unit if unit == "M" else unit.lower()
    return next((UNITS[name] for name, pattern in SPELLINGS.items() if re.fullmatch(pattern, spelled)), None)


def as_seconds(value: Any) -> float | None:
    """A length of time, or None if it is not one.

    >>> as_seconds("1h 30min"), as_seconds(np.timedelta64(250, "ms")), as_seconds("soon")
    (5400.0, 0.25, None)
    """
    if isinstance(value, datetime.timedelta):
        value = getattr(value, "asm8", None) or np.timedelta64(value)
    if isinstance(value, np.timedelta64):
        return float(value / SECOND)
    if not isinstance(value, str):
        return None
    if clock := _CLOCK.fullmatch(value):
        return sum(float(part or 0) * unit for part, unit in zip(clock.groups(), UNITS.values(), strict=False))
    amounts = [(float(number), seconds_in(unit)) for number, unit in _AMOUNT.findall(value)]
    if not amounts or _AMOUNT.sub("", value) or not all(unit for _, unit in amounts):
        return None
    return sum(number * (unit or 0) for number, unit in amounts)


def as_lengths(seconds: Any) -> np.ndarray:
    """As timedelta64: to the nanosecond, or to the microsecond if any lasts a day. NaN becomes NaT."""
    seconds = np.asarray(seconds, float)
    unit, per_second = ("us", 1e6) if (np.abs(seconds) >= UNITS["days"]).any() else ("ns", 1e9)
    return np.round(seconds * per_second).astype(f"m8[{unit}]")


def as_date(value: Any, zone: str | None) -> np.datetime64 | None:
    """A date on the scale of `Times` in this zone, in which it is taken to be unless it has its own."""
    try:
        date = datetime.datetime.fromisoformat(str(value))
    except ValueError:
        if not _ISO_DATE.fullmatch(str(value)):
            return None
        date = datetime.datetime.fromisoformat(f"{value}-01")
    if zone is None and date.tzinfo:
        raise ValueError(f"{value} has a time zone, but the data's times have none")
    if zone is not None:
        date = date.replace(tzinfo=date.tzinfo or zone_of(zone)).astimezone(datetime.UTC)
    return np.datetime64(date.replace(tzinfo=None))


def zone_of(name: str) -> datetime.tzinfo:
    return datetime.datetime.strptime(name, "%z").tzinfo or datetime.UTC if name[0] in "+-" else zoneinfo.ZoneInfo(name)


def zone_name(zone: Any) -> str:
    """A name that `zone_of` and the libraries of data frames know. Failing that, UTC shows the same instants."""
    if offset := _OFFSET.fullmatch(str(zone)):
        return offset[1]
    try:
        return zoneinfo.ZoneInfo(str(zone)).key
    except (KeyError, ValueError, OSError):
        return "UTC"


def times_in(column: Any) -> Times | None:
    """The dates or lengths of time in an array, or in pandas' series or index. Text is year first, or H:MM:SS."""
    column = getattr(column, "array", column)
    column = column.to_timestamp() if hasattr(column, "to_timestamp") else column
    if (zone := getattr(column, "tz", None)) is not None:
        return Times(_finely(np.asarray(column.tz_convert(None))), zone_name(zone))
    values = np.asarray(column)
    if values.dtype.kind in "Mm":
        return Times(_finely(values))
    return _parsed(values) if values.dtype.kind in "OUT" else None


def _finely(values: np.ndarray) -> np.ndarray:
    return values if np.datetime_data(values.dtype)[0] == "ns" else values.astype(f"{values.dtype.kind}8[us]")


def _parsed(cells: np.ndarray) -> Times | None:
    first = next((text for text in map(str, cells) if text not in _BLANKS), "")
    if not _CLOCK.fullmatch(first) and not _ISO_DATE.match(first) and not _YEAR_FIRST.match(first):
        return None
    texts = ["NaT" if text in _BLANKS else text for text in map(str, cells)]
    if _YEAR_FIRST.match(first):
        texts = [_YEAR_FIRST.sub(r"\1-\2-", text) for text in texts]
    if _CLOCK.fullmatch(first):
        return Times(as_lengths([as_seconds(text) for text in texts]))
    try:
        if not _ENDS_IN_OFFSET.fullmatch(first):
            return Times(_finely(np.array(texts, "M8")))
        dates = {text: datetime.datetime.fromisoformat(text) for text in texts if text != "NaT"}
    except ValueError:
        return None
    zones = {date.tzinfo for date in dates.values()}
    if None in zones:
        return None
    in_utc = {text: date.astimezone(datetime.UTC).replace(tzinfo=None) for text, date in dates.items()}
    values = np.array([in_utc.get(text) for text in texts], "M8[us]")
    return Times(values, zone_name(zones.pop()) if len(zones) == 1 else "UTC")


def unit_for(seconds: float) -> str:
    """The largest unit of which this is at least two; but seconds from one."""
    return next((name for name, size in UNITS.items() if seconds >= (2 * size if size > 1 else size)), "s")


def written(value: Any, zone: str | None = None) -> str:
    """A date, a length of time or a number, briefly. It is empty if the value is missing.

    >>> written(np.timedelta64(150, "s")), written(np.datetime64("2024-03-01T12:00"), "+01:00"), written(1234.56)
    ('2.5 min', '2024-03-01 13:00:00+01:00', '1,235')
    """
    if np.isnan(value):
        return ""
    if isinstance(value, np.datetime64):
        date = value.astype("M8[us]").item()
        date = date if zone is None else date.replace(tzinfo=datetime.UTC).astimezone(zone_of(zone))
        return str(date).removesuffix(" 00:00:00")
    if isinstance(value, np.timedelta64):
        unit = unit_for(abs(value / SECOND))
        return f"{written(value / SECOND / UNITS[unit])} {unit}"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
