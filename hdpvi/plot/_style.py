"""What the figures share: axes, colours and legends."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def new_axes(width: float, height: float) -> Axes:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plotting needs matplotlib: install the plot extra, pip install 'hdpvi[plot]'") from error
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def palette(count: int) -> np.ndarray:
    """RGBA colours: matplotlib's usual ones, then always the one that looks least like any so far."""
    from matplotlib import colormaps

    def appearance(rgb: np.ndarray) -> np.ndarray:  # Oklab, where distance follows perceived difference
        cones = [[0.412, 0.536, 0.051], [0.212, 0.681, 0.107], [0.088, 0.282, 0.630]]
        axes = [[0.210, 0.794, -0.004], [1.978, -2.429, 0.451], [0.026, 0.783, -0.809]]
        return np.cbrt(rgb**2.2 @ np.transpose(cones)) @ np.transpose(axes)

    usual = colormaps["tab10"]([0, 1, 2, 3, 4, 5, 6, 8, 9])[:, :3]  # all but its grey
    cube = np.stack(np.meshgrid(*[np.linspace(0.2, 0.92, 9)] * 3), axis=-1).reshape(-1, 3)
    pool = np.vstack([usual, cube[np.ptp(cube, axis=1) > 0.2]])
    looks = appearance(pool)
    chosen, distance = [], np.full(len(pool), np.inf)
    for k in range(count):
        chosen.append(k if k < len(usual) else int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(looks - looks[chosen[-1]], axis=1))
    return np.column_stack([pool[chosen], np.ones(count)])


def add_legend(ax: Axes, entries: list[str], colours: np.ndarray, title: str) -> None:
    from matplotlib.patches import Patch

    per_column = max(4, int(ax.bbox.height / ax.figure.dpi * 4.5))
    legend = ax.legend(
        [Patch(color=colour) for colour in colours[: len(entries)]],
        entries,
        title=title,
        ncols=-(-len(entries) // per_column),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        handlelength=1,
        columnspacing=1,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
