from itertools import permutations, product

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hdpvi.metrics import hamming_distance, many_to_one_distance, match_labels

steps = st.tuples(st.integers(-1, 2), st.integers(0, 3))
cases = st.lists(st.lists(steps, min_size=1, max_size=8), min_size=1, max_size=4).filter(
    lambda case: any(label >= 0 for row in case for label, _ in row)
)


def unzip(case):
    return [[np.array([step[k] for step in row]) for row in case] for k in (0, 1)]


def pad(rows, extra=0):
    return np.array([np.pad(row, (0, 8 + extra - len(row)), constant_values=-1) for row in rows])


def error(case, label_of):
    return np.mean([label_of[state] != label for row in case for label, state in row if label >= 0])


@settings(derandomize=True)
@given(cases)
def test_distances_equal_brute_force(case):
    true, estimated = unzip(case)
    best = min(error(case, labels) for labels in permutations(range(4)))
    assert hamming_distance(true, estimated) == pytest.approx(best)
    best_shared = min(error(case, labels) for labels in product(range(3), repeat=4))
    assert many_to_one_distance(true, estimated) == pytest.approx(best_shared)
    matching = match_labels(true, estimated)
    assert len(set(matching.values())) == len(matching)
    assert error(case, [matching.get(state) for state in range(4)]) == pytest.approx(best)


@settings(derandomize=True, max_examples=30)
@given(cases)
def test_every_form_gives_the_same_distance(case):
    true, estimated = unzip(case)
    words = [np.array(["a", "bb", "ccc", ""])[row] for row in true]
    expected = hamming_distance(np.concatenate(true), np.concatenate(estimated))
    for forms in product([true, words, pad(true)], [estimated, pad(estimated, 2), jnp.asarray(pad(estimated))]):
        assert hamming_distance(*forms) == expected


@pytest.mark.parametrize(
    "true",
    [
        pd.Series(["a", None, "b", "b"], index=[5, 6, 7, 8]),
        np.array(["a", "", "b", "b"], np.dtypes.StringDType()),
        [10**12, np.nan, 3, 3],
        np.array([0, None, 1, 1]),
    ],
)
def test_unlabelled_steps_are_ignored(true):
    assert hamming_distance(true, [4, 4, 4, 2]) == pytest.approx(1 / 3)


def test_a_labelled_step_with_no_state_is_wrong():
    assert hamming_distance([0, 0], [-1, 3]) == many_to_one_distance([0, 0], [-1, 3]) == 0.5


@pytest.mark.parametrize(
    ("true", "estimated", "message"),
    [
        ([0, 1, 1], [0, 1], "sequence 0 has 3 true labels but 2 estimated"),
        ([0, 1], [0, 1, 1], "2 true labels but 3 estimated"),
        ([[0, 1], [0, 1]], np.array([[0, 1], [0, -1]]), "sequence 1 has 2 true labels but 1"),
        ([[0], [1]], [0, 1], "2 sequences but estimated has 1"),
        ([-1, -1], [0, 1], "no step"),
        ([], [], "no step"),
        ([0, 1], [0.2, 0.8], "fractions"),
        (np.zeros((2, 2, 2)), [0], "1-D"),
        (3, 3, "1-D"),
    ],
)
def test_bad_input(true, estimated, message):
    with pytest.raises(ValueError, match=message):
        hamming_distance(true, estimated)


@pytest.mark.parametrize(
    "true",
    [
        ["a", np.nan, "b"],
        ["a", -1, "b"],
        pd.Series(["a", None, "b"], dtype="string"),
        np.array([b"a", b"", b"b"]),
    ],
)
def test_no_blank_among_strings_becomes_a_label(true):
    assert match_labels(true, [0, 1, 2]) == {0: "a", 2: "b"}


def test_a_sequence_of_nan_is_unlabelled_and_whole_floats_are_integers():
    assert match_labels([np.array(["a"]), np.array([np.nan])], [[0], [1]]) == {0: "a"}
    assert repr(match_labels([3, np.nan], [0.0, 1.0])) == "{0: 3}"


def test_errors_name_the_argument():
    with pytest.raises(TypeError, match="estimated must hold integers or strings, not list"):
        hamming_distance([0, 1], [0, [1, 2]])
    with pytest.raises(ValueError, match=r"true must .* infinities"):
        hamming_distance([0, np.inf], [0, 1])
