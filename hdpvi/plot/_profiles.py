"""What tells clusters of vectors apart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hdpvi.plot._style import axes_or_new, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CLUSTERS = 40
MOST_COLUMNS = 16
LIMIT = 2.5  # standard deviations, at which the colours are strongest


def profiles(
    sizes: np.ndarray, means: np.ndarray, deviations: np.ndarray, columns: Sequence[str] | None, ax: Axes | None
) -> Axes:
    """The (K, D) means as text, coloured by their distance from the column's mean."""
    weights = sizes[:, None] * ~np.isnan(means)
    weights = weights / np.maximum(weights.sum(0), np.finfo(float).tiny)
    offsets = means - np.nansum(weights * means, 0)
    variances = np.nansum(weights * (offsets**2 + deviations**2), 0)
    scores = offsets / np.sqrt(np.where(variances > 0, variances, np.inf))
    across = np.sort(np.argsort(-np.nansum(weights * scores**2, 0), kind="stable")[:MOST_COLUMNS])
    down = np.sort(np.argsort(-sizes, kind="stable")[: min(MOST_CLUSTERS, np.count_nonzero(sizes))])
    scores = scores[down][:, across]

    ax = axes_or_new(ax, 3.5 + 0.6 * len(across), 2.2 + 0.24 * len(down))
    image = ax.imshow(scores, cmap="RdBu_r", vmin=-LIMIT, vmax=LIMIT, aspect="auto", interpolation="none")
    ax.figure.colorbar(image, ax=ax, label="standard deviations\nfrom the column's mean")
    for (row, column), mean in np.ndenumerate(means[down][:, across]):
        text = "" if np.isnan(mean) else f"{mean:,.0f}" if 1e3 <= abs(mean) < 1e6 else f"{mean:.3g}"
        colour = "white" if abs(scores[row, column]) > 0.6 * LIMIT else "black"
        ax.text(column, row, text, ha="center", va="center", size=7, color=colour)
    texts = shorten((f"x{column}" if columns is None else columns[column] for column in across), 20)
    ax.set_xticks(range(len(across)), texts, rotation=45, ha="right", rotation_mode="anchor", parse_math=False)
    ax.set_yticks(range(len(down)), [f"{cluster} ({sizes[cluster]:,.0f})" for cluster in down])
    ax.set(ylabel="cluster (rows)")
    ax.set_title("each cluster's means", loc="left", fontsize="medium")
    return ax
