import numpy as np
import pandas as pd
import pytest

import hdpvi
from hdpvi import metrics
from hdpvi.cli import main
from hdpvi.emissions._spread import is_smooth
from tests.support import levels


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, z = map(np.concatenate, levels())
    frame = pd.DataFrame({"take": np.repeat(list("abcdef"), 200), "u": x[:, 0], "v": x[:, 1], "what": z})
    frame.to_csv("in.csv", index=False)
    return frame


@pytest.mark.parametrize(("stated", "family"), [("", "Windowed"), ("--kappa 100", "Gaussian")])
def test_a_table_is_segmented_and_everything_written(table, tmp_path, capsys, stated, family):
    command = "segment in.csv --sequence take --truth what --labels out.csv --model fit.hdpvi --plot fit.png"
    assert main(f"{command} --segments parts.csv {stated}".split()) == 0
    out, err = capsys.readouterr()
    assert "Hamming distance to the true labels: 0.00" in out
    assert "Columns fitted: 'u', 'v'." in err
    labels = pd.read_csv("out.csv")
    assert (labels["take"] == table["take"]).all()
    assert metrics.hamming_distance(table["what"].to_numpy(), labels["state"].to_numpy()) < 0.01
    result, parts = hdpvi.load("fit.hdpvi"), pd.read_csv("parts.csv")
    assert result.num_states >= 3
    assert type(result.model.family).__name__ == family
    assert (hdpvi.hmm.viterbi(result.model, result.posterior, levels().sequences).ravel() == labels["state"]).all()
    assert (
        parts[["take", "state"]].values.repeat(parts.stop - parts.start, axis=0) == labels[["take", "state"]].values
    ).all()
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_a_partly_missing_row_is_used_and_not_warned_of(table, capsys):
    table.loc[203, "v"] = np.nan
    table.to_csv("in.csv", index=False)
    options = ["--ignore", "take", "--truth", "what", "--family", "gaussian", "--labels", "out.csv"]
    assert main(["cluster", "in.csv", *options]) == 0
    assert "partly missing" not in capsys.readouterr().err
    assert pd.read_csv("out.csv").cluster.notna().all()


def test_with_no_file_it_runs_on_generated_data(capsys):
    assert main(["segment"]) == 0
    out = capsys.readouterr().out
    assert "Generated data" in out
    assert "Hamming distance to the true labels: 0.00" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv", "absent.csv"),
        ("in.csv --columns u,w", "no column 'w'"),
        ("in.csv --family poisson --columns u", "line 2, column 'u'"),
        ("in.csv --time-scale 0", "--time-scale"),
        ("in.csv --time-scale 50 --num-restarts 2", "--num-restarts states one"),
        ("in.csv --segments out.csv", "--segments would overwrite --labels"),
        ("in.csv --alpha 0", "alpha"),
        ("in.csv --family gaussian --order 2", "--order"),
        ("in.csv --model in.csv", "overwrite the input"),
        ("in.csv --model nowhere/fit", "no folder"),
        ("in.csv --plot fit.txt", "--plot"),
        ("--truth what", "none was given"),
    ],
)
def test_a_failed_run_explains_and_writes_nothing(table, tmp_path, capsys, arguments, message):
    assert main(["segment", *arguments.split(), "--labels", "out.csv"]) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]


def test_smooth_signals_are_told_from_noisy_levels():
    assert is_smooth(np.random.default_rng(0).normal(size=(500, 3)).cumsum(0))
    assert not is_smooth(levels()[0])
    assert not is_smooth(hdpvi.datasets.wide(num_sequences=2).sequences)


def test_several_files_are_a_recording_each(table, capsys):
    table[["u", "v"]][:600].to_csv("a.csv", index=False)
    table[["v", "u"]][600:].to_parquet("b.parquet")
    assert main(["segment", "a.csv", "b.parquet", "--labels", "out.csv"]) == 0
    assert "a.csv and 1 other file: 2 sequences, 1,200 steps, 2 columns" in capsys.readouterr().out
    labels = pd.read_csv("out.csv")
    assert labels["file"].tolist() == ["a.csv"] * 600 + ["b.parquet"] * 600
    assert metrics.hamming_distance(table["what"].to_numpy(), labels["state"].to_numpy()) < 0.02
    assert main(["segment", "b.parquet", "a.csv", "--family", "poisson"]) == 1
    assert "b.parquet: row 1, column 'v'" in capsys.readouterr().err
    assert main(["segment", "b.parquet", "a.csv", "--labels", "a.csv"]) == 1
    assert "overwrite the input" in capsys.readouterr().err


def test_a_lack_of_memory_is_an_error_of_one_line(table, capsys, monkeypatch):
    def refuse(*_, **__):
        raise MemoryError("this needs 90 GB;\nfit fewer columns")

    monkeypatch.setattr(hdpvi.io, "read_table", refuse)
    assert main(["segment", "in.csv"]) == 1
    assert capsys.readouterr().err == "hdpvi: error: this needs 90 GB; fit fewer columns\n"
