"""Curves that show how a fit went."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hdpvi import metrics
from hdpvi.metrics._internal import numbers
from hdpvi.plot._style import axes_or_new, palette

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The marker of each of hdpvi's moves, so that it looks the same in every figure. Other kinds share the spare ones.
_MOVE_MARKERS = {"birth": "^", "merge": "o", "delete": "v", "exchange": "D", "transfer": "s", "reorder": "p"}
_SPARE_MARKERS = "*PX<>"


def elbo(trace: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the ELBO after each lap, and mark the laps at which a fit adopted moves.

    Args:
        trace: A 1-D array, or a fit or any other object with an ``elbo_trace``. Only a fit has moves to mark.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        from hdpvi import plot

        ax = plot.elbo([-950.0, -720.0, -705.0, -704.0])  # or plot.elbo(result)
        ax.figure.savefig("elbo.png")
        ```
    """
    values = numbers("trace", getattr(trace, "elbo_trace", trace))
    if values.ndim != 1 or not values.size:
        raise ValueError(f"the trace must hold one value for each lap, but its shape is {values.shape}")
    ax = axes_or_new(ax, 6, 3.5)
    ax.plot(np.arange(1, len(values) + 1), values, marker="." if len(values) <= 100 else "")
    if moves := getattr(trace, "moves", None):
        _mark_moves(ax, values, moves)
    ax.set(xlabel="lap", ylabel="ELBO (nats)")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.yaxis.set_major_formatter("{x:,.12g}")
    ax.spines[["right", "top"]].set_visible(False)
    return ax


def _mark_moves(ax: Axes, values: np.ndarray, moves: Sequence[tuple[int, str, int]]) -> None:
    """Hollow markers on the curve, so that kinds adopted at the same lap all show. The legend counts each kind."""
    others = sorted({kind for _, kind, _ in moves} - set(_MOVE_MARKERS))
    markers = _MOVE_MARKERS | dict(zip(others, cycle(_SPARE_MARKERS)))
    colours = palette(1 + len(markers))[1:]  # the first is the curve's
    for (kind, marker), colour in zip(markers.items(), colours, strict=True):
        adopted = [(lap, count) for lap, other, count in moves if other == kind]
        if adopted:
            laps, counts = np.transpose(adopted)
            (line,) = ax.plot(laps + 1, values[laps], marker=marker, color=colour, label=f"{kind}: {counts.sum()}")
            line.set(markersize=8, markeredgewidth=1.5, fillstyle="none", linestyle="")
    ax.legend(title="moves adopted", loc="lower right", ncols=2, frameon=False, fontsize="small")


def precision_recall(true: ArrayLike, scores: Any, *, ax: Axes | None = None) -> Axes:
    """Draw precision against recall on held-out pairs.

    Args:
        true: Whether each pair is a link.
        scores: A score for each pair; or a list of such arrays, one for each stage of a fit, which are coloured from
            red (early) to blue (late).
        ax: Where to draw; by default a new figure.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        from hdpvi import plot

        plot.precision_recall([1, 0, 1, 0], [0.9, 0.6, 0.5, 0.1])
        ```
    """
    scores = list(scores) if isinstance(scores, Iterator) else scores
    stages = scores if np.iterable(scores) and np.ndim(next(iter(scores), 0)) else [scores]
    curves = [metrics.precision_recall(true, stage)[:2] for stage in stages]
    ax = axes_or_new(ax, 5, 4)
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LinearSegmentedColormap, Normalize

    shades = LinearSegmentedColormap.from_list("stages", ["#f0603c", "#a064aa", "#14469b"])
    colours = shades(np.linspace(1, 0, len(curves)))[::-1]
    for (precision, recall), colour in zip(curves, colours, strict=True):
        ax.step(np.append(0, recall), np.append(precision[0], precision), color=colour)
    ax.axhline(np.mean(np.asarray(true)), color="0.5", linestyle=":", linewidth=1, label="chance")
    ax.set(xlabel="recall", ylabel="precision", xlim=(0, 1.01), ylim=(0, 1.02))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, frameon=False, fontsize="small")
    ax.spines[["right", "top"]].set_visible(False)
    if len(curves) > 1:
        bar = ax.figure.colorbar(ScalarMappable(Normalize(0, 1), shades), ax=ax, shrink=0.6)
        bar.set_ticks([0, 1], labels=["early in the fit", "late in the fit"])
    return ax
