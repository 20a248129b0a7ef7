"""Labelled recordings as the figures take them, and the choice of what to draw."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hdpvi.data._internal import Timeline, column_numbers
from hdpvi.metrics._internal import Labels, encode


class Band(NamedTuple):
    """A stretch of one recording."""

    sequence: int
    rows: np.ndarray  # counted with the recordings end to end


class Scene(NamedTuple):
    values: np.ndarray  # (N, D)
    codes: np.ndarray  # (N,) each row's place among the states, or -1
    states: list[Any]
    columns: Sequence[Any] | None
    timeline: Timeline

    def named(self, names: Sequence[Any] | None) -> "Scene":
        """With other names for the recordings, if any are given."""
        if names is None:
            return self
        if len(names) != len(self.timeline.lengths):
            raise ValueError(f"names must have {len(self.timeline.lengths)} entries, got {len(names)}")
        return self._replace(timeline=self.timeline.replace(names=tuple(names)))

    def bands(self, recordings: Any = None, start: Any = None, stop: Any = None) -> list[Band]:
        """For each of these recordings that has rows in the stretch."""
        timeline = self.timeline
        numbers = range(len(timeline.lengths)) if recordings is None else timeline.numbers_of(recordings)
        bands = [Band(number, timeline.rows_between(number, start, stop)) for number in numbers]
        if not any(len(band.rows) for band in bands):
            raise ValueError(f"the chosen recordings have no rows from {start!r} to {stop!r}")
        return [band for band in bands if len(band.rows)]

    def channels(self, columns: Any, most: int) -> np.ndarray:
        """The numbers of these columns, or by default of the `most` that best tell the states apart."""
        if columns is None:
            return _telling(self.values, self.codes, most)
        names = None if self.columns is None else tuple(map(str, self.columns))
        if not (numbers := column_numbers(columns, names, self.values.shape[1])):
            raise ValueError("columns must name at least one")
        return np.array(numbers)

    def channel_names(self, channels: np.ndarray) -> list[Any]:
        return [channel if self.columns is None else self.columns[channel] for channel in channels]

    def coded(self, name: str, labels: Labels) -> tuple[np.ndarray, list[Any]]:
        """Other labels of the same rows, as (N,) codes and what they stand for."""
        lengths = self.timeline.lengths
        rows, distinct = encode(name, self.timeline.in_order(labels))
        if len(rows) < len(lengths) or any(len(row) < length for row, length in zip(rows, lengths, strict=False)):
            raise ValueError(f"{name} must have an entry for each row of each recording")
        return np.concatenate([row[:length] for row, length in zip(rows, lengths, strict=False)]), distinct


def _telling(values: np.ndarray, codes: np.ndarray, most: int) -> np.ndarray:
    """The columns, in order, in which the states' means explain the largest share of the variance."""
    if values.shape[1] <= most:
        return np.arange(values.shape[1])
    stride = len(values) // 20_000 + 1
    heights, codes = np.nan_to_num(scaled(values[::stride]), nan=0.5), codes[::stride]
    heights -= heights.mean(0)
    between = sum(heights[codes == code].sum(0) ** 2 / (codes == code).sum() for code in np.unique(codes))
    return np.sort(np.argsort(-between / ((heights**2).sum(0) + 1e-12), kind="stable")[:most])


def scaled(values: np.ndarray) -> np.ndarray:
    """Each column between 0 and 1. The wildest thousandth at either end is cut off."""
    sample = np.ma.masked_invalid(values[:: len(values) // 20_000 + 1])
    ranges = [np.quantile(c.compressed(), [0.001, 0.999]) if c.count() else (0, 0) for c in sample.T]
    low, high = np.array(ranges).T
    return np.clip(0.5 + (values - (low + high) / 2) / np.where(high > low, high - low, 1), 0, 1)
