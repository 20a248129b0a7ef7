"""Mean features of blocks of rows, at block lengths that double. Their number is bounded, whatever the data's size."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi.data import Sequences
from hdpvi.emissions._internal import CHUNK_CELLS, View, ramps

ROWS_PER_BLOCK = 64  # A longer block is represented by a sample of its rows, unless it is pooled from shorter ones.
STRETCH = 128  # Blocks are sampled in runs of this many, which is several visits.
LEAST_SEEN = 0.5  # A block is used if this share of its rows is observed.

_ramps = driver_jit()(ramps)


class Blocks(NamedTuple):
    """n blocks of `length` rows, in time order.

    Attributes:
        first_rows: (n,) where each begins.
        runs: (n,) numbers that neighbouring blocks share.
        sums: for each view, the (n, Q, D, M) sum of the features of the block's whole windows.
        seen: for each view, the (n, D) number of those windows. Both are divided by the rows that were looked at.
        complete: whether these are all the blocks of the data.
    """

    length: int
    first_rows: np.ndarray
    runs: np.ndarray
    sums: list[np.ndarray]
    seen: list[np.ndarray]
    complete: bool

    def means(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Each view's (n, Q, D, M) centred means and the (n,) runs, without the blocks that are mostly missing."""
        usable = self.seen[-1].max(1) >= LEAST_SEEN
        means = []
        for sums, seen, average in zip(self.sums, self.seen, self.averages(), strict=True):
            seen = seen[usable, None, :, None]
            means.append((sums[usable] - seen * average) / np.maximum(seen, LEAST_SEEN))
        return means, self.runs[usable]

    def averages(self) -> list[np.ndarray]:
        """Each view's (Q, D, M) mean features."""
        return [
            (sums.sum(0, np.float64) / np.maximum(seen.sum(0, np.float64), 1e-9)[:, None]).astype(np.float32)
            for sums, seen in zip(self.sums, self.seen, strict=True)
        ]


def views_within(views: tuple[View, ...], length: int) -> tuple[View, ...]:
    """The views whose windows reach no further than the next block."""
    return tuple(view for view in views if view.reach <= length)


def doubling(
    rng: np.random.Generator, views: tuple[View, ...], data: Sequences, longest: int, most_cells: int
) -> Iterator[Blocks]:
    """Blocks of 1, 2, 4, ... `longest` rows. Once they cover the data, each length is pooled from the one before."""
    blocks = sample(rng, views, data, 1, most_cells)
    yield blocks
    while 2 * blocks.length <= longest:
        if blocks.complete:
            blocks = _with_views(rng, _paired(blocks), views, data)
        else:
            blocks = sample(rng, views, data, 2 * blocks.length, most_cells)
        yield blocks


def sample(rng: np.random.Generator, views: tuple[View, ...], data: Sequences, length: int, most_cells: int) -> Blocks:
    """All blocks of standardised `data`, or evenly spread stretches of them that have `most_cells` features in all."""
    lengths = np.asarray(data.lengths, np.int64)
    counts = lengths // length
    sequence = np.repeat(np.arange(len(counts)), counts)
    num_features = sum(int(np.prod(view.shape)) for view in views_within(views, length))
    num_stretches = max(most_cells // (num_features * STRETCH), 2)
    complete = len(sequence) <= num_stretches * STRETCH
    if complete:
        chosen, runs = np.arange(len(sequence)), sequence
    else:
        # One stretch from each of equal parts of the data, at a random place in it.
        part = len(sequence) // num_stretches
        starts = part * np.arange(num_stretches) + rng.integers(part - STRETCH + 1, size=num_stretches)
        chosen = (starts[:, None] + np.arange(STRETCH)).ravel()
        sequence = sequence[chosen]
        runs = sequence + np.cumsum(np.diff(chosen, prepend=0) > 1)
    places = chosen - (np.cumsum(counts) - counts)[sequence]
    first_rows = (np.cumsum(lengths) - lengths)[sequence] + length * places
    return _with_views(rng, Blocks(length, first_rows, runs, [], [], complete), views, data)


def _with_views(rng: np.random.Generator, blocks: Blocks, views: tuple[View, ...], data: Sequences) -> Blocks:
    """`blocks` with the views that it lacks and that its length allows."""
    size = min(blocks.length, ROWS_PER_BLOCK)
    stride = blocks.length // size
    rows = blocks.first_rows[:, None] + stride * np.arange(size)
    rows += rng.integers(stride, size=rows.shape)  # An even stride could keep step with a rhythm.
    added = [_pooled(view, data, rows) for view in views_within(views, blocks.length)[len(blocks.sums) :]]
    return blocks._replace(
        sums=blocks.sums + [pair[0] for pair in added], seen=blocks.seen + [pair[1] for pair in added]
    )


def _pooled(view: View, data: Sequences, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `sums` and `seen` of blocks that are represented by the (n, size) `rows`."""
    num_blocks, size = rows.shape
    # One shape of chunk serves every length, and so is compiled once.
    chunk = ROWS_PER_BLOCK * max(1, CHUNK_CELLS // (ROWS_PER_BLOCK * int(np.prod(view.shape))))
    sums, seen = [np.zeros((0, *view.shape), np.float32)], [np.zeros((0, view.shape[1]), np.float32)]
    for part in np.resize(rows, (-(-rows.size // chunk), chunk)):
        features, whole = map(np.asarray, _ramps(view.filters, view.knots, view.taps(data, part)))
        sums.append(features.reshape(-1, size, *view.shape).mean(1))
        seen.append(whole.reshape(-1, size, view.shape[1]).mean(1, np.float32))
    return np.concatenate(sums)[:num_blocks], np.concatenate(seen)[:num_blocks]


def _paired(blocks: Blocks) -> Blocks:
    """Blocks of twice the length. An odd block at the end of a run is left out."""
    index = np.arange(len(blocks.runs))
    place = index - np.searchsorted(blocks.runs, blocks.runs)
    second = index[place % 2 == 1]

    def pool(values: np.ndarray) -> np.ndarray:
        return (values[second - 1] + values[second]) / 2

    sums, seen = [*map(pool, blocks.sums)], [*map(pool, blocks.seen)]
    return Blocks(2 * blocks.length, blocks.first_rows[second - 1], blocks.runs[second], sums, seen, True)


def moving_means(values: np.ndarray, width: int) -> np.ndarray:
    """The mean of each stretch of `width` blocks."""
    size = max(len(values) - width + 1, 0)
    return sum((values[shift : shift + size] for shift in range(1, width)), values[:size]) / width


def neighbours(values: np.ndarray, runs: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means of the `width` blocks before and after each place within a run, and those places."""
    places = np.arange(width, len(values) - width + 1)
    places = places[runs[places - width] == runs[places + width - 1]]
    means = moving_means(values, width)
    return means[places - width], means[places], places


def contrasts(values: np.ndarray, runs: np.ndarray, width: int) -> np.ndarray:
    """Differences between neighbouring stretches of `width` blocks, scaled to the variance of an independent block."""
    before, after, _ = neighbours(values, runs, width)
    return (after - before) * (width / 2) ** 0.5
