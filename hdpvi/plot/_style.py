"""What the figures share: axes, ticks, colours and legends."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import takewhile
from typing import TYPE_CHECKING, Any

import numpy as np

from hdpvi._foundation.checks import instance

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

LIGHTNESS_WEIGHT = 0.4  # Shading pales the colours, so that a dark blue and a mid blue look alike: hue counts for more.

_uses_pyplot = ContextVar("uses_pyplot", default=True)


@contextmanager
def without_pyplot() -> Iterator[None]:
    """New figures belong to no window, and a notebook does not show them a second time."""
    token = _uses_pyplot.set(False)
    try:
        yield
    finally:
        _uses_pyplot.reset(token)


def new_figure(width: float, height: float) -> Figure:
    """Of this size in inches."""
    try:
        from matplotlib import figure
    except ImportError as error:
        raise ImportError("plotting needs matplotlib: install the plot extra, pip install 'hdpvi[plot]'") from error
    if not _uses_pyplot.get():
        return figure.Figure((width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes_or_new(ax: Axes | None, width: float, height: float) -> Axes:
    """The caller's axes, or those of a new figure of this size in inches."""
    if ax is None:
        return new_figure(width, height).subplots()
    from matplotlib import axes

    return instance("ax", ax, axes.Axes)


def count_ticks(*axes: Axis, most: int = 5) -> None:
    """Ticks at whole numbers, written as 12,000."""
    from matplotlib.ticker import MaxNLocator

    for axis in axes:
        axis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 2.5, 5, 10]))
        axis.set_major_formatter("{x:,.0f}")


def shorten(names: Iterable[Any], width: int) -> list[str]:
    """Each name cut to `width` characters, around the place where it parts from the name most like it."""
    texts, short = [str(name) for name in names], []
    for text in texts:
        agreements = (map(str.__eq__, text, other) for other in texts if other != text)
        shared = max((sum(takewhile(bool, same)) for same in agreements), default=0)
        start = max(0, min(shared - width // 2, len(text) - width)) if shared > width - 4 else 0
        short.append("…" * (start > 0) + text[start : start + width] + "…" * (start + width < len(text)))
    return short


def label_texts(labels: list[Any], width: int) -> list[str]:
    """True labels for a legend. A number is called a label, so that it is not taken for a state's."""
    return [f"label {text}" if text.isdigit() else text for text in shorten(labels, width)]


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
    looks = appearance(pool) * (LIGHTNESS_WEIGHT, 1, 1)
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
