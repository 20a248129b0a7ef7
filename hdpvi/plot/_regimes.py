"""Recordings with their states shaded over them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hdpvi._foundation.printing import counted
from hdpvi.data._internal import Timeline, is_by_name, plain_name, read_sequences, runs_of
from hdpvi.metrics._internal import Labels, encode, unpadded_length
from hdpvi.plot._scene import Band, Scene, scaled
from hdpvi.plot._style import add_legend, axes_or_new, count_ticks, label_texts, palette, shorten
from hdpvi.plot._time_axis import TimeAxis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_SEQUENCES = 8  # whose signals are drawn unasked
MOST_CHANNELS = 8  # in all bands together there are at most three times as many
MOST_NAMES = 80  # of recordings
MOST_POINTS = 3000  # A longer line is drawn as its lows and highs in this many stretches.
MOST_LEGEND = 48
MOST_TRUE_NAMES = 60
MOST_TRUE_CHANGES = 150  # in a band; more are drawn as short ticks, which do not hide the signal
SIGNAL, CERTAINTY = (0.16, 0.78), (0.8, 0.94)  # the parts of a band, from its top
STATES = (0.1, 0.9)  # the part of a band that has no signal
LEAST_NUMBERED = 0.02  # the share of the width that a visit needs for its number
STRIP = 0.12  # the height of a strip of states, beside that of the signal
SHADE = 0.45  # the opacity of a state that is certain


def regimes(
    data: Any,
    labels: Labels,
    probabilities: Any = None,
    true: Labels | None = None,
    *,
    names: Sequence[Any] | None = None,
    columns: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a band for each recording: its signal, over the colours of its states.

    Of more than 8 recordings only the states are drawn, and of many columns those whose means differ most between the
    states. `Segmentation.plot` also draws against time, and takes a choice of recordings, columns and times.

    Args:
        data: anything that `hdpvi.as_sequences` accepts.
        labels: each row's state: a 1-D array, a list of them, or a (B, T) array padded with -1.
        probabilities: (B, T, K). The shade is paler where the state is less sure, and a strip below the signal
            stacks the probabilities of the states.
        true: labels whose changes are marked with dashed lines, and whose names are written above the signal. The
            legend then says which of them is commonest in each state.
        names: a name for each recording; by default the keys of a dict.
        columns: a name for each column; by default those of a data frame.
        ax: where to draw; by default a new figure.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        from hdpvi import datasets, plot

        x, labels = datasets.regular_durations(num_sequences=2)
        plot.regimes(x, labels, names=["first", "second"])
        ```
    """
    sequences = read_sequences(data)
    timeline = Timeline(np.asarray(sequences.lengths), tuple(map(plain_name, data)) if is_by_name(data) else None)
    rows, states = encode("labels", timeline.in_order(labels))
    if [unpadded_length(row) for row in rows] != timeline.lengths.tolist():
        raise ValueError("labels must have an entry for each row of each recording")
    values = np.asarray(sequences.values)
    if columns is not None and len(columns) != values.shape[1]:
        raise ValueError(f"columns must have {values.shape[1]} entries, got {len(columns)}")
    codes = np.concatenate([row[:length] for row, length in zip(rows, timeline.lengths, strict=True)])
    scene = Scene(values, codes, states, sequences.column_names if columns is None else columns, timeline).named(names)
    probabilities = None if probabilities is None else np.asarray(probabilities)[:, :, states]
    return shaded(scene, probabilities, true, scene.bands(), None, ax)


def shaded(scene: Scene, probabilities: Any, true: Any, bands: list[Band], columns: Any, ax: Axes | None) -> Axes:
    """`regimes`, for these stretches and columns."""
    has_signal = len(bands) <= MOST_SEQUENCES or columns is not None
    channels = scene.channels(columns, int(np.clip(3 * MOST_CHANNELS // len(bands), 2, MOST_CHANNELS)))
    truth = None if true is None else scene.coded("true", true)
    ax = axes_or_new(ax, 11, _figure_height(len(bands), len(channels) if has_signal else 0))
    axis = TimeAxis.of(scene.timeline, bands)
    colours = palette(len(scene.states))
    is_named = all(isinstance(state, str) for state in scene.states) and probabilities is not None
    numbers = [str(number if is_named else state)[:3] for number, state in enumerate(scene.states)]
    heights = _heights(scene.values[np.concatenate([band.rows for band in bands])[:, None], channels])
    signals = np.split(heights, np.cumsum([len(band.rows) for band in bands])[:-1])

    for place, band in enumerate(bands):
        samples = axis.sampled(place, MOST_POINTS)
        rows = band.rows[samples]
        codes = np.where(samples >= 0, scene.codes[rows], -1)
        extent = axis.starts[place][0], axis.stops[place][-1]
        if has_signal:
            steps = rows - scene.timeline.offsets[band.sequence]
            chances = None if probabilities is None else np.asarray(probabilities)[band.sequence, steps]
            _shade(ax, place, extent, colours, codes, chances)
            _line(ax, axis.starts[place], axis.stops[place], place + signals[place])
        else:
            _strip(ax, np.where(codes[:, None] >= 0, colours[codes], 0)[None], extent, place + np.array(STATES))
        if len(bands) <= MOST_NAMES:
            _number(ax, axis, place, scene.codes[band.rows], numbers, np.mean(CERTAINTY if has_signal else STATES))
        if truth is not None:
            _mark(ax, axis, place, truth[0][band.rows], truth[1] if has_signal else None)

    _name_bands(ax, scene, bands, channels if has_signal else channels[:0])
    axis.draw(ax)
    ax.set_ylim(len(bands), 0)
    notes = []
    if true is not None:
        notes.append("above the signal: the true label" if has_signal else "ticks: the true changes")
    if has_signal and probabilities is not None:
        notes.append("below the signal: the state, on a strip of the states' probabilities")
    ax.set_title("; ".join(notes), loc="right", fontsize="small", color="0.35")
    ax.spines[["left", "right", "top"]].set_visible(False)
    if len(scene.states) <= MOST_LEGEND:
        entries = shorten(scene.states, 20)
        if is_named:
            entries = [f"{number} {entry}" for number, entry in enumerate(entries)]
        if truth is not None:
            entries = [entry + note for entry, note in zip(entries, _commonest(scene, *truth), strict=True)]
        add_legend(ax, entries, colours, "state")
    return ax


def stacked(scene: Scene, strips: dict[str, Labels], ax: Axes | None) -> Axes:
    """The first few recordings end to end, and under them a named strip of colours for each set of labels."""
    lengths = scene.timeline.lengths[:MOST_SEQUENCES]
    total = int(lengths.sum())
    coded = [scene.coded(name, labels) for name, labels in strips.items()]
    channels = scene.channels(None, MOST_CHANNELS // 2)

    ax = axes_or_new(ax, 11, 2.6 + 0.35 * len(strips))
    _line(ax, np.arange(total), np.arange(total) + 1, _heights(scene.values[:total, channels]))
    tops = CERTAINTY[0] + STRIP * np.arange(len(strips))
    steps = np.linspace(0, total - 1, min(total, MOST_POINTS)).round().astype(int)
    for top, (codes, states) in zip(tops, coded, strict=True):
        image = np.where(codes[steps, None] >= 0, palette(len(states))[codes[steps]], 0)
        _strip(ax, image[None], (0, total), (top, top + 0.85 * STRIP))
    ax.vlines(np.cumsum(lengths)[:-1], SIGNAL[0], tops[-1] + STRIP, color="black", linewidth=1)

    texts = shorten(scene.channel_names(channels), 24)
    texts += [f"{name}: {counted(len(states), 'state')}" for name, (_, states) in zip(strips, coded, strict=True)]
    ax.set_yticks([*_middles(len(channels)), *(tops + 0.425 * STRIP)], texts, parse_math=False)
    size = len(scene.timeline.lengths)
    xlabel = "row" if size == 1 else f"row, in {len(lengths)} of {size} recordings end to end"
    ax.set(xlabel=xlabel, xlim=(0, total), ylim=(tops[-1] + STRIP, SIGNAL[0]))
    ax.tick_params(axis="y", length=0)
    count_ticks(ax.xaxis, most=8)
    ax.spines[["left", "right", "top"]].set_visible(False)
    return ax


def _figure_height(num_bands: int, num_channels: int) -> float:
    """In inches."""
    if not num_channels:
        return 1.4 + 0.17 * min(num_bands, MOST_NAMES)
    if num_bands == 1:
        return min(2.4 + 0.35 * num_channels, 40)
    return min(1 + num_bands * (0.4 + 0.24 * max(num_channels, 2 if num_bands <= MOST_SEQUENCES else 1)), 40)


def _name_bands(ax: Axes, scene: Scene, bands: list[Band], channels: np.ndarray) -> None:
    """The name of each channel, and to their left that of each recording."""
    texts = shorten(scene.channel_names(channels), 24)
    names = shorten(scene.timeline.name_of([band.sequence for band in bands]), 24)
    ax.tick_params(axis="y", which="both", length=0)
    if len(bands) == 1:
        ax.set_yticks(_middles(len(texts)), texts, parse_math=False)
        is_only = scene.timeline.names is None and len(scene.timeline.lengths) == 1
        ax.set_ylabel("column" if is_only else f"recording {names[0]}", parse_math=False)
        return
    places = np.arange(len(bands))
    stride = -(-len(bands) // MOST_NAMES)
    ax.set_yticks(places[::stride] + 0.5, names[::stride], parse_math=False, size=10 if texts else 8)
    ax.set_ylabel("recording")
    if texts and stride == 1:
        ax.yaxis.remove_overlapping_locs = False
        ticks = (places[:, None] + _middles(len(texts))).ravel()
        ax.set_yticks(ticks, texts * len(bands), minor=True, parse_math=False, size=7, color="0.3")
        ax.tick_params(axis="y", which="major", pad=12 + 4.4 * max(map(len, texts)))


def _commonest(scene: Scene, true: np.ndarray, labels: list[Any]) -> list[str]:
    """For each state, the words that name its commonest true label; none if its rows are unlabelled."""
    counts = np.zeros((len(scene.states), len(labels)), int)
    labelled = (scene.codes >= 0) & (true >= 0)
    np.add.at(counts, (scene.codes[labelled], true[labelled]), 1)
    texts = label_texts(labels, 16)
    return [f": mainly {texts[row.argmax()]}" if row.any() else "" for row in counts]


def _middles(num_channels: int) -> np.ndarray:
    """Of each channel's part of a band."""
    return np.interp(np.arange(num_channels) + 0.5, (0, num_channels), SIGNAL)


def _heights(values: np.ndarray) -> np.ndarray:
    """(N, C) places within a band, each column in its own part."""
    places = np.arange(values.shape[1]) + 0.95 - 0.9 * scaled(values)
    return SIGNAL[0] + (SIGNAL[1] - SIGNAL[0]) * places / values.shape[1]


def _line(ax: Axes, starts: np.ndarray, stops: np.ndarray, heights: np.ndarray) -> None:
    """Lines that look like these, with a bounded number of points. They break at a gap in time."""
    places = (starts + stops) / 2
    gaps = np.flatnonzero(starts[1:] - stops[:-1] > stops[:-1] - starts[:-1]) + 1
    if len(heights) > 2 * MOST_POINTS:
        firsts = np.arange(MOST_POINTS) * len(heights) // MOST_POINTS
        extremes = np.stack([np.fmin.reduceat(heights, firsts), np.fmax.reduceat(heights, firsts)], axis=1)
        places = places[firsts].repeat(2)
        heights = extremes.reshape(-1, heights.shape[1])
        gaps = 2 * np.unique(np.searchsorted(firsts, gaps))
    ax.plot(np.insert(places, gaps, np.nan), np.insert(heights, gaps, np.nan, axis=0), color="0.1", linewidth=0.5)


def _strip(ax: Axes, image: np.ndarray, across: Any, down: Any) -> None:
    ax.imshow(image, extent=(across[0], across[1], down[1], down[0]), aspect="auto", interpolation="none")


def _shade(ax: Axes, band: int, extent: Any, colours: np.ndarray, codes: np.ndarray, chances: Any) -> None:
    image = colours[codes]
    image[:, 3] = (codes >= 0) * SHADE * (1 if chances is None else chances[np.arange(len(codes)), codes].clip(0, 1))
    _strip(ax, image[None], extent, band + np.array(SIGNAL))
    if chances is not None:
        levels = (np.arange(40)[:, None, None] + 0.5) / 40
        stacked = np.minimum((chances.cumsum(1) < levels).sum(2), len(colours) - 1)
        _strip(ax, colours[stacked] * (codes >= 0)[:, None], extent, band + np.array(CERTAINTY))


def _visits(axis: TimeAxis, band: int, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The first row, the middle, the share of the axis and the code of each visit."""
    _, firsts, ends, states = runs_of(codes[None])
    starts, stops = axis.starts[band][firsts], axis.stops[band][ends - 1]
    return firsts, (starts + stops) / 2, (stops - starts) / np.ptp(axis.limits), states


def _number(ax: Axes, axis: TimeAxis, band: int, codes: np.ndarray, texts: list[str], height: Any) -> None:
    """The state's number on each visit that has room for it, so that no reader depends on colour alone."""
    _, middles, shares, states = _visits(axis, band, codes)
    wide = shares >= LEAST_NUMBERED * (1 if len(axis.starts) <= MOST_SEQUENCES else 3)
    box = {"boxstyle": "round,pad=0.12", "color": "white", "alpha": 0.85, "linewidth": 0}
    for middle, state in zip(middles[wide], states[wide], strict=True):
        ax.text(
            middle, band + height, texts[state], ha="center", va="center_baseline", size=7, bbox=box, parse_math=False
        )


def _mark(ax: Axes, axis: TimeAxis, band: int, codes: np.ndarray, labels: list[Any] | None) -> None:
    """Lines where the true label changes. With the `labels`, its name goes over each visit that has room for one."""
    firsts, middles, shares, states = _visits(axis, band, codes)
    changes = axis.starts[band][firsts[firsts > 0]]
    if labels is None:
        ax.vlines(changes, band, band + 0.5, color="black", linewidth=0.8)
        return
    bottom = SIGNAL[1] if len(changes) <= MOST_TRUE_CHANGES else SIGNAL[0]
    ax.vlines(changes, band + 0.04, band + bottom, color="black", linewidth=0.8, linestyle="--")
    for middle, share, code in zip(middles, shares, states, strict=True):
        if (room := int(2 * MOST_TRUE_NAMES * share)) >= 2:
            ax.text(
                middle, band + SIGNAL[0], str(labels[code])[:room], ha="center", va="bottom", size=7, parse_math=False
            )
