"""A typical visit to each state, side by side."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hdpvi.data._internal import UNITS, unit_for
from hdpvi.plot._scene import Scene
from hdpvi.plot._style import count_ticks, new_figure, palette, shorten

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STATES = 24
MOST_ACROSS = 6
MOST_CHANNELS = 4
CYCLES = 8  # of the states' usual period, that are drawn of a visit with a rhythm


def typical_visits(
    scene: Scene, visits: dict[int, np.ndarray], periods: np.ndarray, states: Any, columns: Any
) -> Figure:
    """A column of panels for each state, from the rows of its visit. Each channel has one scale in all of them.

    Visits with a rhythm are cut to one length, by the (K, D) `periods`, so that their rates can be compared.
    """
    chosen = list(visits)[:MOST_STATES] if states is None else _numbers(states, scene.states, visits)
    num_lines = -(-len(chosen) // MOST_ACROSS)
    across = -(-len(chosen) // num_lines)
    channels = scene.channels(columns, MOST_CHANNELS if num_lines <= 2 else MOST_CHANNELS - 1)
    longest = np.fmax.reduce(periods, axis=1)
    rhythms = longest[chosen][~np.isnan(longest[chosen])]
    window = CYCLES * np.median(rhythms) if len(rhythms) else np.inf

    figure = new_figure(1 + 1.8 * max(across, 3), num_lines * (1.1 + 0.8 * len(channels)))
    grid = figure.subplots(num_lines * len(channels), across, squeeze=False).reshape(num_lines, len(channels), across)
    panels = grid.transpose(0, 2, 1).reshape(-1, len(channels))
    colours = palette(len(scene.states))
    titles = shorten([name if isinstance(name, str) else f"state {name}" for name in scene.states], 20)
    names = shorten(scene.channel_names(channels) if scene.columns else (f"column {c}" for c in channels), 14)
    for place, (state, own) in enumerate(zip(chosen, panels, strict=False)):
        rows = visits[state]
        size = len(rows) if np.isnan(longest[state]) else min(len(rows), int(max(window, 3 * longest[state])))
        shown = _usual_stretch(rows, scene.values[rows[:, None], channels], size)
        times, label = _elapsed(scene, rows, shown)
        for ax, first, channel in zip(own, panels[0], channels, strict=True):
            ax.plot(
                times,
                scene.values[shown, channel],
                color=colours[state],
                linewidth=0.9,
                marker="." if size < 20 else "",
            )
            if place:
                ax.sharey(first)
            ax.tick_params(labelsize=7, labelleft=place % across == 0, labelbottom=ax is own[-1])
            if scene.timeline.times is None:
                count_ticks(ax.xaxis, most=4)
            ax.spines[["right", "top"]].set_visible(False)
        if place % across == 0:
            for ax, name in zip(own, names, strict=True):
                ax.set_ylabel(name, size=8, parse_math=False)
        own[0].set_title(f"{titles[state]}\n{_caption(scene, rows, size)}", size=8, parse_math=False)
        own[-1].set_xlabel(label, size=8, parse_math=False)
    for ax in panels[len(chosen) :].ravel():
        ax.remove()
    figure.align_ylabels()
    return figure


def _numbers(states: Any, names: list[Any], visits: dict[int, np.ndarray]) -> list[int]:
    numbers = {number: number for number in visits} | {names[number]: number for number in visits}
    chosen = [states] if np.isscalar(states) else list(states)
    if not chosen or any(state not in numbers for state in chosen):
        raise ValueError(
            f"states must be among those that occur, {[names[number] for number in visits]}, got {states!r}"
        )
    return [numbers[state] for state in chosen]


def _usual_stretch(rows: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Of a visit's stretches of this size, the one of median variance, so that neither a pause nor a jolt is drawn."""
    count = len(rows) // size
    stretches = np.ma.masked_invalid(values[: count * size]).reshape(count, size, -1)
    variances = (stretches.var(1) / stretches.var((0, 1))).sum(1)
    return rows[np.ma.argsort(variances)[count // 2] * size :][:size]


def _elapsed(scene: Scene, visit: np.ndarray, shown: np.ndarray) -> tuple[np.ndarray, str]:
    """The time of each row that is shown since its visit began, and the name of the unit."""
    timeline = scene.timeline
    spans = timeline.spans[visit]
    times = (np.cumsum(spans) - spans)[shown - visit[0]]
    if not timeline.has_clock:
        return times, timeline.heading or "rows"
    unit = unit_for(timeline.spans[shown].sum())
    return times / UNITS[unit], f"time ({unit})"


def _caption(scene: Scene, visit: np.ndarray, size: int) -> str:
    timeline = scene.timeline
    length = timeline.written(timeline.spans[visit].sum())
    text = length if size == len(visit) else f"part of {length}"
    if len(timeline.lengths) == 1:
        return text
    sequence = np.searchsorted(timeline.offsets, visit[0], "right") - 1
    name = shorten(timeline.name_of(np.arange(len(timeline.lengths))), 16)[sequence]
    return f"{text}\nof recording {name}"
