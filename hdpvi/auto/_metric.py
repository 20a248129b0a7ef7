"""Coordinates in which blocks are compared, and how much a change of regime must explain in them."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from hdpvi.auto._blocks import contrasts, neighbours
from hdpvi.auto._scale import NOISE_STRETCHES, TINY

MOST_AXES = 160  # principal axes of the blocks that are kept
SHRINKAGE = 0.01  # of the whole noise, added in every direction: few blocks cannot fix a covariance of many axes
PENALTY = 2.6
SIGNAL_SHARE = 0.8
DECODE = 2.5
DSHARE = 0.0
SURPRISE = 6.0  # nats. Noise alone passes the significance threshold with a probability below exp(-SURPRISE).


class Metric(NamedTuple):
    """Blocks in a space where the noise is about the same in every direction.

    Attributes:
        points: (n, A) the blocks, which are their (n, F) features times
        axes: (F, A).
        state_penalty: the sum of squares that must be explained for two stretches to be different regimes.
        change_penalty: what must be explained for a change between regimes that are already known.
    """

    points: np.ndarray
    axes: np.ndarray
    state_penalty: float
    change_penalty: float


def measure(features: np.ndarray, weights: np.ndarray, runs: np.ndarray) -> Metric:
    """The metric for centred (n, F) `features` with (F,) `weights` on their squares."""
    used = np.flatnonzero(weights * features.any(0))
    if not len(used) or not len(contrasts(runs, runs, max(NOISE_STRETCHES))):
        return Metric(np.zeros((len(runs), 1)), np.zeros((len(weights), 1)), 1.0, 1.0)
    roots = np.sqrt(weights[used]).astype(np.float32)
    weighted = features[:, used] * roots
    principal = _principal_axes(weighted)
    points = (weighted @ principal).astype(np.float64)

    noise = np.vstack([contrasts(points, runs, width) for width in NOISE_STRETCHES])
    variances, directions = np.linalg.eigh(noise.T @ noise / len(noise))
    shrunk = np.maximum(variances, 0) + SHRINKAGE * variances.sum() + TINY
    whitening = directions / np.sqrt(shrunk)
    points = points @ whitening
    axes = np.zeros((len(weights), points.shape[1]))
    axes[used] = roots[:, None] * (principal @ whitening)
    return Metric(points, axes, *_penalties(points, runs, np.maximum(variances, 0) / shrunk))


def _principal_axes(rows: np.ndarray) -> np.ndarray:
    """(F, A) orthonormal columns, from the smaller of the two products of `rows` with itself."""
    wide = rows.shape[1] > len(rows)
    product = (rows @ rows.T if wide else rows.T @ rows).astype(np.float64)
    squares, vectors = eigh(product, subset_by_index=(max(len(product) - MOST_AXES, 0), len(product) - 1))
    kept = squares > 1e-6 * squares[-1]  # The rest is float32's rounding.
    vectors = vectors[:, kept].astype(np.float32)
    return rows.T @ (vectors / np.sqrt(squares[kept], dtype=np.float32)) if wide else vectors


def _penalties(points: np.ndarray, runs: np.ndarray, spectrum: np.ndarray) -> tuple[float, float]:
    typical = np.median((contrasts(points, runs, 2) ** 2).sum(1))
    before, after, _ = neighbours(points, runs, 2)
    stretches = (before + after) / 2
    spread = 4 * (stretches**2).sum(1).mean() / max(1 - 4 / len(points), 0.5)
    typical = max(typical, 1e-3 * spread, TINY)
    shares = spectrum / (spectrum.sum() + TINY)
    concentration = (shares**2).sum()
    mean = typical / (1 - 2 * concentration / 9) ** 3
    significant = mean * (1 + 2 * np.sqrt(SURPRISE * concentration) + 2 * SURPRISE * shares.max())
    state = PENALTY * typical * (spread / typical) ** SIGNAL_SHARE
    return max(state, significant), max(DECODE * typical * (spread / typical) ** DSHARE, significant)
