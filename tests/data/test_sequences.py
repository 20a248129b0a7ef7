import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from hdpvi import as_sequences, datasets
from hdpvi.data._batches import split

X = np.arange(12).reshape(6, 2)
lengths = st.lists(st.integers(1, 5) | st.integers(1, 5000), min_size=1, max_size=30)


@pytest.mark.parametrize(
    ("x", "sizes"),
    [
        (X, [6]),
        (X.tolist(), [6]),
        (jnp.asarray(X), [6]),
        (X.astype(np.uint8), [6]),
        (pd.DataFrame(X), [6]),
        (pd.DataFrame(X).astype("Int64"), [6]),
        (X.reshape(3, 2, 2), [2, 2, 2]),
        ([X[:1], X[1:]], [1, 5]),
        ((pd.DataFrame(X[:4]), X[4:].tolist()), [4, 2]),
    ],
)
def test_usual_containers_are_accepted(x, sizes):
    data = as_sequences(x)
    assert_array_equal(data.values, X)
    assert_array_equal(data.lengths, sizes)


def test_a_vector_is_one_column():
    for x in (np.arange(3), [0, 1, 2], pd.Series([0, 1, 2])):
        assert_array_equal(as_sequences(x).values, [[0], [1], [2]])


def test_masked_and_nullable_entries_are_missing():
    for x in (np.ma.masked_equal([1, 2, 3], 2), pd.Series([1, None, 3], dtype="Int64")):
        assert_array_equal(as_sequences(x).values[:, 0], [1, np.nan, 3])


def test_lengths_cut_off_padding_or_cut_up_one_array():
    padded = np.stack([X[:3], [X[3], [np.inf] * 2, [np.nan] * 2]])
    for data in (as_sequences(padded, [3, 1]), as_sequences(X[:4], [3, 1])):
        assert_array_equal(data.values, X[:4])
        assert_array_equal(data.lengths, [3, 1])


@given(lengths)
def test_lanes_hold_every_row_once_in_order_with_little_padding(sizes):
    data = as_sequences([np.zeros(size) for size in sizes])
    rows = data.lanes.T[data.lanes.T >= 0]
    assert_array_equal(np.sort(rows), np.arange(sum(sizes)))
    assert (np.diff(rows)[data.row_step[rows[1:]] > 0] == 1).all()
    assert data.lanes.size <= 2 * sum(sizes)


@given(lengths, st.integers(1, 6))
def test_batches_hold_every_row_once(sizes, num_batches):
    parts = split(as_sequences(np.arange(sum(sizes)), sizes), num_batches)
    assert len(parts) == min(num_batches, len(sizes))
    held = np.concatenate([part.values[part.lanes[part.lanes >= 0], 0] for part in parts])
    assert_array_equal(np.sort(held), np.arange(sum(sizes)))
    assert sum(part.lanes.size for part in parts) <= 3.5 * sum(sizes)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([X, np.array([[1, 2], [3, np.inf]])], "sequence 1, row 1, column 1: inf is not finite"),
        (np.c_[X, np.full(6, np.nan)], "sequence 0, row 0, column 2: nan fills this whole column"),
        ([X, X[:, :1]], "sequence 1 has 1 columns"),
        ([X, X[:0]], "sequence 1 is empty"),
        ([], "empty"),
        ([X, [[1, 2], [3]]], "the rows of sequence 1 differ in length"),
        (np.zeros((0, 3, 2)), "no sequence"),
        (np.zeros((2, 2, 2, 2)), "shape"),
        (pd.DataFrame({"a": [1], "name": ["x"]}), "column 'name'"),
        ("data.csv", "real numbers"),
        (X * 1j, "real numbers"),
    ],
)
def test_bad_data_are_located(x, message):
    with pytest.raises(ValueError, match=message):
        as_sequences(x)


def test_a_whole_data_set_is_not_taken_for_its_sequences():
    with pytest.raises(TypeError, match=r"pass its \.sequences"):
        as_sequences(datasets.toy(num_sequences=2))
