"""The coordinates in which blocks are compared: at each length of block, their levels, and the shapes within them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from hdpvi.auto._segment.blocks import Blocks, Sums, contrasts, doubling, pooled
from hdpvi.auto._segment.settings import Settings
from hdpvi.data import Sequences
from hdpvi.emissions import Windows
from hdpvi.emissions._internal import NUM_TAPS, View, principal_axes
from hdpvi.memoized._internal import generator

LEVEL_LIMIT = 2  # ranges of a column from its median, beyond which a level counts no further
PRINCIPAL_AXES = 64  # of the features, among which the noise is whitened
NOISE_FLOOR = 0.05  # of its view's mean, added to each feature's noise, or one that hardly varies would dominate
BLOCKS_PER_AXIS = 6
SHORTEST_SAMPLE = 8  # contrasts that a space of blocks needs to measure its noise
TINY = 1e-12


class Space(NamedTuple):
    """A sample of n blocks, in coordinates where neighbouring blocks differ by about one in every direction.

    Attributes:
        shapes: whether the features include the shapes and slopes of the signal, or only its levels.
        windows: they give each row's coordinates, whose mean over a block is the block's.
        points: (n, A), with the axes of greatest variance first.
        first_rows: (n,) where each block begins.
        runs: (n,) numbers from 0 that neighbouring blocks share.
        recordings: (n,) numbers from 0 that the blocks of one recording share.
        num_blocks: how many there are, in the sample or not.
        drifting: the columns whose levels are left out for changing gradually.
    """

    shapes: bool
    length: int
    windows: Windows
    points: np.ndarray
    first_rows: np.ndarray
    runs: np.ndarray
    recordings: np.ndarray
    num_blocks: int
    drifting: tuple[int, ...] = ()

    def along(self, axes: np.ndarray) -> "Space":
        """The same blocks, in the coordinates points @ axes."""
        return self._replace(windows=self.windows.projected(axes), points=self.points @ axes)

    def part(self, kept: np.ndarray) -> "Space":
        """Only the blocks that a mask keeps."""
        index = np.flatnonzero(kept)
        runs = np.r_[0, np.cumsum((np.diff(self.runs[index]) != 0) | (np.diff(index) != 1))]
        recordings = np.unique(self.recordings[index], return_inverse=True)[1]
        return self._replace(
            points=self.points[index], first_rows=self.first_rows[index], runs=runs, recordings=recordings
        )

    def leading(self, settings: Settings) -> "Space":
        """Keep only as many axes as the blocks can support."""
        size = min(settings.num_axes, max(len(self.points) // BLOCKS_PER_AXIS, 2))
        return self.along(np.eye(self.points.shape[1])[:, :size])


def spaces(key: Array, data: Sequences, settings: Settings, wanted: np.ndarray | None = None) -> Iterator[Space]:
    """From the levels of single rows to the shapes within the longest blocks. `wanted` is a mask of rows."""
    rng = generator(key)
    windows, num_plain = _reader(key, rng, data, settings)
    rows = windows.standardized(data)
    for blocks in doubling(rng, list(windows.views), rows, settings, wanted):
        views = windows.views[: len(blocks.sums)]
        found = [
            _space(windows.replace(views=views[:1]), blocks._replace(sums=blocks.sums[:1]), rows, num_plain, settings)
        ]
        if len(views) > 1:
            slope = _linear_view(
                np.linspace(-1, 1, NUM_TAPS) / NUM_TAPS, rows.values.shape[1], max(blocks.length // 4, 1)
            )
            sums = [*blocks.sums, pooled(rng, slope, rows, blocks.first_rows, blocks.length)]
            found.append(
                _space(windows.replace(views=(*views, slope)), blocks._replace(sums=sums), rows, num_plain, settings)
            )
        yield from (space for space in found if space is not None)


def _reader(key: Array, rng: np.random.Generator, data: Sequences, settings: Settings) -> tuple[Windows, int]:
    """Windows with a view of the levels and one for each dilation; and how many of their columns are not mixtures."""
    standard = Windows.from_data(key, data, dilations=())
    mixing = np.eye(data.values.shape[1])
    if len(mixing) > settings.most_columns:
        rows = standard.standardized(data).values
        rows = np.nan_to_num(np.clip(rows[:: len(rows) // settings.most_blocks + 1], -LEVEL_LIMIT, LEVEL_LIMIT))
        rows = (rows - rows.mean(0)).astype(float)
        mixing = principal_axes(rows, settings.most_columns).directions if rows.any() else mixing[:, :1]
    num_plain = mixing.shape[1]
    if num_plain > 1:
        mixing = np.c_[mixing, mixing @ rng.normal(size=(num_plain, settings.num_mixtures))]
    mixed = standard.replace(mixing=mixing).standardized(data)
    mixed = mixed.replace(values=np.where(np.isnan(mixed.values).all(0), 0, mixed.values))
    # The filters sum to zero, so only the scale of a mixture matters to them, and that goes into the mixing.
    filters = Windows.from_data(key, mixed, settings.dilations)
    each = -(-settings.num_filters // mixing.shape[1])
    views = [view.replace(filters=view.filters[:, :each], knots=view.knots[..., :each]) for view in filters.views[1:]]
    levels = _linear_view(np.ones(1), mixing.shape[1], 1)
    return standard.replace(mixing=mixing / filters.spread, views=(levels, *views)), num_plain


def _linear_view(taps: np.ndarray, num_columns: int, dilation: int) -> View:
    """One filter with a single wide ramp, so that its feature is the response itself, up to the limit."""
    knots = np.broadcast_to(np.array([-LEVEL_LIMIT, LEVEL_LIMIT], np.float32)[:, None, None], (2, num_columns, 1))
    return View(taps[:, None].astype(np.float32), knots.copy(), dilation)


def _space(windows: Windows, blocks: Blocks, data: Sequences, num_plain: int, settings: Settings) -> Space | None:
    """None if too few blocks are observed to have neighbours."""
    usable = np.all([sums.seen.max(1) >= 0.5 for sums in blocks.sums], axis=0)
    first_rows = blocks.first_rows[usable]
    if not len(first_rows):
        return None
    recordings = np.unique(data.row_sequence[first_rows], return_inverse=True)[1]
    runs = np.r_[0, np.cumsum((np.diff(first_rows) != blocks.length) | (np.diff(recordings) != 0))]
    shapes = len(windows.views) > 1
    if blocks.length > 1 and len(contrasts(runs, runs, 2)) < SHORTEST_SAMPLE:
        return None

    parts, averages, scales = [], [], []
    drifting = np.zeros(0, int)
    for view, sums in zip(windows.views, blocks.sums, strict=True):
        features, average = Sums(*(x[usable] for x in sums)).centred()
        noise = _mean_square(_neighbour_contrasts(features, runs), features)
        weights = np.ones(len(noise))
        floor = NOISE_FLOOR * noise.mean() + TINY
        if view.shape[0] == 1:  # The levels and the slopes are linear, so those of the mixtures would add nothing.
            weights = (np.arange(len(noise)) < num_plain) * settings.level_weight * len(noise) / num_plain
            drift = _drift(features, runs) if shapes else 0 * noise
            left_out = drift > settings.most_drift * noise
            weights = weights * ~left_out
            if view is windows.views[0] and num_plain == windows.num_columns:
                drifting = np.flatnonzero(left_out[:num_plain])
            noise = np.maximum(noise, drift)
        parts.append(features)
        averages.append(average)
        scales.append(np.sqrt(weights / ((noise + floor) * len(noise))))
    scale = np.concatenate(scales)
    features = np.hstack(parts) * scale.astype(np.float32)
    axes = _whitened_axes(features, runs, settings.shrinkage if shapes else settings.shrinkage / num_plain)
    windows = windows.replace(mean=np.concatenate(averages), projection=scale[:, None] * axes)
    points = (features @ axes.astype(np.float32)).astype(float)
    return Space(
        shapes,
        blocks.length,
        windows,
        points,
        first_rows,
        runs,
        recordings,
        blocks.num_blocks,
        tuple(drifting.tolist()),
    )


def _neighbour_contrasts(values: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Most neighbouring blocks lie in one state, so their differences measure the noise."""
    return np.vstack([contrasts(values, runs, 1), contrasts(values, runs, 2)])


def _mean_square(differences: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    rows = differences if len(differences) else fallback
    return np.einsum("nf,nf->f", rows, rows).astype(float) / len(rows)


def _drift(features: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """(F,) the usual squared contrast at a width of 16 blocks, extrapolated from those at widths of 1 and 4.

    For steps in noise the median contrast does not grow with the width. For a level that drifts or sweeps, it does.
    """
    near, far = (contrasts(features, runs, width) ** 2 for width in (1, 4))
    return np.median(far, 0) ** 2 / (np.median(near, 0) + TINY) if len(far) else np.zeros(features.shape[1])


def _whitened_axes(features: np.ndarray, runs: np.ndarray, shrinkage: float) -> np.ndarray:
    """(F, A) axes along which the noise is white, in order of the blocks' variance: a slow feature analysis."""
    width = features.shape[1]
    if width <= PRINCIPAL_AXES:
        axes = np.eye(width, dtype=np.float32)
    else:
        axes = np.random.default_rng(0).normal(size=(width, min(PRINCIPAL_AXES, len(features)))).astype(np.float32)
        for _ in range(2):
            axes = np.linalg.qr(features.T @ (features @ axes))[0]
    points = (features @ axes).astype(float)
    noise = _neighbour_contrasts(points, runs)
    noise = noise if len(noise) else points
    variances, directions = np.linalg.eigh(noise.T @ noise / len(noise))
    whiten = directions / np.sqrt(np.maximum(variances, 0) + shrinkage * variances.sum() + TINY)
    points = points @ whiten
    spreads, rotation = np.linalg.eigh(points.T @ points)
    varying = max(int((spreads > 1e-9 * spreads[-1]).sum()), 1)
    return axes @ whiten @ rotation[:, ::-1][:, :varying]
