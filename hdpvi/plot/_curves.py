"""Curves that show how a fit went."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hdpvi import metrics
from hdpvi.metrics._internal import numbers
from hdpvi.plot._style import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def elbo(trace: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the ELBO after each lap.

    Args:
        trace: A 1-D array, or a fit or any other object with an ``elbo_trace``.
        ax: Where to draw; by default a new figure.
    """
    values = numbers("trace", getattr(trace, "elbo_trace", trace))
    if values.ndim != 1 or not values.size:
        raise ValueError(f"the trace must hold one value for each lap, but its shape is {values.shape}")
    ax = axes_or_new(ax, 6, 3.5)
    ax.plot(np.arange(1, len(values) + 1), values, marker="." if len(values) <= 100 else "")
    ax.set(xlabel="lap", ylabel="ELBO (nats)")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.yaxis.set_major_formatter("{x:,.12g}")
    ax.spines[["right", "top"]].set_visible(False)
    return ax


def precision_recall(true: ArrayLike, scores: Any, *, ax: Axes | None = None) -> Axes:
    """Draw precision against recall on held-out pairs.

    Args:
        true: Whether each pair is a link.
        scores: A score for each pair; or a list of such arrays, one for each stage of a fit, which are coloured from
            red (early) to blue (late).
        ax: Where to draw; by default a new figure.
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
        bar.set_ticks([0, 1], labels=["early", "late"])
    return ax
