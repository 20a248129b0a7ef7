import sys
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot

from hdpvi import plot


def colours_at(ax, points):
    """The rendered colour at each (step, height)."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    return [tuple(pixels[int(y), int(x)]) for x, y in ax.transData.transform(points)]


def test_matched_states_take_their_labels_colour():
    true = [["a", "a", "a", "b"], ["b", ""]]
    ax = plot.segments(np.array([[7, 7, 1, 3], [3, 3, -1, -1]]), true, names=["x", "$y^$"])
    above, below = (colours_at(ax, [(t + 0.5, height) for t in range(4)]) for height in (-0.2, 0.2))
    assert [a == b for a, b in zip(above, below, strict=True)] == [True, True, False, True]
    assert len(set(below)) == 3
    assert colours_at(ax, [(1.5, 0.8), (2.5, 1.2)]) == [(224, 224, 224, 255), (255, 255, 255, 255)]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "a: state 7",
        "b: state 3",
        "no label: state 1",
    ]
    assert [text.get_text() for text in ax.get_yticklabels()] == ["x", "$y^$"]


def test_forty_states_get_forty_colours():
    _, ax = pyplot.subplots(figsize=(10, 5))
    assert plot.segments(np.arange(40), ax=ax) is ax
    assert len(set(colours_at(ax, [(t + 0.5, 0) for t in range(40)]))) == 40


def test_the_image_stays_small():
    ax = plot.segments([np.arange(1_000_000) // 100_000] + [np.zeros(1, int)] * 300)
    assert ax.get_xlim() == (0, 1_000_000)
    assert ax.images[0].get_array().size < 5e6
    assert len(ax.get_yticks()) <= 40


@pytest.mark.parametrize("trace", [[-3.0, -2.0], SimpleNamespace(elbo_trace=np.array([-3.0, -2.0]))])
def test_elbo(trace):
    ax = plot.elbo(trace)
    assert ax.get_xlabel() == "lap"
    assert ax.lines[0].get_xydata().tolist() == [[1, -3], [2, -2]]


def test_adopted_moves_are_marked_on_the_elbo_and_counted():
    moves = ((1, "merge", 2), (1, "mine", 1), (3, "birth", 1), (2, "merge", 1))
    ax = plot.elbo(SimpleNamespace(elbo_trace=[-9.0, -5.0, -4.0, -1.0], moves=moves))
    marks = {line.get_label(): line.get_xydata().tolist() for line in ax.lines[1:]}
    assert marks == {"birth: 1": [[4, -1]], "merge: 3": [[2, -5], [3, -4]], "mine: 1": [[2, -5]]}
    assert len({line.get_marker() for line in ax.lines[1:]}) == 3
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(marks)


@pytest.mark.parametrize("moves", [None, ()])
def test_an_elbo_with_no_moves_has_no_legend(moves):
    assert plot.elbo(SimpleNamespace(elbo_trace=[-2.0, -1.0], moves=moves)).get_legend() is None


def test_the_legend_of_regimes_names_each_states_commonest_label():
    ax = plot.regimes(np.arange(6.0), [0, 0, 0, 1, 1, 2], true=[4, 7, 7, 4, -1, -1])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0: mainly label 7", "1: mainly label 4", "2"]


def test_bad_input():
    with pytest.raises(ValueError, match="1 sequences but 2 names"):
        plot.segments([0, 1], names=["a", "b"])
    with pytest.raises(ValueError, match="3 true labels but 2"):
        plot.segments([0, 1], [0, 1, 1])
    with pytest.raises(ValueError, match="no steps"):
        plot.segments([])
    with pytest.raises(ValueError, match="one value for each lap"):
        plot.elbo(np.zeros((2, 2)))


@pytest.mark.parametrize("draw", [plot.segments, plot.elbo])
def test_without_matplotlib_the_error_names_the_extra(draw, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        with pytest.raises(ImportError, match=r"hdpvi\[plot\]"):
            draw([0, 1])


def test_long_names_stay_apart_and_leave_room_for_the_bands():
    names = [f"{'x' * 60}{n}{'y' * 60}" for n in range(2)] + ["z" * 99]
    ax = plot.segments([[0], [1], [2]], [[name] for name in names], names=names)
    ax.figure.draw_without_rendering()
    assert ax.get_position().width > 0.4
    expected = [f"…{'x' * 14}{n}{'y' * 13}…" for n in range(2)] + ["z" * 28 + "…"]
    assert [text.get_text() for text in ax.get_yticklabels()] == expected


def test_one_step_shows_beside_five_thousand():
    ax = plot.segments([np.zeros(5000, int), np.zeros(1, int)])
    assert len(set(colours_at(ax, [(10, 0), (10, 1)]))) == 1


def test_no_room_is_kept_for_a_legend_that_is_not_drawn():
    assert plot.segments(np.arange(60)).figure.get_figheight() == plot.segments([0]).figure.get_figheight()


def test_locations_join_only_consecutive_steps_and_number_states_that_have_room():
    ax = plot.locations([[0, 0], [9, 9], [1, 0], [0, 1], [1, 1]], [[0, 0, 2], [3, -1, 4]])
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[0, 0], [1, 0]]]
    assert sorted(text.get_text() for text in ax.texts) == ["0", "2", "3", "4"]
    assert [text.get_text() for text in plot.locations([[0], [0.01], [1]], [1, 1, 1, 2, 2, 0]).texts] == ["1", "2"]


def test_speakers_leave_padding_and_nan_blank():
    assert plot.speakers([[np.nan], [-1]]).images[0].get_array().tolist() == np.ones((3, 2, 3)).tolist()


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda: plot.elbo([1], ax=np.array([None, None])), TypeError, "ax must be of type Axes"),
        (lambda: plot.elbo(object()), ValueError, "trace must be an array"),
        (lambda: plot.segments([0], names=3), TypeError, "names"),
        (lambda: plot.speakers(np.zeros((0, 2))), ValueError, "estimated must have shape"),
        (lambda: plot.locations(np.eye(2), [2]), ValueError, "paths must visit states from 0 to 1"),
        (lambda: plot.locations([[np.nan]], [0]), ValueError, "locations must be finite"),
    ],
)
def test_errors_name_the_argument(draw, error, message):
    with pytest.raises(error, match=message):
        draw()


def test_regimes_are_shaded_by_state_and_paler_where_unsure():
    labels, sure = np.repeat([0, 1, 1], 100), np.repeat([1, 1, 0.5], 100)
    probabilities = np.where(labels[:, None] == [0, 1], sure[:, None], 1 - sure[:, None])[None]
    ax = plot.regimes(np.zeros(300), labels, probabilities, ["sit"] * 120 + ["$run^$"] * 180, columns=["hip"])
    first, second, unsure = (np.array(c[:3], int) for c in colours_at(ax, [(t, 0.25) for t in (50, 150, 250)]))
    assert (first != second).any()
    assert np.abs((255 - second) - 2 * (255 - unsure)).max() <= 3
    assert [text.get_text() for text in ax.texts] == ["0", "1", "sit", "$run^$"]
    assert [text.get_text() for text in ax.get_yticklabels()] == ["hip"]


def test_regimes_of_long_wide_recordings_show_the_columns_that_tell():
    labels, x = np.arange(20_000) // 5000, np.random.default_rng(0).normal(size=(20_000, 30))
    x[:, 17] += labels
    x[100:200], x[:, 3] = np.nan, np.nan
    ax = plot.regimes(x, labels)
    assert "17" in [text.get_text() for text in ax.get_yticklabels()]
    assert max(len(line.get_xdata()) for line in ax.lines) <= 6000
    with pytest.raises(ValueError, match="each row"):
        plot.regimes(x, labels[1:])
