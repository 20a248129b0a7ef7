"""`segment` with some rows labelled."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import hdpvi
from hdpvi.auto._segment import known as _known
from hdpvi.cli import main

TRUTH = np.arange(3000) // 500 % 3
X = np.random.default_rng(0).normal(4.0 * TRUTH)
NAMES = np.where(np.arange(3000) % 100 == 50, np.array(["", "walk", "run"])[TRUTH], "")


def test_labels_spread_only_where_their_visit_and_their_neighbours_agree():
    found = np.array([0, 0, 0, 0, 0, 0, 1, 1, 1, 0, 0])
    rows = np.array([0, -1, 0, -1, 2, -1, -1, 1, -1, -1, -1])
    states = _known.spread(rows, found, hdpvi.as_sequences(np.zeros(11)))
    assert states.tolist() == [0, 0, 0, -1, 2, -1, 1, 1, 1, -1, -1]


def test_a_label_may_cover_two_modes_and_teaches_other_recordings(tmp_path):
    rng, modes = np.random.default_rng(0), np.arange(2400) // 100 % 3
    recordings = [rng.normal(5.0 * modes) for _ in range(2)]
    truth = modes % 2  # The low and the high level are one label, and the middle one is the other.
    found = hdpvi.segment(recordings, known=[truth, np.full(2400, -1)])
    assert found.num_states == 2 < found.result.num_states
    assert_array_equal(found.labels[0], truth)
    assert (found.labels[1] != truth).mean() < 0.01
    hdpvi.save(tmp_path / "found", found)
    assert_array_equal(hdpvi.load(tmp_path / "found").predict(recordings[1])[0], found.labels[1])


def test_labels_choose_the_feature_and_the_probabilities_are_honest():
    """The labels follow a weak change of level in one column, and ignore a strong one in the other."""
    rng, time = np.random.default_rng(0), np.arange(3000)
    truths = [rng.integers(2, size=300).repeat(10) for _ in range(4)]
    recordings = [np.c_[0.7 * z, 8 * (time // 700 % 2)] + rng.normal(size=(3000, 2)) for z in truths]
    found = hdpvi.segment(recordings, known=[*truths[:2], *np.full((2, 3000), -1)])
    accuracy = (found.labels[2:] == truths[2:]).mean()
    assert found.num_states == 2
    assert 0.7 < accuracy < 0.9
    assert abs(found.probabilities[2:].max(2).mean() - accuracy) < 0.05


def test_recordings_with_one_label_each_teach_a_rhythm():
    rng, time = np.random.default_rng(0), np.arange(1500)
    recordings = [np.sin(speed * time) + rng.normal(0, 0.2, 1500) for speed in (0.2, 0.6, 0.6, 0.2)]
    found = hdpvi.segment(recordings, known=np.repeat([[0], [1], [-1], [-1]], 1500, axis=1))
    assert (found.labels[2:] == [[1], [0]]).mean() > 0.99
    assert found.probabilities[2:].max(2).mean() > 0.9


def test_skipped_numbers_go_to_new_states_and_limits_hold():
    known = np.where(NAMES == "", -1, 2 * (TRUTH - 1))
    assert (hdpvi.segment(X, known=known).labels[0] != np.array([1, 0, 2])[TRUTH]).mean() < 0.01
    assert hdpvi.segment(X, known=NAMES, max_states=2).num_states == 2
    with pytest.raises(ValueError, match="num_states must be at least"):
        hdpvi.segment(X, known=NAMES, num_states=1)


def test_names_stay_and_another_state_is_found(tmp_path):
    hdpvi.save(tmp_path / "found", hdpvi.segment(X, known=NAMES))
    found = hdpvi.load(tmp_path / "found")
    assert found.names == ("walk", "run")
    assert "walk" in str(found)
    assert (found.labels[0] != np.array([2, 0, 1])[TRUTH]).mean() < 0.01
    assert_array_equal(found.usage.steps, np.bincount(found.labels[0]))


@pytest.mark.ci
@pytest.mark.parametrize("options", [[], ["--family", "gaussian"]], ids=str)
def test_the_command_takes_a_column_of_them(tmp_path, options):
    pd.DataFrame({"x": X, "activity": NAMES, "true": TRUTH}).to_csv(tmp_path / "in.csv", index=False)
    files = [str(tmp_path / "in.csv"), "--labels", str(tmp_path / "out.csv")]
    assert main(["segment", *files, "--known", "activity", "--truth", "true", "--no-cache", *options]) == 0
    names = pd.read_csv(tmp_path / "out.csv", keep_default_na=False)["state name"]
    assert (names != np.array(["", "walk", "run"])[TRUTH]).mean() < 0.01
