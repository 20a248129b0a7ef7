"""Recordings with their states shaded over them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hdpvi._foundation.printing import counted
from hdpvi.data._internal import read_sequences, runs_of
from hdpvi.metrics._internal import Labels, encode, unpadded_length
from hdpvi.plot._style import add_legend, axes_or_new, count_ticks, label_texts, palette, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_SEQUENCES = 8
MOST_CHANNELS = 8  # in all bands together there are at most twice as many, and at least two in each
MOST_POINTS = 3000  # A longer line is drawn as its lows and highs in this many stretches.
MOST_LEGEND = 48
MOST_TRUE_NAMES = 60
SIGNAL, CERTAINTY = (0.16, 0.78), (0.8, 0.94)  # the parts of a band, from its top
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

    Of many recordings the first 8 are drawn, and of many columns those whose means differ most between the states.

    Args:
        data: anything that `hdpvi.as_sequences` accepts.
        labels: each row's state: a 1-D array, a list of them, or a (B, T) array padded with -1.
        probabilities: (B, T, K). The shade is paler where the state is less sure, and a strip below the signal
            stacks the probabilities of the states.
        true: labels whose changes are marked with dashed lines, and whose names are written above the signal. The
            legend then says which of them is commonest in each state.
        names: a name for each recording.
        columns: a name for each column.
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
    data, (rows, states) = read_sequences(data), encode("labels", labels)
    lengths = np.asarray(data.lengths)
    if [unpadded_length(row) for row in rows] != lengths.tolist():
        raise ValueError("labels must have an entry for each row of each recording")
    for name, given, size in (("names", names, len(rows)), ("columns", columns, data.values.shape[1])):
        if given is not None and len(given) != size:
            raise ValueError(f"{name} must have {size} entries, got {len(given)}")
    num_bands, colours = min(len(rows), MOST_SEQUENCES), palette(len(states))
    values, codes = np.asarray(data.values), np.concatenate([row[:n] for row, n in zip(rows, lengths, strict=True)])
    channels = _telling(values, codes, int(np.clip(2 * MOST_CHANNELS // num_bands, 2, MOST_CHANNELS)))
    signals = np.split(_heights(values[:, channels]), np.cumsum(lengths)[:-1])
    numbers = [str(state)[:3] for state in states]

    ax = axes_or_new(ax, 11, figure_height(len(rows), len(channels)))
    for band in range(num_bands):
        steps = np.linspace(0, lengths[band] - 1, min(lengths[band], MOST_POINTS)).round().astype(int)
        chances = None if probabilities is None else np.asarray(probabilities)[band, steps][:, states]
        _shade(ax, band, lengths[band], colours, rows[band][steps], chances)
        _number(ax, band, rows[band][: lengths[band]], numbers, lengths[:num_bands].max())
        places, heights = _outline(signals[band])
        ax.plot(places, band + heights, color="0.1", linewidth=0.5)
    if true is not None:
        _mark(ax, true, lengths[:num_bands])

    if num_bands == 1:
        ticks = np.interp(np.arange(len(channels)) + 0.5, (0, len(channels)), SIGNAL)
        texts = [channel if columns is None else columns[channel] for channel in channels]
    else:
        ticks = np.arange(num_bands) + 0.5
        texts = list(range(num_bands) if names is None else names)[:num_bands]
    ax.set_yticks(ticks, shorten(texts, 24), parse_math=False)
    ylabel = "recording" + f" (first {num_bands} of {len(rows)})" * (num_bands < len(rows))
    ax.set(xlabel="row", ylabel=ylabel if num_bands > 1 else "column")
    ax.set(xlim=(0, lengths[:num_bands].max()), ylim=(num_bands, 0))
    notes = ["above the signal: the true label"] * (true is not None)
    notes += ["below the signal: the state, on a strip of the states' probabilities"] * (probabilities is not None)
    ax.set_title("; ".join(notes), loc="right", fontsize="small", color="0.35")
    ax.tick_params(axis="y", length=0)
    count_ticks(ax.xaxis, most=8)
    ax.spines[["left", "right", "top"]].set_visible(False)
    if len(states) <= MOST_LEGEND:
        entries = shorten(states, 16)
        if true is not None:
            entries = [entry + note for entry, note in zip(entries, _commonest(true, rows, len(states)), strict=True)]
        add_legend(ax, entries, colours, "state")
    return ax


def stacked(data: Any, strips: dict[str, Labels], columns: Sequence[Any] | None, ax: Axes | None) -> Axes:
    """The first few recordings end to end, and under them a named strip of colours for each set of labels."""
    data = read_sequences(data)
    lengths = np.asarray(data.lengths)[:MOST_SEQUENCES]
    total = int(lengths.sum())
    coded = []
    for name, labels in strips.items():
        rows, states = encode(name, labels)
        if len(rows) < len(lengths) or any(len(row) < length for row, length in zip(rows, lengths, strict=False)):
            raise ValueError(f"{name} must have an entry for each row of each recording")
        coded.append((np.concatenate([row[:length] for row, length in zip(rows, lengths, strict=False)]), states))
    values = np.asarray(data.values)[:total]
    channels = _telling(values, coded[0][0], MOST_CHANNELS // 2)

    ax = axes_or_new(ax, 11, 2.6 + 0.35 * len(strips))
    places, heights = _outline(_heights(values[:, channels]))
    ax.plot(places, heights, color="0.1", linewidth=0.5)
    tops = CERTAINTY[0] + STRIP * np.arange(len(strips))
    steps = np.linspace(0, total - 1, min(total, MOST_POINTS)).round().astype(int)
    for top, (codes, states) in zip(tops, coded, strict=True):
        image = np.where(codes[steps, None] >= 0, palette(len(states))[codes[steps]], 0)
        ax.imshow(image[None], extent=(0, total, top + 0.85 * STRIP, top), aspect="auto", interpolation="none")
    ax.vlines(np.cumsum(lengths)[:-1], SIGNAL[0], tops[-1] + STRIP, color="black", linewidth=1)

    ticks = np.interp(np.arange(len(channels)) + 0.5, (0, len(channels)), SIGNAL)
    texts = shorten([channel if columns is None else columns[channel] for channel in channels], 24)
    texts += [f"{name}: {counted(len(states), 'state')}" for name, (_, states) in zip(strips, coded, strict=True)]
    ax.set_yticks([*ticks, *(tops + 0.425 * STRIP)], texts, parse_math=False)
    xlabel = "row" if len(data) == 1 else f"row, in {len(lengths)} of {len(data)} recordings end to end"
    ax.set(xlabel=xlabel, xlim=(0, total), ylim=(tops[-1] + STRIP, SIGNAL[0]))
    ax.tick_params(axis="y", length=0)
    count_ticks(ax.xaxis, most=8)
    ax.spines[["left", "right", "top"]].set_visible(False)
    return ax


def figure_height(num_sequences: int, num_columns: int) -> float:
    """In inches."""
    if num_sequences == 1:
        return 2.4 + 0.35 * min(num_columns, MOST_CHANNELS)
    return 1 + 1.15 * min(num_sequences, MOST_SEQUENCES)


def _commonest(true: Labels, rows: list[np.ndarray], num_states: int) -> list[str]:
    """For each state, the words that name its commonest true label; none if its rows are unlabelled."""
    true_rows, labels = encode("true", true)
    counts = np.zeros((num_states, len(labels)), int)
    for states, codes in zip(rows, true_rows, strict=False):
        length = min(len(states), len(codes))
        states, codes = states[:length], codes[:length]
        labelled = (states >= 0) & (codes >= 0)
        np.add.at(counts, (states[labelled], codes[labelled]), 1)
    texts = label_texts(labels, 16)
    return [f": mainly {texts[row.argmax()]}" if row.any() else "" for row in counts]


def _telling(values: np.ndarray, codes: np.ndarray, most: int) -> np.ndarray:
    """The columns, in order, in which the states' means explain the largest share of the variance."""
    if values.shape[1] <= most:
        return np.arange(values.shape[1])
    stride = len(values) // 20_000 + 1
    heights, codes = np.nan_to_num(_scaled(values[::stride]), nan=0.5), codes[::stride]
    heights -= heights.mean(0)
    between = sum(heights[codes == code].sum(0) ** 2 / (codes == code).sum() for code in np.unique(codes))
    return np.sort(np.argsort(-between / ((heights**2).sum(0) + 1e-12), kind="stable")[:most])


def _scaled(values: np.ndarray) -> np.ndarray:
    """Each column between 0 and 1. The wildest thousandth at either end is cut off."""
    sample = np.ma.masked_invalid(values[:: len(values) // 20_000 + 1])
    ranges = [np.quantile(c.compressed(), [0.001, 0.999]) if c.count() else (0, 0) for c in sample.T]
    low, high = np.array(ranges).T
    return np.clip(0.5 + (values - (low + high) / 2) / np.where(high > low, high - low, 1), 0, 1)


def _heights(values: np.ndarray) -> np.ndarray:
    """(N, C) places within a band, each column in its own part."""
    places = np.arange(values.shape[1]) + 0.95 - 0.9 * _scaled(values)
    return SIGNAL[0] + (SIGNAL[1] - SIGNAL[0]) * places / values.shape[1]


def _outline(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and heights of lines that look like these, with a bounded number of points."""
    if len(heights) <= 2 * MOST_POINTS:
        return np.arange(len(heights)) + 0.5, heights
    starts = np.arange(MOST_POINTS) * len(heights) // MOST_POINTS
    extremes = np.stack([np.fmin.reduceat(heights, starts), np.fmax.reduceat(heights, starts)], axis=1)
    return starts.repeat(2), extremes.reshape(-1, heights.shape[1])


def _shade(ax: Axes, band: int, length: int, colours: np.ndarray, codes: np.ndarray, chances: Any) -> None:
    image = colours[codes]
    image[:, 3] = SHADE * (1 if chances is None else chances[np.arange(len(codes)), codes])
    ax.imshow(image[None], extent=(0, length, band + SIGNAL[1], band + SIGNAL[0]), aspect="auto", interpolation="none")
    if chances is not None:
        levels = (np.arange(40)[:, None, None] + 0.5) / 40
        stacked = np.minimum((chances.cumsum(1) < levels).sum(2), len(colours) - 1)
        extent = (0, length, band + CERTAINTY[1], band + CERTAINTY[0])
        ax.imshow(colours[stacked], extent=extent, aspect="auto", interpolation="none")


def _number(ax: Axes, band: int, codes: np.ndarray, texts: list[str], width: int) -> None:
    """The state's number under each visit that has room for it, so that no reader depends on colour alone."""
    _, starts, stops, states = runs_of(codes[None])
    wide = (stops - starts >= LEAST_NUMBERED * width) & (states >= 0)
    box = {"boxstyle": "round,pad=0.12", "color": "white", "alpha": 0.85, "linewidth": 0}
    for middle, state in zip((starts + stops)[wide] / 2, states[wide], strict=True):
        place = middle, band + sum(CERTAINTY) / 2
        ax.text(*place, texts[state], ha="center", va="center_baseline", size=7, bbox=box, parse_math=False)


def _mark(ax: Axes, true: Labels, lengths: np.ndarray) -> None:
    """Dashed lines where the true label changes, and its name over each visit that has room for one."""
    rows, labels = encode("true", true)
    if len(rows) < len(lengths) or any(len(row) < length for row, length in zip(rows, lengths, strict=False)):
        raise ValueError("true must have an entry for each row of each recording")
    for band, length in enumerate(lengths):
        _, starts, stops, codes = runs_of(rows[band][None, :length])
        ax.vlines(starts[starts > 0], band + 0.04, band + SIGNAL[1], color="black", linewidth=0.8, linestyle="--")
        for start, stop, code in zip(starts, stops, codes, strict=True):
            if (room := int(2 * MOST_TRUE_NAMES * (stop - start) / lengths.max())) >= 2:
                text = str(labels[code])[:room]
                ax.text((start + stop) / 2, band + SIGNAL[0], text, ha="center", va="bottom", size=7, parse_math=False)
