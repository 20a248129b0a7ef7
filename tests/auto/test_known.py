"""`segment` with some rows labelled."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import hdpvi
from hdpvi.auto._segment import known as _known
from hdpvi.auto._segment import visits as _visits
from hdpvi.cli import main

TRUTH = np.arange(3000) // 500 % 3
X = np.random.default_rng(0).normal(4.0 * TRUTH)
NAMES = np.where(np.arange(3000) % 100 == 50, np.array(["", "walk", "run"])[TRUTH], "")


def test_labels_spread_within_their_visits_and_new_states_fill_unused_numbers():
    found = np.array([0, 0, 0, 0, 1, 1, 0, 0, 2, 2])
    rows = np.array([0, -1, -1, 2, -1, -1, -1, -1, -1, -1])
    states = _known.spread(_known.Known(rows, None), found, hdpvi.as_sequences(np.zeros(10)))
    assert states.tolist() == [0, 0, 2, 2, 1, 1, -1, -1, 3, 3]


def test_known_groups_are_never_joined_and_keep_their_numbers():
    means, sizes = np.array([[0.0], [0.1], [0.3], [9]]), np.array([1, 2, 30, 40])
    assert _visits.merge(means, sizes, np.ones(4), lambda _: 1, num_known=2).tolist() == [0, 1, 1, 2]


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
