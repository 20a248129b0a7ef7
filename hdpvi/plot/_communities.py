"""Graphs with their nodes in one order: by main community, and within it from the core outwards."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from hdpvi.metrics._internal import numbers
from hdpvi.plot._style import add_legend, axes_or_new, count_ticks, palette

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Normalize

_MAX_BINS = 300  # more nodes than this are pooled with their neighbours in the order, so that each bin gets a pixel
_MAX_LEGEND = 24
_NODE_LABEL = "node, ordered by main community"


def adjacency(links: ArrayLike, memberships: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw the observed links, with the nodes ordered by main community. A large graph shows their density.

    Args:
        links: (E, 2) row numbers, as in `hdpvi.Graph.links`. A link is drawn in its source's row.
        memberships: (N, K) shares of each node in each community.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        from hdpvi import datasets, plot

        graph = datasets.toy_graph()
        plot.adjacency(graph.pairs, graph.memberships)
        ```
    """
    shares, links = _as_shares(memberships), numbers("links", links)
    if links.ndim != 2 or links.shape[1] != 2 or links.dtype.kind not in "iu":
        raise ValueError(f"links must be integers of shape (E, 2), not {links.dtype} {links.shape}")
    if np.any((links < 0) | (links >= len(shares))):
        raise ValueError(f"links must be row numbers from 0 to {len(shares) - 1}, as in graph.links, rather than ids")
    bins = _bins(shares)
    sizes = np.bincount(bins)
    counts = np.zeros((len(sizes), len(sizes)))
    np.add.at(counts, tuple(bins[links].T), 1)
    density = counts / np.outer(sizes, sizes)

    ax = axes_or_new(ax, 7, 5)
    from matplotlib.colors import LogNorm, Normalize

    if len(sizes) == len(shares) or not len(links):
        return _matrix(ax, density, shares, Normalize(0, 1), "observed links", None)
    norm = LogNorm(density[density > 0].min() / 5, density.max())  # so that a single link is still seen
    return _matrix(ax, density, shares, norm, "observed links", "share of pairs linked")


def link_probabilities(memberships: ArrayLike, block_probabilities: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw the probability of each link, in the order of `adjacency`. A large graph shows local means.

    Args:
        memberships: (N, K) shares of each node in each community.
        block_probabilities: (K, K) probabilities of a link from one community to another.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        import numpy as np
        from hdpvi import datasets, plot

        graph = datasets.toy_graph()
        plot.link_probabilities(graph.memberships, 0.8 * np.eye(6))
        ```
    """
    shares, blocks = _as_shares(memberships), numbers("block_probabilities", block_probabilities)
    if blocks.shape != (size := shares.shape[1], size):
        raise ValueError(f"block_probabilities must have shape ({size}, {size}), not {blocks.shape}")
    if not np.all((blocks >= 0) & (blocks <= 1)):
        raise ValueError("block_probabilities must lie between 0 and 1")
    pooled = _pooled(shares)
    probabilities = pooled @ blocks @ pooled.T

    ax = axes_or_new(ax, 7, 5)
    from matplotlib.colors import PowerNorm

    norm = PowerNorm(0.5, 0, probabilities.max() or 1)  # the square root brings out the overlaps
    return _matrix(ax, probabilities, shares, norm, "link probabilities", "probability")


def memberships(memberships: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw each node as a stack of its shares, in the order of `adjacency`. A large graph shows local means.

    Args:
        memberships: (N, K) shares of each node in each community.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes that were drawn on.

    Example:
        ```python
        from hdpvi import datasets, plot

        graph = datasets.toy_graph()
        plot.memberships(graph.memberships)
        ```
    """
    shares = _as_shares(memberships)
    pooled, edges = _pooled(shares), np.append(0, np.bincount(_bins(shares)).cumsum())
    ax = axes_or_new(ax, 10, 2.8)
    colours = palette(shares.shape[1])
    ax.stackplot(edges, np.vstack([pooled, pooled[-1]]).T, colors=colours.tolist(), step="post", linewidth=0)
    ax.set(xlabel=_NODE_LABEL, ylabel="membership", xlim=(0, len(shares)), ylim=(0, 1))
    count_ticks(ax.xaxis, most=8)
    if len(colours) <= _MAX_LEGEND:
        add_legend(ax, [str(k) for k in range(len(colours))], colours, "community")
    return ax


def _as_shares(memberships: ArrayLike) -> np.ndarray:
    shares = numbers("memberships", memberships)
    if shares.ndim != 2 or not shares.size:
        raise ValueError(f"memberships must have shape (N, K), not {shares.shape}")
    if not np.all(np.isfinite(shares) & (shares >= 0)):
        raise ValueError("memberships must be finite numbers, none of them negative")
    return shares


def _bins(shares: np.ndarray) -> np.ndarray:
    """Each node's place in the order, counted in bins."""
    places = np.argsort(np.lexsort((-shares.max(axis=1).astype(float), shares.argmax(axis=1))))
    return places * min(len(shares), _MAX_BINS) // len(shares)


def _pooled(shares: np.ndarray) -> np.ndarray:
    """The mean memberships in each bin."""
    bins = _bins(shares)
    return np.column_stack([np.bincount(bins, column) / np.bincount(bins) for column in shares.T])


def _matrix(ax: Axes, values: np.ndarray, shares: np.ndarray, norm: Normalize, title: str, scale: str | None) -> Axes:
    """An image over pairs of nodes, with a strip in the colours of the main communities along two sides."""
    size, strip = len(shares), 0.025 * len(shares)
    main = np.sort(shares.argmax(axis=1))[np.linspace(0, size - 1, min(size, 4 * _MAX_BINS)).round().astype(int)]
    colours = palette(shares.shape[1])[main]
    image = ax.imshow(values, "Greys", norm, extent=(0, size, size, 0))
    ax.imshow(colours[None], extent=(0, size, -0.2 * strip, -strip), interpolation="nearest")
    ax.imshow(colours[:, None], extent=(-strip, -0.2 * strip, size, 0), interpolation="nearest")
    ax.set(xlim=(-strip, size), ylim=(size, -strip), xlabel=_NODE_LABEL, ylabel="node")
    ax.set_title(title, loc="left", fontsize="medium")
    count_ticks(ax.xaxis, ax.yaxis)
    ax.spines[["left", "top"]].set_visible(False)
    if scale:
        ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0.2, 0.03, 0.6)), label=scale)
    return ax
