"""Where rows lie along a horizontal axis of dates, times or rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hdpvi.data._internal import SECOND, UNITS, Timeline, unit_for, zone_of
from hdpvi.plot._scene import Band
from hdpvi.plot._style import count_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHARED = 1.5  # Recordings keep their own times if together they span at most this many times the longest.


class TimeAxis(NamedTuple):
    starts: list[np.ndarray]  # of each band's rows
    stops: list[np.ndarray]
    label: str
    kind: str  # "rows", "numbers" or "dates"
    zone: str | None = None

    @classmethod
    def of(cls, timeline: Timeline, bands: list[Band]) -> TimeAxis:
        """Rows stand in for times that are missing or out of order."""
        times = [timeline.starts[band.rows] for band in bands]
        if timeline.times is None or not all((own[1:] >= own[:-1]).all() and not np.isnan(own[0]) for own in times):
            steps = [band.rows - timeline.offsets[band.sequence] for band in bands]
            return cls(steps, [own + 1 for own in steps], "row", "rows")
        label = timeline.heading or "time"
        spans = [timeline.spans[band.rows] for band in bands]
        whole = max(own[-1] for own in times) - min(own[0] for own in times)
        if whole > SHARED * max(own[-1] - own[0] for own in times):
            origins = [np.fmin.reduce(timeline.starts[slice(*timeline.offsets[band.sequence :][:2])]) for band in bands]
            times = [own - origin for own, origin in zip(times, origins, strict=True)]
            label = f"{'time' if timeline.has_clock else label} since the recording began"
        kind = "numbers"
        if times[0].dtype.kind == "M":
            from matplotlib.dates import date2num

            kind = "dates"
            label += f" ({timeline.zone})" if timeline.zone else ""
            times = [date2num(own) for own in times]
            spans = [own / UNITS["days"] for own in spans]
        elif timeline.has_clock:
            unit = unit_for(max(own[-1] - own[0] for own in times) / SECOND / 1.5)
            label += f" ({unit})"
            times = [own / SECOND / UNITS[unit] for own in times]
            spans = [own / UNITS[unit] for own in spans]
        return cls(times, [own + span for own, span in zip(times, spans, strict=True)], label, kind, timeline.zone)

    @property
    def limits(self) -> tuple[float, float]:
        return min(own[0] for own in self.starts), max(own[-1] for own in self.stops)

    def sampled(self, band: int, most: int) -> np.ndarray:
        """The band's row at each of some evenly spaced times, or -1 in a gap."""
        starts, stops = self.starts[band], self.stops[band]
        size = min(len(starts), most) if self.kind == "rows" else most
        times = starts[0] + (np.arange(size) + 0.5) / size * (stops[-1] - starts[0])
        rows = np.searchsorted(starts, times, "right") - 1
        return np.where(times <= stops[rows], rows, -1)

    def draw(self, ax: Axes) -> None:
        ax.set_xlim(self.limits)
        ax.set_xlabel(self.label, parse_math=False)
        if self.kind == "rows":
            count_ticks(ax.xaxis, most=8)
        elif self.kind == "dates":
            from matplotlib import dates

            zone = zone_of(self.zone or "+00:00")
            locator = dates.AutoDateLocator(zone)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
