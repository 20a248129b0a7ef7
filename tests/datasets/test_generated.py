import numpy as np
import pytest

from hdpvi.datasets import toy, wide


@pytest.mark.parametrize(("generate", "shape"), [(toy, (32, 1000, 2)), (wide, (64, 2000, 12))])
def test_shapes_and_seeds(generate, shape):
    sequences, labels = map(np.array, generate())
    assert (sequences.shape, sequences.dtype, labels.shape, labels.dtype.kind) == (shape, np.float64, shape[:2], "i")
    assert np.array_equal(sequences, generate(0).sequences)
    assert not np.array_equal(sequences, generate(1).sequences)
    assert generate(num_sequences=1, length=1).sequences[0].shape == (1, shape[2])


def test_toy_walks_round_the_ring():
    sequences, labels = map(np.array, toy(num_sequences=10, length=100_000))
    assert labels[:, 0].tolist() == [0, 1, 2, 3, 4, 5, 6, 7, 0, 1]
    moves = np.diff(labels) % 8
    assert moves.max() == 1
    assert moves.mean() == pytest.approx(0.001, rel=0.1)
    means = np.array([(0, 20), (20, 0), (-30, -30), (30, -30), (-20, 0), (0, -20), (30, 30), (-30, 30)])
    noise = (sequences - means[labels]).reshape(-1, 2)
    np.testing.assert_allclose(noise.T @ noise / len(noise), np.eye(2), atol=0.01)


def test_wide_jumps_uniformly():
    sequences, labels = map(np.array, wide())
    assert np.mean(np.diff(labels) != 0) == pytest.approx(0.03 * 29 / 30, rel=0.05)
    assert np.bincount(labels.ravel()) == pytest.approx(np.full(30, labels.size / 30), rel=0.5)
    means = np.array([sequences[labels == k].mean(axis=0) for k in range(30)])
    assert means.std() == pytest.approx(1.5, rel=0.1)
    assert (sequences - means[labels]).std() == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(("name", "value"), [("length", 0), ("num_sequences", 2.5), ("seed", -1), ("seed", None)])
def test_bad_sizes(name, value):
    with pytest.raises(ValueError, match=name):
        toy(**{name: value})
