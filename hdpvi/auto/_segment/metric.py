"""Coordinates in which blocks are compared, and how much a change of regime must explain in them."""

from typing import NamedTuple

import numpy as np

from hdpvi.auto._segment.blocks import contrasts, moving_means
from hdpvi.auto._segment.scale import NOISE_STRETCHES, TINY

MOST_AXES = 160  # principal axes of the blocks that are kept
SHRINKAGE = 0.01  # of the whole noise, added in every direction: few blocks cannot fix a covariance of many axes
LONG_VISIT, STATED_VISIT = 32, 12  # blocks in the stretches over which the signal is measured
FEW_STATES, CROWDED = 6, 0.5  # Beyond this many states the penalty for keeping two apart falls, to this share of it.
# These two were chosen on labelled recordings; `python -m bench regimes.left_out` checks them.
PENALTY = 0.88
SIGNAL_SHARE = 0.8
SURPRISE = 4.0  # nats. Noise alone passes the threshold of significance with a probability below exp(-SURPRISE).
QUIET_STRETCHES = (2, 4, 8)  # blocks. The first measures the noise; the quietest of them, what is significant.
QUIETEST = 1e-4  # of the signal: the least noise that is believed, for recordings that have none


class Metric(NamedTuple):
    """Blocks in a space where the noise is about the same in every direction.

    Attributes:
        points: (n, A) the blocks, which are their (n, F) features times
        axes: (F, A).
        penalty: the sum of squares that a cut between two stretches must explain for them to be different regimes.
        significant: what noise alone would seldom explain. The penalty is at least this.
    """

    points: np.ndarray
    axes: np.ndarray
    penalty: float
    significant: float

    def merge_penalty(self, num_groups: int) -> float:
        """Among many states some two are close by chance, so less is asked of each pair."""
        return max(self.penalty * np.clip(np.sqrt(FEW_STATES / num_groups), CROWDED, 1), self.significant)


def measure(features: np.ndarray, weights: np.ndarray, runs: np.ndarray, stated: bool) -> Metric:
    """The metric for centred (n, F) `features` with (F,) `weights` on their squares.

    The noise covariance is that of the differences between neighbouring blocks, most of which lie in one regime.
    `stated` says whether the user chose the length of the blocks.
    """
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
    return Metric(
        points, axes, *_penalties(points, runs, np.maximum(variances, 0) / shrunk, _signal(points, runs, stated))
    )


def _principal_axes(rows: np.ndarray) -> np.ndarray:
    """(F, A) orthonormal columns, from the smaller of the two products of `rows` with itself."""
    wide = rows.shape[1] > len(rows)
    product = (rows @ rows.T if wide else rows.T @ rows).astype(np.float64)
    squares, vectors = np.linalg.eigh(product)  # SciPy's has its own threads, which would compete with NumPy's.
    squares, vectors = squares[-MOST_AXES:], vectors[:, -MOST_AXES:]
    kept = squares > 1e-6 * squares[-1]  # The rest is float32's rounding.
    vectors = vectors[:, kept].astype(np.float32)
    return rows.T @ (vectors / np.sqrt(squares[kept], dtype=np.float32)) if wide else vectors


def _signal(points: np.ndarray, runs: np.ndarray, stated: bool) -> float:
    """The spread of the means of long stretches, scaled to one block.

    At a stated scale it is that between neighbouring stretches alone, so that slower changes do not drown them.
    """
    if stated and len(changes := contrasts(points, runs, STATED_VISIT)):
        return float((changes**2).sum(1).mean())
    width = min(LONG_VISIT, len(points) // 2)
    around = np.vstack([points, points[: width - 1]])  # In a ring every block counts alike, as it would if repeated.
    return float(width * (moving_means(around, width) ** 2).sum(1).mean())


def _penalties(points: np.ndarray, runs: np.ndarray, spectrum: np.ndarray, signal: float) -> tuple[float, float]:
    """PENALTY x noise^(1 - SIGNAL_SHARE) x signal^SIGNAL_SHARE, and at least what is significant.

    A real regime is never quite steady, so a test against the noise alone would cut it up. People mark the changes
    that are large beside the others, and so the penalty mostly follows the signal.
    """
    # A rhythm cancels better in longer stretches, and changes of regime spoil fewer of the short ones.
    squares = [(contrasts(points, runs, stretch) ** 2).sum(1) for stretch in QUIET_STRETCHES]
    noises = [max(np.median(each), QUIETEST * signal, TINY) for each in squares if len(each)]
    usual = PENALTY * noises[0] * (signal / noises[0]) ** SIGNAL_SHARE
    # The whitening was fitted to these same differences, with sum(spectrum) degrees of freedom, and flatters them.
    fresh_noise = min(noises) / max(1 - spectrum.sum() / len(points), 1 / len(points))
    significant = fresh_noise * _significant(spectrum)
    return max(usual, significant), significant


def _significant(spectrum: np.ndarray) -> float:
    """What the squared length of Gaussian noise with these variances seldom exceeds, as a multiple of its median.

    For shares a that sum to one, P(sum a_i z_i^2 > 1 + 2 sqrt(x sum a_i^2) + 2 x max a_i) < exp(-x), by Laurent and
    Massart (2000). The median is Wilson and Hilferty's, at 1 / sum a_i^2 degrees of freedom.
    """
    shares = spectrum / (spectrum.sum() + TINY)
    concentration = (shares**2).sum()
    bound = 1 + 2 * np.sqrt(SURPRISE * concentration) + 2 * SURPRISE * shares.max()
    return float(bound / (1 - 2 * concentration / 9) ** 3)
