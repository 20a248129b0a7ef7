import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from hdpvi import datasets, metrics, plot


def test_one_person_speaks_at_a_time_in_each_conversation():
    x, speaking, weights = datasets.cocktail_party(length=20_000)
    assert speaking.reshape(-1, 4, 4).sum(2).max() == 1
    assert 0.88 < speaking.sum(1).mean() / 4 < 0.95
    residual = x - weights[0] - speaking @ weights[1:]
    assert_allclose(residual.var(0), 0.09 + 0.25 * speaking.mean(0) @ weights[1:] ** 2, rtol=0.06)


def test_reversed_cycles_run_in_opposite_directions():
    (x,), (z,) = datasets.reversed_cycles()
    for cycle, direction in (((0, 1, 2), 1), ((4, 5, 6), -1)):
        a, b, c = (x[z == state].mean(0) for state in cycle)
        assert np.sign(np.linalg.det([b - a, c - a])) == direction
        assert (z[1:][z[:-1] == cycle[0]] == cycle[1]).mean() > 0.97


def test_chorales_end_in_c_major():
    pytest.importorskip("music21")
    sequences, chords, names = datasets.bach_chorales(limit=3)
    assert len(sequences) == len(names) == 3
    assert np.isin(chords[np.concatenate(sequences)] % 12, [0, 2, 4, 5, 7, 9, 11]).mean() > 0.9
    assert all(set(chords[sequence[-1]] % 12) <= {0, 4, 7} for sequence in sequences)


def test_f1_ignores_padding_and_refuses_averages():
    assert metrics.f1_score([[1, 1, 0, 0], [1] * 4], [[1, 0, 1, 1], [-1] * 4]) == pytest.approx(2 / (3 + 2))
    with pytest.raises(ValueError, match="round"):
        metrics.f1_score([1], [0.5])


def test_plots_draw_every_speaker_and_every_visited_state():
    speaking = datasets.cocktail_party(length=50).speaking
    assert plot.speakers(speaking, speaking, ax=Figure().subplots()).images[0].get_array().shape == (16 * 5, 50, 3)
    ax = plot.locations(np.eye(4), [[0, 1, 1, 0, 2, -1]], ax=Figure().subplots())
    assert (len(ax.collections[0].get_offsets()), len(ax.lines)) == (3, 2)


def test_data_sets_print_their_shapes():
    ragged = datasets.LabelledSequences([np.zeros((9, 2)), np.zeros((4, 2))], [np.zeros(9)])
    assert repr(ragged) == (
        "LabelledSequences(sequences=<list of 2 arrays (4, 2) to (9, 2)>, labels=<list of 1 array (9,)>)"
    )
    assert repr(datasets.bars()) == (
        "LabelledCounts(counts=<sparse array (200, 64)>, labels=<array (200,)>, topics=<array (16, 64)>)"
    )
    assert "names=<list of 1>" in repr(datasets.Chorales([np.zeros(3)], np.zeros((2, 4)), ["a"]))
    assert "signal=<array (5, 12)>" in repr(datasets.cocktail_party(length=5))
    assert "memberships=<array (5, 6)>" in repr(datasets.toy_graph(num_nodes=5))


@pytest.mark.parametrize(
    ("load", "name", "value", "error"),
    [
        (datasets.meeting, "num_speakers", 2.5, TypeError),
        (datasets.bach_chorales, "limit", 0, ValueError),
        (datasets.toy_graph, "within", "high", TypeError),
        (datasets.pitman_yor, "discount", [0.1, 0.2], ValueError),
    ],
)
def test_bad_settings_are_named(load, name, value, error):
    with pytest.raises(error, match=name):
        load(**{name: value})
