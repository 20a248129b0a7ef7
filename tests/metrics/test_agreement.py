"""Covering, AMI and the change-point F1 against sets, permutations and matchings."""

from itertools import groupby, permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.stats import entropy

from hdpvi import metrics


def pairs(most):
    return st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2)), min_size=1, max_size=most).map(np.transpose)


def segments(labels):
    return [set(steps) for _, steps in groupby(range(len(labels)), key=labels.__getitem__)]


@given(pairs(30))
def test_covering_is_the_mean_best_jaccard_overlap(pair):
    true, found = map(segments, pair)
    expected = sum(len(a) * max(len(a & b) / len(a | b) for b in found) for a in true) / pair.shape[1]
    assert metrics.covering(*pair) == pytest.approx(expected)


@given(pairs(6))
def test_ami_subtracts_the_mean_over_all_shuffles(pair):
    def spread(*labels):
        return entropy(np.unique(labels, axis=1, return_counts=True)[1])

    true, found = pair
    both = spread(true) + spread(found)
    chance = both - np.mean([spread(true, shuffled) for shuffled in set(permutations(found))])
    same = np.isclose(spread(true, found), both / 2)
    expected = 1 if same else (both - spread(true, found) - chance) / (both / 2 - chance)
    assert metrics.adjusted_mutual_information(true, found) == pytest.approx(expected, abs=1e-9)


def test_ami_of_long_independent_labels_is_zero():
    true, found = np.random.default_rng(0).integers(40, size=(2, 200_000))
    assert abs(metrics.adjusted_mutual_information(true, found)) < 1e-4


@given(pairs(30), st.integers(0, 4))
def test_f1_counts_the_largest_matching(pair, margin):
    actual, found = (np.flatnonzero(np.diff(labels)) for labels in pair)
    near = np.abs(actual[:, None] - found) <= margin
    matched, total = near[linear_sum_assignment(near, maximize=True)].sum(), len(actual) + len(found)
    assert metrics.change_point_f1(*pair, margin=margin) == pytest.approx(2 * matched / total if total else 1)


def test_segments_end_with_their_sequence_and_skip_unlabelled_steps():
    true, found = [["a", "a", None, None, "b"], ["b", "b"]], np.array([[0, 0, 0, 1, 1], [0, 0, -1, -1, -1]])
    assert metrics.covering(true, found) == 1
    assert metrics.change_point_f1(true, found, margin=0) == 1
    assert metrics.change_point_f1(np.arange(1000) // 500, np.arange(1000) // 510) == 1
    assert metrics.change_point_f1(np.arange(1000) // 500, np.arange(1000) // 511) == 0
    with pytest.raises(ValueError, match="margin"):
        metrics.change_point_f1([0], [0], margin=-1)
