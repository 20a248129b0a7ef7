"""Mean features of blocks of rows, at lengths that double. Their number is bounded, whatever the data's size."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi.auto._segment.settings import Settings
from hdpvi.data import Sequences
from hdpvi.emissions._internal import View, chunk_rows, ramps

ROWS_PER_BLOCK = 64  # A longer block is represented by a sample of its rows, unless it is pooled from shorter ones.
SHORTEST_RUN = 8  # blocks that a sequence must hold to say anything of a scale

_ramps = driver_jit()(ramps)


class Sums(NamedTuple):
    """One view's features of n blocks. Both arrays are divided by the number of rows that were looked at."""

    features: np.ndarray  # (n, Q, D, M) summed over the whole windows
    seen: np.ndarray  # (n, D) the number of those

    def centred(self) -> tuple[np.ndarray, np.ndarray]:
        """The (n, F) block means less their (F,) average, and that average. A missing column is at its average."""
        average = self.features.sum(0, np.float64) / np.maximum(self.seen.sum(0, np.float64), 1e-9)[:, None]
        seen = self.seen[:, None, :, None]
        means = (self.features - seen * average.astype(np.float32)) / np.maximum(seen, 0.5)
        return means.reshape(len(means), average.size), average.ravel()


class Blocks(NamedTuple):
    """n blocks of `length` rows, in time order."""

    length: int
    first_rows: np.ndarray  # (n,)
    sums: list[Sums]  # for each view that blocks of this length use
    num_blocks: int  # that the n were sampled from


def longest_block(lengths: np.ndarray, settings: Settings) -> int:
    length = 1
    while (counts := lengths // (2 * length))[counts >= SHORTEST_RUN].sum() >= settings.fewest_blocks:
        length *= 2
    return length


def doubling(
    rng: np.random.Generator, views: list[View], data: Sequences, settings: Settings, wanted: np.ndarray | None
) -> Iterator[Blocks]:
    """Blocks of 1, 2, 4, ... rows of standardised `data`. A view joins once its reach is at most two blocks."""
    lengths = np.asarray(data.lengths, np.int64)
    unwanted = None if wanted is None else np.r_[0, np.cumsum(~wanted)]
    earlier = None
    for length in (2**power for power in range(longest_block(lengths, settings).bit_length())):
        first_rows = all_blocks(lengths, length)
        if unwanted is not None:
            first_rows = first_rows[unwanted[first_rows + length] == unwanted[first_rows]]
        if not (num_blocks := len(first_rows)):
            return
        sums: list[Sums] = [] if earlier is None else _paired(earlier, first_rows)
        complete = num_blocks <= settings.most_blocks
        if not complete:
            starts = np.linspace(0, len(first_rows) - settings.stretch, settings.most_blocks // settings.stretch)
            first_rows = first_rows[(starts.astype(int)[:, None] + np.arange(settings.stretch)).ravel()]
        sums += [pooled(rng, view, data, first_rows, length) for view in views[len(sums) :] if view.reach <= 2 * length]
        blocks = Blocks(length, first_rows, sums, num_blocks)
        earlier = blocks if complete else None
        yield blocks


def all_blocks(lengths: np.ndarray, length: int) -> np.ndarray:
    """The first row of every whole block."""
    counts = lengths // length
    places = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(np.cumsum(lengths) - lengths, counts) + length * places


def pooled(rng: np.random.Generator, view: View, data: Sequences, first_rows: np.ndarray, length: int) -> Sums:
    size = min(length, ROWS_PER_BLOCK)
    stride = length // size
    rows = first_rows[:, None] + stride * np.arange(size)
    rows += rng.integers(stride, size=rows.shape)  # An even stride could keep step with a rhythm.
    chunk = chunk_rows(view)
    features, seen = [], []
    for part in np.resize(rows, (-(-rows.size // chunk), chunk)):
        values, whole = map(np.asarray, _ramps(view.filters, view.knots, view.taps(data, part)))
        features.append(values.reshape(-1, size, *view.shape).mean(1))
        seen.append(whole.reshape(-1, size, view.shape[1]).mean(1, np.float32))
    return Sums(np.concatenate(features)[: len(rows)], np.concatenate(seen)[: len(rows)])


def _paired(shorter: Blocks, first_rows: np.ndarray) -> list[Sums]:
    first = np.searchsorted(shorter.first_rows, first_rows)
    return [Sums(*((x[first] + x[first + 1]) / 2 for x in sums)) for sums in shorter.sums]


def contrasts(values: np.ndarray, runs: np.ndarray, width: int) -> np.ndarray:
    """Differences between neighbouring stretches of `width` blocks, scaled to the variance of an independent block."""
    count = max(len(values) - 2 * width + 1, 0)
    within = runs[:count] == runs[2 * width - 1 :]
    total = sum(values[width + step :][:count] - values[step:][:count] for step in range(width))
    return np.asarray(total)[within] / np.float32(2 * width) ** 0.5
