"""The clusters of a stream: how many there are, how large, and what they look like."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hdpvi._foundation.checks import count
from hdpvi.metrics._internal import numbers
from hdpvi.plot._style import axes_or_new, count_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_MAX_NUMBERED = 64


def cluster_growth(trace: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the number of clusters against the rows seen. Each epoch counts its rows again.

    A trace has a point about every thousand rows. Before the first, a result shows when its surviving clusters opened.

    Args:
        trace: A result of `hdpvi.nrm.fit`, or its ``cluster_trace``: (n, 2) rows seen and clusters.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        from hdpvi import plot

        plot.cluster_growth([[1000, 8], [2000, 11], [3000, 12]])
        ```
    """
    points = numbers("trace", getattr(trace, "cluster_trace", trace))
    if points.ndim != 2 or points.shape[1] != 2 or not len(points):
        raise ValueError(f"the trace must hold pairs of rows seen and clusters, but its shape is {points.shape}")
    if not np.isfinite(points).all():
        raise ValueError("the trace must be finite")
    if hasattr(trace, "posterior"):
        births = np.sort(trace.posterior.births)
        opened = 1 + births[(births >= 0) & (births < points[0, 0])][: int(points[0, 1])]
        points = np.vstack([np.column_stack([opened, 1 + np.arange(len(opened))]), points])
    ax = axes_or_new(ax, 5, 3.5)
    ax.plot(*points.T, marker=".", markevery=[-1])
    ax.set(xlabel="rows seen", ylabel="clusters", xlim=(0, 1.03 * ax.dataLim.x1), ylim=(0, 1.05 * ax.dataLim.y1 or 1))
    count_ticks(ax.xaxis, ax.yaxis)
    ax.spines[["right", "top"]].set_visible(False)
    return ax


def cluster_sizes(sizes: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw each cluster's size against its rank, on log scales, where a power law is a straight line.

    Args:
        sizes: (K,) rows in each cluster, in any order. Zeros, such as a posterior's free slots, are left out.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        from hdpvi import plot

        plot.cluster_sizes([120, 40, 22, 9, 3, 1])
        ```
    """
    values = numbers("sizes", sizes)
    if values.ndim != 1 or not np.all(np.isfinite(values) & (values >= 0)) or not values.any():
        raise ValueError("sizes must be a 1-D array of finite numbers, none negative and not all zero")
    values = np.sort(values[values > 0])[::-1]
    ax = axes_or_new(ax, 5, 3.5)
    ax.update_datalim([(2, values[0])])  # so that a lone cluster gets no fractional ranks
    ax.loglog(np.arange(1, len(values) + 1), values, marker=".", linewidth=0.8)
    ax.set(xlabel="cluster, ranked by size", ylabel="rows")
    for axis in ax.xaxis, ax.yaxis:
        _plain_log_ticks(axis)
    ax.spines[["right", "top"]].set_visible(False)
    return ax


def topic_images(probabilities: ArrayLike, shape: tuple[int, int], *, ax: Axes | None = None) -> Axes:
    """Draw each topic as a numbered image, in a grid that reads like text. One scale serves them all.

    Args:
        probabilities: (K, V) word probabilities, where the words are pixels, row by row.
        shape: The height and width of an image, whose product is V.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        from hdpvi import datasets, plot

        plot.topic_images(datasets.bars().topics, (8, 8))
        ```
    """
    topics = numbers("probabilities", probabilities)
    if topics.ndim != 2 or not topics.size or not np.all(np.isfinite(topics) & (topics >= 0)):
        raise ValueError(f"probabilities must be (K, V) finite numbers, none negative; their shape is {topics.shape}")
    if np.shape(shape) != (2,) or np.prod([count("shape", side) for side in shape]) != topics.shape[1]:
        raise ValueError(f"shape must be a height and a width whose product is {topics.shape[1]}, not {shape!r}")
    (height, width), gap = shape, -(-max(shape) // 8)
    columns = min(len(topics), max(8, int(np.sqrt(2 * len(topics)))))
    rows, down, across = -(-len(topics) // columns), height + 3 * gap, width + gap
    corners = [(k // columns * down + 3 * gap, k % columns * across) for k in range(len(topics))]
    grid = np.full((rows * down, columns * across - gap), np.nan)
    for topic, (top, left) in zip(topics, corners, strict=True):
        grid[top : top + height, left : left + width] = topic.reshape(shape)

    ax = axes_or_new(ax, side := min(columns, 8) + 1, np.clip((side - 1) * grid.shape[0] / grid.shape[1], 1.5, 10))
    image = ax.imshow(grid, "viridis", vmin=0, interpolation="nearest")
    for k, (top, left) in enumerate(corners if len(corners) <= _MAX_NUMBERED else ()):
        ax.text(left - 0.5, top - 0.6, str(k), va="bottom", fontsize="small")
    ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.12 / columns, 0.88)), label="probability")
    ax.set_axis_off()
    return ax


def _plain_log_ticks(axis: Axis) -> None:
    """Ticks such as 20 and 1,000, at more than the powers of ten where those are few."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    low, high = axis.get_view_interval()
    steps = (1,) if high > 200 * low else (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=steps) if high > 10 * low else MaxNLocator(5, integer=True))
    axis.set_major_formatter("{x:,.10g}")
    axis.set_minor_formatter(NullFormatter())
