"""Figures of segmentations and of the ELBO. They need matplotlib, which the ``plot`` extra installs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hdpvi.metrics._segmentation import Labels, encode, match_labels, unpadded_length

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["elbo", "segments"]

_MAX_COLUMNS = 4000  # longer sequences are sampled at this many steps, more than a page can show
_MAX_TICKS = 40
_MAX_LEGEND = 48
_UNLABELLED = (0.88, 0.88, 0.88, 1.0)


def segments(
    estimated: Labels, true: Labels | None = None, *, names: Sequence[Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw one horizontal band for each sequence, coloured by state.

    Args:
        estimated: The states: a 1-D array, a list of them, or a (B, T) array padded with -1.
        true: Labels to draw in the upper half of each band. A state takes the colour of the label that
            `hdpvi.metrics.match_labels` gives it, or else a colour of its own. Unlabelled steps are grey.
        names: A name for each sequence; by default its number.
        ax: Where to draw; by default a new figure.
    """
    rows, states = encode(estimated)
    lengths = [unpadded_length(row) for row in rows]
    names = range(len(rows)) if names is None else list(names)
    if not states:
        raise ValueError("there are no steps to draw")
    if len(names) != len(rows):
        raise ValueError(f"there are {len(rows)} sequences but {len(names)} names")

    true_rows, labels = ([], []) if true is None else encode(true)
    matching = {} if true is None else match_labels(true, estimated)
    unmatched = [state for state in states if state not in matching]
    slots = [labels.index(matching[s]) if s in matching else len(labels) + unmatched.index(s) for s in states]
    partners = {label: f" ({state})" for state, label in matching.items()}
    legend = [f"{label}{partners.get(label, '')}" for label in labels]
    legend += [str(state) if true is None else f"({state})" for state in unmatched]

    ax = ax or _new_axes(10, min(10, max(1.6 + len(rows) * (0.25 if true is None else 0.45), len(legend) / 9)))
    colours = np.vstack([_palette(len(legend)), _UNLABELLED])  # so that the code -1 is grey
    layers = [(true_rows, colours), (rows, colours[[*slots, -1]])] if true_rows else [(rows, colours)]
    image = _bands(layers, lengths)
    extent = (0, max(lengths), len(rows) - 0.5, -0.5)
    ax.imshow(image, extent=extent, aspect="auto", interpolation="nearest")

    ticks = range(0, len(rows), -(-len(rows) // _MAX_TICKS))
    ax.set_yticks(ticks, [str(names[n]) for n in ticks], parse_math=False)
    ax.set(xlabel="step", ylabel="sequence")
    if true is not None:
        ax.set_title("true above, estimated below", loc="left", fontsize="medium")
        if len(rows) <= _MAX_TICKS:
            ax.hlines(range(len(rows)), 0, lengths, color="white", linewidth=0.6)
    ax.tick_params(axis="y", length=0)
    ax.locator_params(axis="x", integer=True)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.spines[["left", "right", "top"]].set_visible(False)
    if len(legend) <= _MAX_LEGEND:
        _legend(ax, legend, colours, "state" if true is None else "label (state)")
    return ax


def elbo(trace: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the ELBO after each lap.

    Args:
        trace: A 1-D array, or a fit or any other object with an ``elbo_trace``.
        ax: Where to draw; by default a new figure.
    """
    values = np.asarray(getattr(trace, "elbo_trace", trace), dtype=float)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"the trace must hold one value for each lap, but its shape is {values.shape}")
    ax = ax or _new_axes(6, 3.5)
    ax.plot(np.arange(1, len(values) + 1), values, marker="." if len(values) <= 100 else "")
    ax.set(xlabel="lap", ylabel="ELBO (nats)")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    ax.spines[["right", "top"]].set_visible(False)
    return ax


def _new_axes(width: float, height: float) -> Axes:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plotting needs matplotlib: install the plot extra, pip install 'hdpvi[plot]'") from error
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _bands(layers: list[tuple[list[np.ndarray], np.ndarray]], lengths: list[int]) -> np.ndarray:
    """An RGBA image with a band for each sequence, and in it a stripe for each layer of (codes, colours)."""
    width = min(max(lengths), _MAX_COLUMNS)
    steps = ((np.arange(width) + 0.5) * max(lengths) / width).astype(int)
    stripe, margin = (4, 1) if len(lengths) <= 100 else (1, 0)  # margins thinner than a pixel would only flicker
    image = np.zeros((len(lengths), len(layers) * stripe + 2 * margin, width, 4), np.uint8)
    for n, length in enumerate(lengths):
        shown = steps[steps < length]
        for k, (rows, colours) in enumerate(layers):
            top = margin + k * stripe
            image[n, top : top + stripe, : len(shown)] = np.round(255 * colours[rows[n][shown]])
    return image.reshape(-1, width, 4)


def _palette(count: int) -> np.ndarray:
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


def _legend(ax: Axes, entries: list[str], colours: np.ndarray, title: str) -> None:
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
