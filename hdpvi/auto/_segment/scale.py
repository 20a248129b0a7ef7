"""The time scale of a recording, and which of its features tell regimes apart there.

Both come from *persistence*: the correlation between the mean features of neighbouring stretches,

    1 - E[(after - before)^2] / E[after^2 + before^2].

It is about zero for noise, negative within a rhythm, and high for stretches that are long enough to average those
out and shorter than a regime. Being a ratio of averages, it does not grow with the length of the recording.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from hdpvi.auto._segment.blocks import Blocks, contrasts, moving_means, neighbours
from hdpvi.emissions._internal import View

STRETCHES = (3, 4, 6)  # blocks. Persistence is pooled over these, so that no rhythm keeps step with it.
NOISE_STRETCHES = (1, 2)  # blocks. Differences between neighbours this short are taken as noise.
FEWEST_BLOCKS = 24  # Persistence is too uncertain in fewer.
NEARLY_BEST = 0.7  # The scale is the longest whose persistence is this share of the highest.
FAINT = 0.25  # With no persistence above this, the longest scale is the likeliest to show a regime.
LEVEL_WEIGHT = 0.3  # of the view of levels, where each view of filters has one
LEAST_PERSISTENCE = 0.1  # No column of a view is weighted as if it had less.
NOISE_FLOOR = 0.05  # of its view's mean, added to each feature's noise, or one that hardly varies would dominate
PERSISTENT = 0.3  # A level or a filter's response with more persistence than this is moving slowly.
ABRUPT = 0.6  # The share of a change that the middle quarter of it holds: 1 for a step, 0.25 for a ramp.
TINY = 1e-12


class Survey(NamedTuple):
    """What the blocks of one length show. Each list has an entry for each view.

    Attributes:
        noise: (Q, D, M) the variance of each feature between short neighbouring stretches.
        change: (Q, D, M) the same between longer ones, and
        total: (Q, D, M) the variance of the means of those. All three are scaled to one block.
        slow: (D,) the persistence of the filters' responses themselves, before the ramps.
        settled: 1 if typical differences shrink as stretches lengthen, and less if they still grow.
        gradual: for some numbers of rows, (D,) whether each column's level takes longer than that to change.
    """

    length: int
    noise: list[np.ndarray]
    change: list[np.ndarray]
    total: list[np.ndarray]
    slow: list[np.ndarray]
    settled: list[float]
    gradual: dict[int, np.ndarray]


def survey(views: tuple[View, ...], blocks: Blocks) -> Survey:
    """Measure the blocks of one length."""
    means, runs = blocks.means()
    result = Survey(blocks.length, [], [], [], [], [], {})
    for view, features in zip(views, means, strict=False):
        responses = (features * np.diff(view.knots, axis=0)).sum(1)  # The ramps add up to the clipped response.
        if view is views[0]:  # the levels. Their stretches hold 4 blocks where they can, lest a block blur a step.
            least = PERSISTENT if len(means) > 1 else 0  # The shortest blocks are too noisy to persist by much.
            for width in (1, 2, 4) if blocks.length == 1 else (4,):
                result.gradual[width * blocks.length] = _gradual(responses[..., 0], runs, width, least)
        squares = [contrasts(features, runs, width) ** 2 for width in NOISE_STRETCHES]
        result.noise.append(np.mean([_mean(square) for square in squares], axis=0))
        single, double = (np.median(square.sum((1, 2, 3))) if len(square) else 0 for square in squares)
        result.settled.append(min(1, 2 * single / (double + TINY)) ** 2)
        change, total = _variances(features, runs, STRETCHES)
        result.change.append(change)
        result.total.append(total)
        result.slow.append(_persistence(*_variances(responses, runs, STRETCHES)).mean(1))
    return result


def gradual_columns(surveys: Iterable[Survey], length: int) -> np.ndarray:
    """(D,) the columns whose level drifts or sweeps from block to block. Steps would only cut it into a staircase."""
    flags = [flag for each in surveys for rows, flag in each.gradual.items() if 2 * rows >= length]
    return np.asarray(np.any(flags, axis=0))


def feature_weights(seen: Survey, gradual: np.ndarray | None) -> list[np.ndarray]:
    """For each view, the (Q, D, M) weight of each feature's square.

    A feature is measured against its noise, and a column of a view counts by the square of its persistence. Unless
    `gradual` is None, what moves slowly is left out: those columns' levels, and filters whose responses persist.
    Filters sum to zero, so their responses average to zero in any regime; if they do not, a block is only a phase.
    """
    weights = []
    for index, (noise, change, total, slow) in enumerate(
        zip(seen.noise, seen.change, seen.total, seen.slow, strict=True)
    ):
        unit = 1 / (noise + NOISE_FLOOR * noise.mean() + 1e-9) / noise.size
        persistence = _persistence((change * unit).sum((0, 2)), (total * unit).sum((0, 2)))
        columns = np.maximum(persistence, LEAST_PERSISTENCE) ** 2 * (1 if index else LEVEL_WEIGHT)
        if gradual is not None:
            columns *= np.clip(1 - slow / PERSISTENT, 0, 1) if index else ~gradual
        weights.append(unit * columns[:, None])
    return weights


def overall_persistence(surveys: list[Survey], seen: Survey) -> float:
    """That of the weighted features, less what is only the smoothness of the signal."""
    weights = feature_weights(seen, gradual_columns(surveys, seen.length))
    change, total = ([(w * x).sum() for w, x in zip(weights, part, strict=True)] for part in (seen.change, seen.total))
    return float(np.dot(seen.settled, np.subtract(total, change)) / (sum(total) + TINY))


def first_lengths(surveys: list[Survey]) -> list[int]:
    """The blocks to cut into visits: half as long as the longest that persist nearly best, to resolve the changes.

    If no scale persists clearly, the longest is tried first, and then the best.
    """
    scores = np.array([overall_persistence(surveys, seen) for seen in surveys])
    # Blocks too short for any window see a quick rhythm as its highs and lows. What longer ones undo is taken off.
    undone = np.minimum(np.minimum.accumulate(scores[::-1])[::-1], 0)
    scores += undone * [len(seen.noise) == 1 for seen in surveys]
    if scores.max() >= FAINT:
        longest = np.flatnonzero(scores >= NEARLY_BEST * scores.max())[-1]
        return [surveys[max(longest - 1, 0)].length]
    coarse, best = surveys[max(len(surveys) - 2, 0)].length, surveys[scores.argmax()].length
    return [coarse, best] if scores.max() > LEAST_PERSISTENCE and best < coarse else [coarse]


def _gradual(levels: np.ndarray, runs: np.ndarray, width: int, least: float) -> np.ndarray:
    """(D,) whether stretches of 4 `width` blocks persist by over `least`, and their largest changes are not abrupt."""
    before, after, places = neighbours(levels, runs, 4 * width)
    if len(levels) < FEWEST_BLOCKS * width or not len(places):
        return np.zeros(levels.shape[1], bool)
    coarse = after - before
    means = moving_means(levels, width)
    fine = means[places] - means[places - width]
    peaks = np.where(np.abs(coarse) == maximum_filter1d(np.abs(coarse), 8 * width + 1, axis=0), coarse, 0)
    persistent = _persistence((coarse**2).sum(0), (before**2 + after**2).sum(0)) > least
    return persistent & ((peaks * fine).sum(0) < ABRUPT * (peaks * coarse).sum(0))


def _variances(values: np.ndarray, runs: np.ndarray, widths: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
    """The `change` and `total` of a survey. The total makes up for the mean that centring took out."""
    change, total = np.zeros((2, *values.shape[1:]))
    for width in widths:
        before, after, places = neighbours(values, runs, width)
        if len(places):
            change += width * _mean((after - before) ** 2) / 2
            total += width * _mean(after**2 + before**2) / 2 / (1 - width / len(values))
    return change, total


def _persistence(change: np.ndarray, total: np.ndarray) -> np.ndarray:
    return 1 - (change + TINY) / (total + TINY)


def _mean(values: np.ndarray) -> np.ndarray:
    return values.sum(0) / max(len(values), 1)
