"""Sequences as bands coloured by state."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hdpvi.metrics import match_labels
from hdpvi.metrics._internal import Labels, encode, unpadded_length
from hdpvi.plot._style import add_legend, axes_or_new, count_ticks, label_texts, palette, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
        names: A name for each sequence; by default its number. Long names and labels are shortened.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        from hdpvi import plot

        plot.segments([0, 0, 1, 1, 1], true=["sit", "sit", "sit", "run", "run"])
        ```
    """
    rows, states = encode("estimated", estimated)
    lengths = [unpadded_length(row) for row in rows]
    if names is not None and not np.iterable(names):
        raise TypeError(f"names must hold a name for each sequence, got {names!r}")
    names = range(len(rows)) if names is None else list(names)
    if not states:
        raise ValueError("there are no steps to draw")
    if len(names) != len(rows):
        raise ValueError(f"there are {len(rows)} sequences but {len(names)} names")

    true_rows, labels = ([], []) if true is None else encode("true", true)
    matching = {} if true is None else match_labels(true, estimated)
    unmatched = [state for state in states if state not in matching]
    slots = [labels.index(matching[s]) if s in matching else len(labels) + unmatched.index(s) for s in states]
    partners = {label: f": state {state}" for state, label in matching.items()}
    num_colours, legend = len(labels) + len(unmatched), []
    if num_colours <= _MAX_LEGEND:
        width = 24 if num_colours <= 12 else 16
        texts = label_texts(labels, width)
        legend += [text + partners.get(label, ": no state") for label, text in zip(labels, texts, strict=True)]
        legend += [text if true is None else f"no label: state {text}" for text in shorten(unmatched, width)]

    ax = axes_or_new(ax, 10, min(10, max(1.6 + len(rows) * (0.25 if true is None else 0.45), len(legend) / 9)))
    colours = np.vstack([palette(num_colours), _UNLABELLED])  # so that the code -1 is grey
    layers = [(true_rows, colours), (rows, colours[[*slots, -1]])] if true_rows else [(rows, colours)]
    image = _bands(layers, lengths)
    extent = (0, max(lengths), len(rows) - 0.5, -0.5)
    ax.imshow(image, extent=extent, aspect="auto", interpolation="nearest")

    ticks = range(0, len(rows), -(-len(rows) // _MAX_TICKS))
    ax.set_yticks(ticks, shorten((names[n] for n in ticks), 28), parse_math=False)
    ax.set(xlabel="step", ylabel="sequence")
    if true is not None:
        ax.set_title("true above, estimated below", loc="left", fontsize="medium")
        if len(rows) <= _MAX_TICKS:
            ax.hlines(range(len(rows)), 0, lengths, color="white", linewidth=0.6)
    ax.tick_params(axis="y", length=0)
    count_ticks(ax.xaxis, most=6)
    ax.spines[["left", "right", "top"]].set_visible(False)
    if legend:
        add_legend(ax, legend, colours, "state" if true is None else "true label: its state")
    return ax


def _bands(layers: list[tuple[list[np.ndarray], np.ndarray]], lengths: list[int]) -> np.ndarray:
    """An RGBA image with a band for each sequence, and in it a stripe for each layer of (codes, colours)."""
    width = min(max(lengths), _MAX_COLUMNS)
    steps = ((np.arange(width) + 0.5) * max(lengths) / width).astype(int)
    stripe, margin = (4, 1) if len(lengths) <= 100 else (1, 0)  # margins thinner than a pixel would only flicker
    image = np.zeros((len(lengths), len(layers) * stripe + 2 * margin, width, 4), np.uint8)
    for n, length in enumerate(lengths):
        shown = steps[steps < length]
        if length and len(shown) < (least := width // 300):  # widened, or it would fall between two pixels
            shown = np.arange(least) * length // least
        for k, (rows, colours) in enumerate(layers):
            top = margin + k * stripe
            image[n, top : top + stripe, : len(shown)] = np.round(255 * colours[rows[n][shown]])
    return image.reshape(-1, width, 4)
