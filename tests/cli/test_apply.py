"""`hdpvi apply` gives new files the labels that the fit gave its own, whatever saved it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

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


@pytest.mark.parametrize(
    "options",
    ["--time-scale 80s", *(pytest.param(more, marks=pytest.mark.ci) for more in ("--known what", "--kappa 100"))],
)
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


def test_dates_that_may_be_day_or_month_first_are_not_guessed(table, capsys):
    hdpvi.save("fit", hdpvi.load(SAVED / "format-4.hdpvi")["segmentation"])
    table.assign(date=table.date.dt.strftime("%d/%m/%Y %H:%M:%S")).to_csv("new.csv", index=False)
    run("apply fit new.csv --describe states.csv")
    assert "durations are in rows" in capsys.readouterr().err
    states = pd.read_csv("states.csv")
    assert_allclose(states.mean_duration * states.visits, states.rows)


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
        ("fit in.csv --first-id 0", "--first-id describes another kind of fit"),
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


def test_a_table_gets_the_fit_s_clusters(table, tmp_path):
    run("cluster in.csv --model fit --labels own.csv --describe own-clusters.csv")
    run("apply fit new.csv --labels out.csv --describe clusters.csv --plot out.png")
    labels = pd.read_csv("out.csv").cluster
    assert_array_equal(labels, pd.read_csv("own.csv").cluster)
    assert_allclose(pd.read_csv("clusters.csv").v_mean, table.v.groupby(labels).mean())
    assert (tmp_path / "clusters.csv").read_text() == (tmp_path / "own-clusters.csv").read_text()


@pytest.mark.ci
def test_symbols_keep_their_codes_in_a_file_that_lacks_some(table, capsys):
    codes = np.unique(table.what, return_inverse=True)[1]
    run("segment in.csv --family categorical --columns what --model fit")
    result = hdpvi.load("fit")
    kept = codes > 0
    table[kept][["what"]].to_csv("few.csv", index=False)
    run("apply fit few.csv --labels out.csv")
    assert_array_equal(pd.read_csv("out.csv").state, hdpvi.hmm.viterbi(result.model, result.posterior, codes[kept])[0])
    table[["what"]].replace("run", "fly").to_csv("odd.csv", index=False)
    assert main(["apply", "fit", "odd.csv"]) == 1
    assert "no symbol 'fly'" in capsys.readouterr().err


def test_a_corpus_and_a_graph_get_the_labels_of_saved_fits(table, tmp_path, capsys):
    content = hdpvi.load(SAVED / "format-1.hdpvi")
    hdpvi.save("topics", content["nrm"])
    sparse.save_npz("counts.npz", sparse.csr_array(content["counts"]))
    run("apply topics counts.npz --labels out.csv --describe topics.csv")
    expected = hdpvi.nrm.assignments(content["nrm"].model, content["nrm"].posterior, content["counts"])
    assert_array_equal(pd.read_csv("out.csv").cluster, expected)

    groups = hdpvi.load(SAVED / "format-4.hdpvi")["communities"]
    hdpvi.save("groups", groups)
    (tmp_path / "links.csv").write_text("source,target\nnew,m33\nlost,too\n")
    run("apply groups links.csv --labels out.csv --describe groups.csv --plot out.png")
    assert "In the fit: 1. Placed by their links: 1. With no path to a fitted node: 2." in capsys.readouterr().out
    assert_array_equal(pd.read_csv("out.csv").community, [np.nan, groups.labels[33], groups.labels[33], np.nan])

    hdpvi.save("blocks", content["mmsb"])
    (tmp_path / "links.txt").write_text("source target\na b\na zz\n")
    run("apply blocks links.txt --labels out.csv")
    shares = hdpvi.mmsb.memberships(content["mmsb"].posterior)
    assert_array_equal(pd.read_csv("out.csv").community[:2], shares[:2].argmax(1))
