import numpy as np
import pytest

from hdpvi import plot
from hdpvi.datasets import planted_graph

SHARES = np.array([[0.1, 0.9], [0.6, 0.4], [1.0, 0.0]])
ORDER = [2, 1, 0]
BLOCKS = np.array([[0.8, 0.3], [0.0, 0.5]])


def test_small_graphs_are_drawn_pair_by_pair_in_one_order():
    assert plot.adjacency([[2, 0]], SHARES).images[0].get_array().tolist() == [[0, 0, 1], [0, 0, 0], [0, 0, 0]]
    expected = [[SHARES[i] @ BLOCKS @ SHARES[j] for j in ORDER] for i in ORDER]
    np.testing.assert_allclose(plot.link_probabilities(SHARES, BLOCKS).images[0].get_array(), expected)
    lowest = plot.memberships(SHARES).collections[0].get_paths()[0]
    for place, share in enumerate(SHARES[ORDER, 0]):
        assert lowest.contains_points([(place + 0.5, share - 0.01), (place + 0.5, share + 0.01)]).tolist() == [1, 0]


def test_large_graphs_are_pooled_without_losing_anything():
    pairs, shares = planted_graph(num_nodes=90_000, num_links=1000, num_communities=2)
    mean = shares.mean(axis=0)
    assert plot.adjacency(pairs, shares).images[0].get_array().mean() == pytest.approx(1000 / 90_000**2)
    assert plot.link_probabilities(shares, BLOCKS).images[0].get_array().mean() == pytest.approx(mean @ BLOCKS @ mean)


def test_stages_go_from_red_to_blue():
    early, late, _ = plot.precision_recall([1, 0, 1], [[1, 3, 2], [3, 1, 2]]).lines
    np.testing.assert_allclose(early.get_xydata(), [[0, 0], [0, 0], [0.5, 0.5], [1, 2 / 3]])
    assert [np.argmax(line.get_color()[:3]) for line in (early, late)] == [0, 2]
    assert plot.precision_recall([1, 0, 1], [3, 1, 2]).lines[0].get_xydata().tolist() == late.get_xydata().tolist()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.adjacency([[0, 3]], SHARES), "rather than ids"),
        (lambda: plot.link_probabilities(SHARES, np.eye(3)), r"\(2, 2\)"),
        (lambda: plot.memberships([0, 1]), r"\(N, K\)"),
        (lambda: plot.memberships([[np.nan]]), "finite"),
    ],
)
def test_bad_arguments_are_named(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def test_a_generator_of_stages_keeps_its_first_and_the_legend_is_clear_of_the_curves():
    ax = plot.precision_recall([1, 0], iter([[1, 2], [2, 1]]))
    assert [line.get_ydata()[0] for line in ax.lines] == [0, 1, 0.5]
    assert ax.get_legend().get_window_extent().y0 >= ax.bbox.y1 - 1e-6


def test_long_tick_labels_stay_inside_the_figure():
    ax = plot.link_probabilities(np.ones((5000, 1)), [[1e-4]])
    ax.figure.draw_without_rendering()
    assert 0 <= ax.get_tightbbox().x0 < ax.get_tightbbox().x1 <= ax.figure.bbox.x1
