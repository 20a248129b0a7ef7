"""From raw rows to a model: the features, the time scale, the weight of the evidence, and the states to start from."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from hdpvi.auto._segment import blocks as _blocks
from hdpvi.auto._segment import metric as _metric
from hdpvi.auto._segment import scale as _scale
from hdpvi.auto._segment import visits as _visits
from hdpvi.data import Sequences
from hdpvi.emissions import Windows
from hdpvi.emissions._internal import NUM_TAPS

DILATIONS = (1, 2, 4)
SURVEY_CELLS, FIT_CELLS = 2**20, 2**22  # features of blocks that are held at once, to choose the scale and to cut
SHORTEST_RUN = 8  # blocks that a sequence must hold to say anything of a scale
BLOCKS_PER_VISIT = 12  # turns the length of a visit into that of a block
FITTING_VISITS = 20, 40  # blocks. A scale at which the visits are shorter or longer is corrected,
CORRECTIONS = 2  # up to this many times.
STEADY = 0.7  # Shorter blocks that leave the visits under this share of their length have only found phases of them.
NEGLIGIBLE = 0.02  # A view with a smaller share of the weighted variance is dropped, and its windows with it.
WANDER_BLOCKS = 8  # How far a state's rows stray from its mean is measured over stretches this long,
WANDER_PENALTY = 2.5  # and a change of state must explain this many times as much as they usually do.
# The limits of that, as shares of the metric's penalty: the cuts that were made must stay worth making.
CHANGE_PENALTIES = 1e-3, 0.7
KNOWN_AXES = 16  # at least, where some states are known


class Plan(NamedTuple):
    """K states, in the coordinates that `windows` give.

    Attributes:
        windows: their projection spans the states' means, and is padded with zeros.
        block: the rows in a block.
        means: (K, P).
        shares: (K,) of the rows.
        visit: the mean length of a visit, in rows.
        telling_visit: the same, weighted by what each explains. Rare bursts in a long calm make it short.
        state_penalty: the sum of squares, over rows, that makes two stretches different states.
        change_penalty: the smaller one that a change between known states must explain.
        gradual: (D,) the columns whose levels were left out.
    """

    windows: Windows
    block: int
    means: np.ndarray
    shares: np.ndarray
    visit: float
    telling_visit: float
    state_penalty: float
    change_penalty: float
    gradual: np.ndarray

    @property
    def duration(self) -> int:
        """The `duration` that asks for this length of block."""
        return BLOCKS_PER_VISIT * self.block


def plan(key: Array, data: Sequences, duration: float | None, max_states: int | None, num_known: int = 0) -> Plan:
    """Choose the model for `data`. It leaves room, and more axes, for `num_known` states that labels may add."""
    rng, longest = np.random.default_rng(np.asarray(jax.random.key_data(key))), _longest_block(data.lengths)
    windows = Windows.from_data(key, data, [d for d in DILATIONS if NUM_TAPS // 2 * d <= longest])
    data = windows.standardized(data)
    if duration is not None:  # It is taken at its word: nothing is left out for changing gradually.
        blocks = _blocks.sample(rng, windows.views, data, min(_block_for(duration), longest), FIT_CELLS)
        return _plan_on(windows, blocks, _scale.survey(windows.views, blocks), None, max_states, num_known, stated=True)

    by_length = {each.length: each for each in _blocks.doubling(rng, windows.views, data, longest, SURVEY_CELLS)}
    surveys = {length: _scale.survey(windows.views, blocks) for length, blocks in by_length.items()}

    def plan_at(length: int) -> Plan:
        blocks, gradual = by_length[length], _scale.gradual_columns(surveys.values(), length)
        if not blocks.complete:
            blocks = _blocks.sample(rng, windows.views, data, length, FIT_CELLS)
        return _plan_on(windows, blocks, surveys[length], gradual, max_states, num_known, stated=False)

    # Persistence gives a first scale, and the visits that are found there correct it.
    for length in _scale.first_lengths(list(surveys.values())):
        best = plan_at(length)
        if len(best.means) > 1:
            break
    for _ in range(CORRECTIONS):
        length = min(_corrected(best), max(longest // 2, 1))
        if length == best.block:
            break
        other = plan_at(length)
        if len(other.means) == 1 or (length < best.block and other.visit < STEADY * best.visit):
            break
        best = other
    return best


def _corrected(found: Plan) -> int:
    """The length of block that suits the visits of a plan. It does not fall below the shortest window's reach."""
    shortest, longest = FITTING_VISITS
    visit = min(found.visit, found.telling_visit)
    if len(found.means) > 1 and visit > longest * found.block:
        return _block_for(visit)
    if len(found.means) > 1 and found.visit < shortest * found.block and found.block > NUM_TAPS // 2:
        return found.block // 2
    return found.block


def _block_for(visit: float) -> int:
    return 2 ** max(round(np.log2(visit / BLOCKS_PER_VISIT)), 0)


def _plan_on(
    windows: Windows,
    blocks: _blocks.Blocks,
    seen: _scale.Survey,
    gradual: np.ndarray | None,
    max_states: int | None,
    num_known: int,
    stated: bool,
) -> Plan:
    """Cut the blocks into visits, and merge those into states. `stated` says whether the user chose the scale."""
    windows, features, weights, runs = _weighted_views(windows, blocks, seen, gradual)
    metric = _metric.measure(features, weights, runs, stated)

    edges = _visits.cut(metric.points, runs, metric.penalty)
    lengths, sums = np.diff(edges), np.add.reduceat(metric.points, edges[:-1])
    states = _visits.merge(sums / lengths[:, None], lengths, lengths, metric.merge_penalty, max_states or np.inf)
    members = states == np.arange(states.max() + 1)[:, None]
    means = members @ sums / (members @ lengths)[:, None]

    # With one covariance for all states, only the span of their means bears on which state a row is in.
    basis = np.linalg.svd(means - means[0], full_matrices=False)[2][: len(means) - 1].T
    room = capacity(len(means) + num_known)
    if num_known:  # The labels may tell apart what these means do not, so add the axes along which blocks vary most.
        room = max(room, KNOWN_AXES)
        rest = metric.points - metric.points @ basis @ basis.T
        spreads, axes = np.linalg.eigh(rest.T @ rest)
        basis = np.c_[basis, axes[:, ::-1][:, : min(room, len(spreads)) - basis.shape[1]]]
    basis = np.pad(basis, ((0, 0), (0, room - basis.shape[1])))
    wander = _wander(metric.points - means[np.repeat(states, lengths)], runs)
    change_penalty = np.clip(WANDER_PENALTY * wander, *np.multiply(CHANGE_PENALTIES, metric.penalty))
    visits, explained = _visits.among(metric.points, runs, means, change_penalty)
    # The metric has seen only whole blocks, so single rows of a rhythm may swing far along its axes.
    smoothing = blocks.length if len(windows.views) > 1 else 1
    return Plan(
        windows=windows.projected(metric.axes @ basis).smoothed(smoothing),
        block=blocks.length,
        means=means @ basis,
        shares=members @ lengths / len(runs),
        visit=blocks.length * visits.mean(),
        telling_visit=blocks.length * np.average(visits, weights=explained + _scale.TINY),
        state_penalty=blocks.length * metric.penalty,
        change_penalty=blocks.length * change_penalty,
        gradual=np.zeros(windows.num_columns, bool) if gradual is None else gradual,
    )


def _wander(residuals: np.ndarray, runs: np.ndarray) -> float:
    """The long-run variance of the blocks about their states' means: for independent blocks, their variance."""
    before, after, places = _blocks.neighbours(residuals, runs, WANDER_BLOCKS // 2)
    return WANDER_BLOCKS * np.median((((before + after) / 2) ** 2).sum(1)) if len(places) else np.inf


def capacity(num_states: int) -> int:
    """Room for the states, in a few sizes, so that recordings share compiled code."""
    return max(8, 1 << (num_states - 1).bit_length())


def _longest_block(lengths: np.ndarray) -> int:
    """The largest power of two at which there are enough blocks to measure persistence, or one."""
    length = 1
    while (counts := lengths // (2 * length))[counts >= SHORTEST_RUN].sum() >= _scale.FEWEST_BLOCKS:
        length *= 2
    return length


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
