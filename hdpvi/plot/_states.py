"""Figures of what describes the states: their bits, and their locations."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from hdpvi.metrics._internal import Labels, encode, numbers
from hdpvi.plot._style import axes_or_new, count_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LINES = 200
_MAX_NUMBERED = 20


def speakers(estimated: ArrayLike, true: ArrayLike | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw when each speaker is on.

    Args:
        estimated: (T, D) bits, or their posterior means. Padding of -1 and NaN are left blank.
        true: (T, D) bits, to draw in orange above each speaker's row.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        from hdpvi import plot

        plot.speakers([[0.9, 0.0], [0.6, 0.2], [0.1, 1.0]], true=[[1, 0], [1, 0], [0, 1]])
        ```
    """
    bands = [numbers("estimated", estimated).T]
    if bands[0].ndim != 2 or not bands[0].size:
        raise ValueError(f"estimated must have shape (T, D), not {bands[0].T.shape}")
    if true is not None:
        bands.insert(0, numbers("true", true).T)
        if bands[0].shape != bands[1].shape:
            raise ValueError(f"true has shape {bands[0].T.shape}, but estimated has {bands[1].T.shape}")
    ax, (count, steps) = axes_or_new(ax, 9, 4.5), bands[0].shape
    inks = np.array([(0.9, 0.5, 0.1), (0.1, 0.25, 0.5)])[-len(bands) :]
    rows = 1 - np.nan_to_num(np.clip(bands, 0, 1))[..., None] * (1 - inks[:, None, None])
    image = np.stack([*np.repeat(rows, 2, axis=0), np.ones_like(rows[0])], axis=1).reshape(-1, steps, 3)
    ax.imshow(image, aspect="auto", interpolation="nearest", extent=(0, steps, count - 0.4, -0.4))
    ax.set(xlabel="step", ylabel="speaker", yticks=range(0, count, count // 20 + 1))
    count_ticks(ax.xaxis, most=8)
    if true is not None:
        ax.set_title("true (orange) above estimated (blue)", loc="left", fontsize="medium")
    return ax


def locations(locations: ArrayLike, paths: Labels, *, ax: Axes | None = None) -> Axes:
    """Draw the visited states at their first two coordinates, and number the largest where there is room.

    A state's area follows its steps, and a line's width the transitions between two states.

    Args:
        locations: (C, P) the location of each state in one draw.
        paths: That draw's states: a 1-D array, a list of them, or a (B, T) array padded with -1.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        from hdpvi import plot

        plot.locations([[0.0, 0.0], [1.0, 0.2], [0.4, 1.0]], paths=[0, 0, 1, 2, 2, 0])
        ```
    """
    points, (rows, states) = numbers("locations", locations), encode("paths", paths)
    if points.ndim != 2 or not points.size:
        raise ValueError(f"locations must be one draw's, of shape (C, P), not {points.shape}")
    if not states or isinstance(states[-1], str) or states[-1] >= len(points):
        raise ValueError(f"paths must visit states from 0 to {len(points) - 1}, the rows of locations")
    if not np.isfinite(points := points[states]).all():
        raise ValueError("locations must be finite")
    is_flat, points = points.shape[1] == 1, np.pad(points, ((0, 0), (0, 1)))[:, :2]
    path = np.concatenate([np.append(row, -1) for row in rows])
    sizes = np.bincount(path[path >= 0])
    moves = np.sort(np.column_stack([path[:-1], path[1:]]))
    pairs, counts = np.unique(moves[(moves[:, 0] >= 0) & (moves[:, 0] != moves[:, 1])], axis=0, return_counts=True)

    ax = axes_or_new(ax, 5.5, 2 if is_flat else 5)
    for index in np.argsort(-counts)[:_MAX_LINES]:
        width = 0.2 + 3 * counts[index] / counts.max()
        ax.plot(*points[pairs[index]].T, color="0.6", linewidth=width, alpha=0.6, zorder=1)
    order = np.argsort(-sizes)  # the small ones on top
    x, y = points[order].T
    ax.scatter(x, y, s=15 + 400 * sizes[order] / sizes.max(), color="#8fbfe0", edgecolors="#14469b", zorder=2)
    largest = order[:_MAX_NUMBERED]
    crowded = np.abs(points[largest, None] - points[largest]).max(2) < 0.05 * np.ptp(points, axis=0).max()
    for k in largest[~np.tril(crowded, -1).any(1)]:
        ax.annotate(str(states[k]), points[k], ha="center", va="center_baseline", fontsize="small")
    ax.set(xlabel="location 0", ylabel="location 1")
    ax.yaxis.set_visible(not is_flat)
    ax.margins(0.1)
    ax.set_aspect("equal", "datalim")
    return ax
