from types import SimpleNamespace

import numpy as np
import pytest

from hdpvi import plot


def test_growth_starts_with_the_births_and_makes_room_for_a_second_curve():
    posterior = SimpleNamespace(births=np.array([4, 0, 15, -1]))
    ax = plot.cluster_growth(SimpleNamespace(cluster_trace=[[10, 2], [20, 3]], posterior=posterior))
    assert ax.lines[0].get_xydata().tolist() == [[1, 1], [5, 2], [10, 2], [20, 3]]
    assert plot.cluster_growth([[50, 9]], ax=ax) is ax
    assert ax.get_xlim()[1] > 50
    assert ax.get_ylim()[1] > 9


def test_sizes_are_ranked_on_log_scales():
    ax = plot.cluster_sizes([2, 0, 30, 0.5])
    assert ax.lines[0].get_xydata().tolist() == [[1, 30], [2, 2], [3, 0.5]]
    assert ax.get_xscale() == ax.get_yscale() == "log"
    assert plot.cluster_sizes([7]).get_xlim()[0] > 0.9


def test_topics_read_like_text():
    topics = np.random.default_rng(0).dirichlet(np.ones(6), 16)
    ax = plot.topic_images(topics, (2, 3))
    ax.figure.canvas.draw()
    shown = ax.images[0].get_array().compressed().reshape(2, 2, 8, 3)
    np.testing.assert_array_equal(shown.transpose(0, 2, 1, 3).reshape(16, 6), topics)


@pytest.mark.parametrize(
    ("draw", "arguments", "message"),
    [
        (plot.cluster_growth, ([1, 2, 3],), "pairs"),
        (plot.cluster_growth, ([[np.nan, 1]],), "trace must be finite"),
        (plot.cluster_sizes, ([0, 0],), "not all zero"),
        (plot.cluster_sizes, ([1, np.nan],), "finite"),
        (plot.topic_images, (np.ones((2, 6)), (2, 2)), "product is 6"),
        (plot.topic_images, (np.ones(4), (2, 2)), r"\(K, V\)"),
    ],
)
def test_bad_input_is_explained(draw, arguments, message):
    with pytest.raises(ValueError, match=message):
        draw(*arguments)
