"""`hdpvi apply` gives new files the labels that the fit gave its own, whatever saved it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hdpvi
from hdpvi.cli import main
from tests.support import levels

SAVED = Path(__file__).parent.parent / "io/saved"
DATES = pd.date_range("2024-03-01", periods=200, freq="2s", tz="+01:00")


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, z = map(np.concatenate, levels())
    frame = pd.DataFrame({"subject": np.repeat(list("abcdef"), 200), "date": np.tile(DATES, 6)})
    frame = frame.assign(u=x[:, 0], v=x[:, 1], what=np.array(["rest", "walk", "run"])[z])
    frame.to_csv("in.csv", index=False)
    frame.assign(extra=x[::-1, 0]).iloc[:, ::-1].to_csv("new.csv", index=False)
    return frame


def run(command):
    assert main(command.split()) == 0


@pytest.mark.parametrize("options", ["--time-scale 80s", "--known what", "--kappa 100"])
def test_recordings_get_the_fit_s_states_with_their_names_and_times(table, tmp_path, capsys, options):
    run(f"segment in.csv {options} --model fit --labels own.csv")
    run("apply fit new.csv --labels out.csv --describe states.csv --usage usage.csv --truth what")
    assert "Hamming distance to the true labels: 0.00" in capsys.readouterr().out
    labels = pd.read_csv("out.csv")
    own = pd.read_csv("own.csv")
    assert list(labels) == list(own)
    assert (labels == own).all(axis=1).mean() > 0.995
    states = pd.read_csv("states.csv")
    groups = table.groupby(labels.iloc[:, -1]).u
    assert_allclose(states.u_mean, groups.mean()[states.state])
    assert_allclose(states["mean_duration (s)"] * states.visits, 2 * groups.size()[states.state])
    assert set(states.typical_start) <= set(DATES.astype(str))
    assert pd.read_csv("usage.csv").sequence.unique().tolist() == list("abcdef")


def test_results_that_python_saved_are_applied_and_drawn(table, tmp_path):
    found = hdpvi.load(SAVED / "format-3.hdpvi")["taught"]
    hdpvi.save("fit", found)
    np.save("x.npy", found.signal)
    run("apply fit x.npy --labels out.csv --plot a.png --plot-visits b.png --plot-transitions c.pdf")
    assert_array_equal(pd.read_csv("out.csv").state, found.predict(found.signal)[0])
    assert [(tmp_path / name).read_bytes()[1:4] for name in ("a.png", "b.png", "c.pdf")] == [b"PNG", b"PNG", b"PDF"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in.csv new.csv", "not a file saved by hdpvi"),
        ("several new.csv", "holds a dict"),
        ("fit new.csv", "fit to 2 columns, not 3"),
        ("fit in.csv --describe fit", "--describe would overwrite the input"),
        ("fit in.csv --plot-visits out.txt", "--plot-visits must end in"),
        ("fit absent.csv", "absent.csv"),
    ],
)
def test_a_failed_run_explains_and_writes_nothing(table, tmp_path, capsys, arguments, message):
    content = hdpvi.load(SAVED / "format-1.hdpvi")
    hdpvi.save("several", content)
    hdpvi.save("fit", content["hmm"])
    assert main(["apply", *arguments.split(), "--labels", "out.csv"]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out.csv").exists()
