"""The names of recordings and the times of their rows, by which results are given in the user's own terms."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from hdpvi._foundation.pytrees import Struct, static
from hdpvi.data._names import plain_name, words_of
from hdpvi.data._times import SECOND, Times, as_date, as_lengths, as_seconds, seconds_in, written

GAP = 10  # usual steps, beyond which the recording is taken to have paused


class Timeline(Struct, saved_as="data.Timeline"):
    """Where each of N rows lies in B recordings. With no times, a row's time is its number in its recording.

    Attributes:
        lengths: (B,) the rows in each recording.
        names: of the recordings, or None.
        times: (N,) dates, lengths of time or numbers; or None.
        zone: that of the dates, which are then held in UTC.
        heading: the name of the column or index that held the times.
        library: that of the data frames, if the data were any.
    """

    lengths: np.ndarray
    names: tuple[Any, ...] | None = static(default=None)
    times: Any = None
    zone: str | None = static(default=None)
    heading: str | None = static(default=None)
    library: str | None = static(default=None)

    @cached_property
    def offsets(self) -> np.ndarray:
        """(B + 1,) each recording's first row, and then N."""
        return np.r_[0, np.cumsum(self.lengths)]

    @property
    def has_clock(self) -> bool:
        """Whether the times are dates or lengths of time. Their unit here is then the second."""
        return self.times is not None and self.times.dtype.kind in "Mm"

    @property
    def unit(self) -> float | None:
        """The seconds in one unit of `spans`, if the times or their heading tell."""
        return 1.0 if self.has_clock else seconds_in(words_of(self.heading or "").rpartition(" ")[2])

    @cached_property
    def starts(self) -> np.ndarray:
        """(N,) when each row begins."""
        if self.times is not None:
            return self.times
        return np.arange(self.offsets[-1]) - self.offsets[:-1].repeat(self.lengths)

    @cached_property
    def steps(self) -> np.ndarray:
        """(N,) the time to the next row of the same recording, or NaN."""
        steps = np.append(np.diff(self.starts) / (SECOND if self.has_clock else 1), np.nan)
        steps[self.offsets[1:] - 1] = np.nan
        return steps

    @cached_property
    def spans(self) -> np.ndarray:
        """(N,) how long each row lasts: until the next; or the usual step, before a gap, a step back or the end."""
        sizes = np.abs(self.steps[np.abs(self.steps) > 0])
        usual = np.median(sizes) if len(sizes) else 1.0
        return np.where((self.steps >= 0) & (self.steps <= GAP * usual), self.steps, usual)

    def name_of(self, sequences: Any) -> np.ndarray:
        """The names of these recordings, or else their numbers. Names of mixed types become text."""
        if self.names is None:
            return np.asarray(sequences)
        is_mixed = len({type(name) for name in self.names}) > 1
        return np.array([str(name) for name in self.names] if is_mixed else self.names)[sequences]

    def numbers_of(self, recordings: Any) -> list[int]:
        """The numbers of one recording or several, which are given by name or else by number."""
        size = len(self.lengths)
        numbers = {number: number for number in range(size)} | {name: n for n, name in enumerate(self.names or ())}
        is_one = isinstance(recordings, str) or not isinstance(recordings, Iterable)
        chosen = [plain_name(recording) for recording in ([recordings] if is_one else recordings)]
        for name in chosen:
            if name not in numbers:
                known = f"0 to {size - 1}" if self.names is None else ", ".join(map(repr, self.names[:8]))
                more = ", ..." if size > 8 and self.names else ""
                raise ValueError(f"there is no recording {name!r}: they are {known}{more}")
        return [numbers[name] for name in chosen]

    def in_order(self, labels: Any) -> Any:
        """A dict of labels by recording as a list, with -1 for the rows of any that it lacks. Others stay as given."""
        if not isinstance(labels, Mapping):
            return labels
        given = dict(zip(self.numbers_of(list(labels)), labels.values(), strict=True))
        return [given.get(number, np.full(length, -1)) for number, length in enumerate(self.lengths)]

    def start_of(self, rows: np.ndarray) -> Times:
        return Times(self.starts[rows], self.zone)

    def stop_of(self, rows: np.ndarray) -> Times:
        """When these rows end."""
        spans = self.as_durations(self.spans[rows]).astype(np.diff(self.starts[:0]).dtype)
        following = self.starts[np.minimum(rows + 1, len(self.starts) - 1)]
        stops = np.where(self.spans[rows] == self.steps[rows], following, self.starts[rows] + spans)
        return Times(stops, self.zone)

    def as_durations(self, spans: Any) -> np.ndarray:
        """Sums of `spans` in the type of the times."""
        return as_lengths(spans) if self.has_clock else np.asarray(spans, float)

    def written(self, span: float) -> str:
        """A sum of `spans`, with its unit."""
        if self.unit is not None:
            return written(as_lengths(span * self.unit)[()])
        text = written(span)
        if self.times is None:
            return f"{text} row" if text == "1" else f"{text} rows"
        return f"{text} in {self.heading!r}"

    def rows_in(self, duration: Any, name: str) -> float:
        """How many rows a length of time has on average. `name` is the argument's, for errors."""
        rows = self._in_own_unit(duration, name) / self.spans.mean()
        if not rows >= 1 - 1e-6:
            raise ValueError(f"{name} is {duration}, but a single row lasts {self.written(self.spans.mean())}")
        return max(float(rows), 1.0)

    def _in_own_unit(self, duration: Any, name: str) -> float:
        if (seconds := as_seconds(duration)) is None:
            raise ValueError(f"{name} must be a number, or a time such as '5s', '20min' or '2h', got {duration!r}")
        if self.times is None:
            raise ValueError(
                f"{name} is a time, but the data have no index or column of times: give it in rows. Dates in text "
                "count only if the year comes first"
            )
        if self.unit is None:
            raise ValueError(
                f"{name} is a time, but {self.heading!r} holds numbers of no known unit, {self.spans.mean():g} a row: "
                "give a number, or put the unit in the column's name, as in 'time (s)'"
            )
        return seconds / self.unit

    def rows_between(self, sequence: int, start: Any, stop: Any) -> np.ndarray:
        """The rows of a recording from `start` and before `stop`, either of which may be None."""
        rows = np.arange(self.offsets[sequence], self.offsets[sequence + 1])
        inside = np.ones(len(rows), bool)
        if start is not None:
            inside &= np.greater_equal(*self._comparable(rows, start, "start"))
        if stop is not None:
            inside &= np.less(*self._comparable(rows, stop, "stop"))
        return rows[inside]

    def _comparable(self, rows: np.ndarray, bound: Any, name: str) -> tuple[np.ndarray, Any]:
        """The times of one recording's rows, and the bound, on one scale."""
        times = self.starts[rows]
        if isinstance(bound, int | float | np.integer | np.floating) and not isinstance(bound, np.timedelta64):
            return (rows - rows[0] if self.has_clock else times), bound
        if times.dtype.kind != "M":
            return (times / SECOND if self.has_clock else times), self._in_own_unit(bound, name)
        if (date := as_date(bound, self.zone)) is not None:
            return times, date
        if as_seconds(bound) is None:
            raise ValueError(f"{name} must be a date such as '2024-03-01 12:00', or a time such as '2h', got {bound!r}")
        return (times - np.fmin.reduce(times)) / SECOND, as_seconds(bound)
