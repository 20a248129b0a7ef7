"""From raw rows to a model: the features, the time scale, the weight of the evidence, and the states to start from."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from hdpvi.auto import _blocks, _metric, _scale, _visits
from hdpvi.data import Sequences
from hdpvi.emissions import Windows
from hdpvi.emissions._windows import NUM_TAPS

DILATIONS = (1, 2, 4)
SURVEY_CELLS, FIT_CELLS = 2**20, 2**22  # features of blocks that are held at once, to choose the scale and to cut
SHORTEST_RUN = 8  # blocks that a sequence must hold to say anything of a scale
BLOCKS_PER_VISIT = 16  # turns `duration` into a length of block
MERGING = 0.85  # of the penalty: merged visits are not next to each other, so no choice of cut has flattered their gap
NEGLIGIBLE = 0.02  # A view with a smaller share of the weighted variance is dropped, and its windows with it.


class Plan(NamedTuple):
    """K states, in the coordinates that `windows` give.

    Attributes:
        windows: their projection spans the states' means, and is padded with zeros.
        block: the rows in a block.
        means: (K, P).
        shares: (K,) of the rows.
        visit: the mean length of a visit, in rows.
        merge_penalty: and
        change_penalty: sums of squares over rows; see `_metric.Metric`.
        gradual: (D,) the columns whose levels were left out.
    """

    windows: Windows
    block: int
    means: np.ndarray
    shares: np.ndarray
    visit: float
    merge_penalty: float
    change_penalty: float
    gradual: np.ndarray


def plan(key: Array, data: Sequences, duration: float | None, max_states: int | None) -> Plan:
    """Choose the model for `data`."""
    rng, longest = np.random.default_rng(np.asarray(jax.random.key_data(key))), _longest_block(data.lengths)
    windows = Windows.from_data(key, data, [d for d in DILATIONS if NUM_TAPS // 2 * d <= longest])
    blocks, seen, gradual = _choose_blocks(rng, windows, windows.standardized(data), longest, duration)
    windows, features, weights, runs = _weighted_views(windows, blocks, seen, gradual)
    metric = _metric.measure(features, weights, runs)

    edges = _visits.cut(metric.points, runs, metric.state_penalty)
    lengths, penalty = np.diff(edges), MERGING * metric.state_penalty
    sums = np.add.reduceat(metric.points, edges[:-1])
    states = _visits.merge(sums / lengths[:, None], lengths, lengths, penalty, max_states or np.inf)
    members = states == np.arange(states.max() + 1)[:, None]
    means = members @ sums / (members @ lengths)[:, None]

    # With one covariance for all states, only the span of their means bears on which state a row is in.
    basis = np.linalg.svd(means - means[0], full_matrices=False)[2][: len(means) - 1].T
    basis = np.pad(basis, ((0, 0), (0, capacity(len(means)) - basis.shape[1])))
    num_visits = 1 + np.count_nonzero(np.diff(states) | np.diff(runs[edges[:-1]]))
    return Plan(
        windows=windows.projected(metric.axes @ basis),
        block=blocks.length,
        means=means @ basis,
        shares=members @ lengths / len(runs),
        visit=blocks.length * len(runs) / num_visits,
        merge_penalty=blocks.length * penalty,
        change_penalty=blocks.length * metric.change_penalty,
        gradual=np.zeros(windows.num_columns, bool) if gradual is None else gradual,
    )


def capacity(num_states: int) -> int:
    """Room for the states, in a few sizes, so that recordings share compiled code."""
    return max(8, 1 << (num_states - 1).bit_length())


def _longest_block(lengths: np.ndarray) -> int:
    """The largest power of two at which there are enough blocks to measure persistence, or one."""
    length = 1
    while (counts := lengths // (2 * length))[counts >= SHORTEST_RUN].sum() >= _scale.FEWEST_BLOCKS:
        length *= 2
    return length


def _choose_blocks(
    rng: np.random.Generator, windows: Windows, data: Sequences, longest: int, duration: float | None
) -> tuple[_blocks.Blocks, _scale.Survey, np.ndarray | None]:
    """The blocks to cut, what they show, and the gradual columns. A stated duration is taken at its word."""
    if duration is not None:
        length = min(2 ** max(round(np.log2(duration / BLOCKS_PER_VISIT)), 0), longest)
        blocks = _blocks.sample(rng, windows.views, data, length, FIT_CELLS)
        return blocks, _scale.survey(windows.views, blocks), None
    by_length = {each.length: each for each in _blocks.doubling(rng, windows.views, data, longest, SURVEY_CELLS)}
    surveys = [_scale.survey(windows.views, each) for each in by_length.values()]
    seen = _scale.best_survey(surveys)
    blocks = by_length[seen.length]
    if not blocks.complete:
        blocks = _blocks.sample(rng, windows.views, data, seen.length, FIT_CELLS)
    return blocks, seen, _scale.gradual_columns(surveys, seen.length)


def _weighted_views(
    windows: Windows, blocks: _blocks.Blocks, seen: _scale.Survey, gradual: np.ndarray | None
) -> tuple[Windows, np.ndarray, np.ndarray, np.ndarray]:
    """The windows with only the views that count; the blocks' (n, F) features; their (F,) weights; the (n,) runs."""
    weights, averages = _scale.feature_weights(seen, gradual), blocks.averages()
    variances = np.array([(weight * total).sum() for weight, total in zip(weights, seen.total, strict=True)])
    kept = [0, *(index for index in range(1, len(weights)) if variances[index] > NEGLIGIBLE * variances.sum())]
    means, runs = blocks.means()
    windows = windows.replace(
        views=tuple(windows.views[index] for index in kept),
        mean=np.concatenate([averages[index].ravel() for index in kept]),
    )
    features = np.hstack([means[index].reshape(len(runs), averages[index].size) for index in kept])
    return windows, features, np.concatenate([weights[index].ravel() for index in kept]), runs
