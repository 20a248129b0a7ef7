"""The steps that choose a model, each against enumeration or a naive formula."""

from itertools import combinations, pairwise

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import hdpvi
from hdpvi.auto._segment import blocks as _blocks
from hdpvi.auto._segment import metric as _metric
from hdpvi.auto._segment import plan as _plan
from hdpvi.auto._segment import scale as _scale
from hdpvi.auto._segment import visits as _visits
from hdpvi.emissions import Windows

SEEDS = st.integers(0, 10_000)


@given(SEEDS, st.integers(3, 13), st.floats(0.1, 8))
def test_cuts_are_the_best_of_all(seed, size, penalty):
    points = np.random.default_rng(seed).normal(size=(size, 2)).cumsum(0)

    def cost(edges):
        return sum(((points[a:b] - points[a:b].mean(0)) ** 2).sum() + penalty for a, b in pairwise(edges))

    options = [(0, *inner, size) for count in range(4) for inner in combinations(range(1, size), count)]
    best = min(cost(edges) for edges in options if np.diff(edges).min() >= _visits.SHORTEST)
    assert cost(_visits.cut(points, np.zeros(size), penalty)) == pytest.approx(best)


def test_every_run_ends_a_visit_however_short():
    assert _visits.cut(np.zeros((9, 1)), np.repeat([0, 3, 4], [6, 1, 2]), 1).tolist() == [0, 6, 7, 9]


@settings(max_examples=25)
@given(SEEDS, st.floats(1, 200), st.integers(1, 14))
def test_merging_is_greedy_over_all_pairs(seed, penalty, most):
    rng = np.random.default_rng(seed)
    means, sizes, visits = rng.normal(size=(14, 2)), rng.uniform(1, 20, 14), rng.uniform(1, 20, 14)

    def cost(pair):
        a, b = (np.average(np.c_[means, visits][group], 0, sizes[group]) for group in pair)
        return ((a - b)[:2] ** 2).sum() / (1 / a[2] + 1 / b[2])

    groups = [[index] for index in range(14)]
    while len(groups) > 1 and (
        cost(pair := min(combinations(groups, 2), key=cost)) <= penalty / len(groups) or len(groups) > most
    ):
        groups = [group for group in groups if group not in pair] + [pair[0] + pair[1]]
    merged = _visits.merge(means, sizes, visits, lambda left: penalty / left, most)
    for number, group in enumerate(sorted(groups, key=lambda group: -sizes[group].sum())):
        assert_array_equal(np.flatnonzero(merged == number), sorted(group))


def doubled(x, dilations, longest, cells=2**22):
    windows = Windows.from_data(jax.random.key(0), x, dilations)
    data = windows.standardized(hdpvi.as_sequences(x))
    return windows, list(_blocks.doubling(np.random.default_rng(0), windows.views, data, longest, cells))


@pytest.mark.parametrize("cells", [2**22, 1], ids=["pooled", "sampled"])
def test_blocks_hold_the_mean_features_of_their_rows(cells):
    x = [np.random.default_rng(0).normal(size=length) for length in (3001, 1300)]
    windows, levels = doubled(x, (1,), 8, cells)
    blocks, features = levels[-1], windows(x).values + windows.mean
    assert blocks.complete == (cells > 1)
    assert_array_equal(np.diff(blocks.first_rows)[np.diff(blocks.runs) == 0], 8)
    expected = features[blocks.first_rows[:, None] + np.arange(8)].mean(1)
    inner = ~np.isnan(expected).any(1)
    assert inner.mean() > 0.98
    assert_allclose(
        np.hstack([sums.reshape(len(inner), -1) for sums in blocks.sums])[inner], expected[inner], atol=1e-5
    )


def test_steps_persist_and_noise_does_not_and_drift_is_told_from_both():
    rng, time = np.random.default_rng(0), np.arange(8000)
    noise = rng.normal(size=(8000, 4))
    x = np.c_[4 * (time // 1100 % 2), 0 * time, rng.normal(size=8000).cumsum(), 3 * np.sin(time / 300)] + noise
    windows, levels = doubled(x, (), 256)
    surveys = [_scale.survey(windows.views, blocks) for blocks in levels]
    assert _scale.gradual_columns(surveys, 16).tolist() == [False, False, True, True]
    persistence = 1 - surveys[4].change[0].sum((0, 2)) / surveys[4].total[0].sum((0, 2))
    assert_allclose(persistence[:2], [0.9, 0], atol=0.1)


@pytest.mark.parametrize("shape", [(200, 6), (20, 50)], ids=["tall", "wide"])
def test_the_metric_is_the_shrunken_mahalanobis_distance(shape):
    rng = np.random.default_rng(0)
    features = (rng.normal(size=shape) @ rng.normal(size=(shape[1],) * 2)).astype(np.float32)
    weights = rng.uniform(0.5, 2, shape[1])
    metric, x = _metric.measure(features, weights, np.zeros(shape[0]), stated=False), features * np.sqrt(weights)
    steps = np.vstack([(x[1:] - x[:-1]) / 2**0.5, (x[3:] + x[2:-1] - x[1:-2] - x[:-3]) / 2])
    noise = steps.T @ steps / len(steps)
    noise += _metric.SHRINKAGE * np.trace(noise) * np.eye(shape[1])
    assert_allclose(metric.points @ metric.points.T, x @ np.linalg.solve(noise, x.T), atol=1e-3)
    assert_allclose(metric.points, features @ metric.axes, atol=1e-3)


@pytest.mark.parametrize("spectrum", [np.ones(1), np.ones(40), 0.7 ** np.arange(20)])
def test_noise_seldom_passes_the_threshold_of_significance_but_not_never(spectrum):
    lengths = np.random.default_rng(0).normal(size=(400_000, len(spectrum))) ** 2 @ spectrum
    passed = np.mean(lengths > _metric._significant(spectrum) * np.median(lengths))
    assert 0 < passed < np.exp(-_metric.SURPRISE)


@pytest.mark.parametrize("repeats", [1, 2])
def test_the_wander_is_the_long_run_variance(repeats):
    """Blocks that come in equal pairs have the variance of one, and twice that in the long run."""
    residuals = np.random.default_rng(0).normal(size=(4000, 50)).repeat(repeats, axis=0)
    assert _plan._wander(residuals, np.zeros(len(residuals))) == pytest.approx(50 * repeats, rel=0.1)


def test_visits_among_known_states_join_across_cuts_but_not_across_runs():
    points, runs = np.repeat([0.0, 5, 6, 0, 0], [10, 7, 8, 6, 4])[:, None], np.repeat([0, 1], [31, 4])
    lengths, explained = _visits.among(points, runs, np.array([[0.0], [5.5]]), penalty=0.1)
    assert (lengths.tolist(), explained.tolist()) == ([10, 15, 6, 4], [0, 15 * 5.5**2, 0, 0])


def test_the_signal_is_the_same_in_a_recording_that_is_repeated():
    points = np.random.default_rng(0).normal(size=(70, 3)).cumsum(0)
    once, often = (_metric._signal(x, np.zeros(len(x)), stated=False) for x in (points, np.tile(points, (10, 1))))
    assert once == pytest.approx(often)
