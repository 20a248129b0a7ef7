"""Which state follows which."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hdpvi.metrics._internal import Labels, encode
from hdpvi.plot._style import axes_or_new, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_COUNTED = 25  # states, above which the cells have no room for numbers
MOST_TICKS = 50


def transitions(labels: Labels, *, names: Sequence[Any] | None = None, ax: Axes | None = None) -> Axes:
    """Draw the changes of state as a matrix: each cell has their number, and is shaded by its share of its row.

    Steps that stay in a state are left out, since they would outweigh all the others.

    Args:
        labels: each row's state: a 1-D array, a list of them, or a (B, T) array padded with -1.
        names: a name for each state, by its number.
        ax: where to draw; by default a new figure.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        from hdpvi import plot

        plot.transitions([0, 0, 1, 1, 2, 0, 1], names=["sit", "stand", "walk"])
        ```
    """
    rows, states = encode("labels", labels)
    if not states:
        raise ValueError("there are no steps to draw")
    if names is not None and (isinstance(states[-1], str) or states[-1] >= len(names)):
        raise ValueError(f"names must have an entry for each state's number, up to {states[-1]!r}")
    size = len(states)
    path = np.concatenate([np.append(row, -1) for row in rows])
    changes = np.flatnonzero((path[:-1] != path[1:]) & (path[:-1] >= 0) & (path[1:] >= 0))
    counts = np.bincount(path[changes] * size + path[changes + 1], minlength=size**2).reshape(size, size)
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)

    side = min(3 + 0.28 * size, 10)
    ax = axes_or_new(ax, side + 1.2, side)
    image = ax.imshow(
        np.ma.masked_array(shares, np.eye(size, dtype=bool)), cmap="Blues", vmin=0, vmax=1, interpolation="none"
    )
    ax.set_facecolor("0.88")
    ax.figure.colorbar(image, ax=ax, label="share of the changes from a state", shrink=0.7)
    for source, target in np.argwhere(counts) if size <= MOST_COUNTED else ():
        colour = "white" if shares[source, target] > 0.55 else "black"
        ax.text(target, source, f"{counts[source, target]:,}", ha="center", va="center", size=8, color=colour)
    ticks = range(0, size, -(-size // MOST_TICKS))
    texts = shorten((states[k] if names is None else names[states[k]] for k in ticks), 20)
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(ticks, texts, parse_math=False, **(slant if max(map(len, texts)) > 2 else {}))
    ax.set_yticks(ticks, texts, parse_math=False)
    ax.set(xlabel="to state", ylabel="from state")
    return ax
