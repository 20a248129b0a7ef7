"""Figures of what describes the states: their bits, and their locations."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from hdpvi.plot._style import new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def speakers(estimated: ArrayLike, true: ArrayLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """A (T, D) matrix of bits, or of their posterior means, with each speaker's true row in orange above it."""
    bands = [np.asarray(part, float).T for part in (true, estimated) if part is not None]
    if bands[-1].ndim != 2 or bands[0].shape != bands[-1].shape:
        raise ValueError(f"speakers needs (T, D) matrices of one shape, got {[band.T.shape for band in bands]}")
    ax, (count, steps) = ax or new_axes(9, 4.5), bands[0].shape
    inks = np.array([(0.9, 0.5, 0.1), (0.1, 0.25, 0.5)])[-len(bands) :]
    rows = [1 - np.clip(band, 0, 1)[..., None] * (1 - ink) for band, ink in zip(bands, inks, strict=True)]
    image = np.stack([*np.repeat(rows, 2, axis=0), np.ones_like(rows[0])], axis=1).reshape(-1, steps, 3)
    ax.imshow(image, aspect="auto", interpolation="nearest", extent=(0, steps, count - 0.4, -0.4))
    ax.set(xlabel="step", ylabel="speaker", yticks=range(0, count, count // 20 + 1))
    ax.set_title("true (orange) above estimated (blue)" if true is not None else "", loc="left", fontsize="medium")
    return ax


def locations(locations: ArrayLike, paths: ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """The first two coordinates of the (C, P) locations of the states that one draw's (B, T) `paths` visit.

    A state's area follows its steps, and a line's width the transitions between two states.
    """
    points, paths = np.asarray(locations, float), np.atleast_2d(np.asarray(paths))
    if points.ndim != 2 or paths.ndim != 2 or paths.max() >= len(points):
        raise ValueError("locations must be (C, P) and paths (B, T), both from one draw")
    points, ax = np.pad(points, ((0, 0), (0, 1)))[:, :2], ax or new_axes(5.5, 5)
    sizes: np.ndarray = np.bincount(paths[paths >= 0], minlength=len(points))
    moves = np.stack([paths[:, :-1], paths[:, 1:]], -1)
    pairs, counts = np.unique(
        np.sort(moves[(moves[..., 1] >= 0) & (moves[..., 0] != moves[..., 1])]), axis=0, return_counts=True
    )
    for index in np.argsort(-counts)[:200]:
        ax.plot(
            *points[pairs[index]].T, color="0.6", linewidth=0.2 + 3 * counts[index] / counts.max(), alpha=0.6, zorder=1
        )
    ax.scatter(
        points[sizes > 0, 0],
        points[sizes > 0, 1],
        s=15 + 400 * sizes[sizes > 0] / sizes.max(),
        edgecolors="white",
        zorder=2,
    )
    ax.set(xlabel="location 0", ylabel="location 1")
    ax.set_aspect("equal", "datalim")
    return ax
