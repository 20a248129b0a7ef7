import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hdpvi
from hdpvi import datasets, metrics
from hdpvi.cli import main

BARS = datasets.bars()
TRUTH = np.random.default_rng(0).integers(3, size=90)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    entries = BARS.counts.tocoo()
    rows = np.column_stack([entries.row + 1, entries.col + 1, entries.data])
    np.savetxt("bag.txt", rows, "%d", header=f"201\n64\n{len(rows)}", comments="")
    np.savetxt("words.txt", [f"pixel{n}" for n in range(64)], "%s")
    counts = np.random.default_rng(0).poisson(1 + 30 * np.eye(3)[TRUTH])
    frame = pd.DataFrame(counts, columns=list("uvw")).assign(id=[f"{n:03}" for n in range(90)], what=TRUTH)
    frame.to_csv("table.csv", index=False)
    (tmp_path / "gap.csv").write_text("u,v\n1,2\n\n4,\n0,7\n")
    (tmp_path / "cut.txt").write_text("2\n3\n2\n1 1 1\n")
    np.savetxt("triples.txt", rows, "%d")
    (tmp_path / "prose.txt").write_text("The cat sat down.\nDogs bark, and 7 cats do not.\n" * 3)
    (tmp_path / "wrong.csv").write_text("u,v\n3,4\n0.5,1\n")


def test_documents_are_clustered_written_and_resumed(tmp_path, capsys):
    assert main(["cluster", "--plot", "fit.png"]) == 0
    assert "Hamming distance to the true labels: 0.0" in capsys.readouterr().out
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")

    command = "cluster bag.txt --vocabulary words.txt --concentration 0.5 --tune --labels out.csv --model fit"
    assert main(command.split()) == 0
    out, err = capsys.readouterr()
    assert "201 documents, 64 words" in out
    assert "pixel63" in out
    assert "The first 20 documents chose --mass" in err
    labels = pd.read_csv("out.csv")
    assert labels["document"].tolist() == list(range(1, 202))
    assert np.isnan(labels["cluster"][200])
    assert metrics.hamming_distance(BARS.labels, labels["cluster"][:200].to_numpy()) < 0.1

    assert main(["cluster", "bag.txt", "--resume", "fit", "--model", "fit"]) == 0
    assert hdpvi.load("fit").posterior.num_rows == 400
    assert main(["cluster", "table.csv", "--resume", "fit"]) == 1
    assert "a fit to 64 columns" in capsys.readouterr().err


def test_a_table_keeps_its_order_and_ids(capsys):
    assert main(["cluster", "table.csv", "--family", "poisson", "--truth", "what", "--labels", "out.csv"]) == 0
    assert "Hamming distance to the true labels: 0.0" in capsys.readouterr().out
    labels = pd.read_csv("out.csv", dtype={"id": str})
    assert list(labels) == ["id", "row", "cluster"]
    assert labels["id"].tolist() == [f"{n:03}" for n in range(90)]
    assert metrics.hamming_distance(TRUTH, labels["cluster"].to_numpy()) < 0.05


def test_several_tables_of_counts_are_one_stream(capsys):
    frame = pd.read_csv("table.csv")[list("uvw")].set_axis(["time", "state", "zoo"], axis=1)
    frame[:50].to_csv("a.csv", index=False)
    frame.iloc[50:, ::-1].to_csv("b.csv", index=False)
    assert main(["cluster", "a.csv", "b.csv", "--family", "multinomial", "--labels", "out.csv"]) == 0
    assert "90 rows, 3 columns" in capsys.readouterr().out
    labels = pd.read_csv("out.csv")
    assert labels[["file", "row"]][49:51].values.tolist() == [["a.csv", 50], ["b.csv", 1]]
    assert metrics.hamming_distance(TRUTH, labels["cluster"].to_numpy()) < 0.05


def test_with_no_options_the_model_is_chosen(capsys):
    assert main(["cluster", "table.csv", "--truth", "what", "--model", "fit"]) == 0
    out = capsys.readouterr().out
    assert "3 clusters in 90 rows. Each cluster is a Gaussian in 3 columns" in out
    assert "Hamming distance to the true labels: 0.000" in out
    expected = hdpvi.cluster(pd.read_csv("table.csv")[list("uvw")]).result.posterior
    assert_allclose(hdpvi.load("fit").posterior.statistics, expected.statistics)
    assert hdpvi.load("fit").posterior.column_names == ("u", "v", "w")


@pytest.mark.parametrize("stated", [[], ["--family", "poisson"], ["--family", "multinomial"]])
def test_a_resumed_table_is_matched_by_its_names(capsys, stated):
    frame = pd.read_csv("table.csv")[list("uvw")]
    frame[list("wuv")].to_csv("moved.csv", index=False)
    frame.set_axis(list("vux"), axis=1).to_csv("other.csv", index=False)
    assert main(["cluster", "table.csv", "--ignore", "what", *stated, "--model", "fit", "--labels", "a.csv"]) == 0
    assert main(["cluster", "moved.csv", "--resume", "fit", "--model", "fit", "--labels", "b.csv"]) == 0
    assert pd.read_csv("a.csv")["cluster"].tolist() == pd.read_csv("b.csv")["cluster"].tolist()
    assert main(["cluster", "other.csv", "--resume", "fit"]) == 1
    assert "['v', 'u', 'x'], where ['u', 'v', 'w'] were expected" in capsys.readouterr().err


def test_retired_numbers_are_reported(capsys):
    frame = pd.read_csv("table.csv")[list("uvw")]
    frame[TRUTH == 0].to_csv("later.csv", index=False)
    assert main(["cluster", "table.csv", "--ignore", "what", "--family", "poisson", "--model", "fit"]) == 0
    assert main(["cluster", "later.csv", "--resume", "fit", "--half-life", "2"]) == 0
    assert capsys.readouterr().out.count("has faded away") == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.txt", "absent.txt"),
        ("cut.txt", "ends at line 4"),
        ("cut.txt --vocabulary words.txt", "64 words"),
        ("cut.txt --tune", "at least 50"),
        ("bag.txt --truth what", "this is a bag of words"),
        ("bag.txt --family poisson", "for a table"),
        ("bag.txt --sigma 1", "sigma"),
        ("bag.txt --epochs 2 --half-life 50", "--half-life cannot"),
        ("bag.txt --epochs 0", "--epochs"),
        ("bag.txt --vocabulary words.txt --model words.txt", "overwrite the input"),
        ("bag.txt --resume words.txt", "cannot load"),
        ("bag.txt --resume fit --mass 2", "--mass cannot"),
        ("table.csv --format uci", "line 2 has 5 cells"),
        ("table.csv --vocabulary words.txt", "this is a table"),
        ("table.csv --concentration 1", "multinomial"),
        ("gap.csv --family bernoulli", "line 2, column 'v'"),
        ("gap.csv --family multinomial", "line 4, column 'v'"),
        ("gap.csv wrong.csv --family poisson", "wrong.csv: line 3, column 'u'"),
        ("bag.txt table.csv", "bag.txt is a bag of words, but table.csv is a table"),
        ("triples.txt", "--format corpus"),
        ("prose.txt", "running text"),
        ("--truth what", "none was given"),
    ],
)
def test_a_failed_run_explains_and_writes_nothing(tmp_path, capsys, arguments, message):
    before = set(tmp_path.iterdir())
    assert main(["cluster", *arguments.split(), "--labels", "out.csv"]) == 1
    assert message in capsys.readouterr().err
    assert set(tmp_path.iterdir()) == before


def test_a_number_of_clusters_can_be_stated(tmp_path, capsys):
    rows, labels = tmp_path / "rows.csv", tmp_path / "labels.csv"
    pd.DataFrame(np.random.default_rng(0).normal([[0, 0], [9, 9]] * 100), columns=["a", "b"]).to_csv(rows, index=False)
    assert main(["cluster", str(rows), "--num-clusters", "5", "--labels", str(labels)]) == 0
    assert pd.read_csv(labels)["cluster"].nunique() == 5
    assert ": 2 clusters, the largest with 50%" in capsys.readouterr().out
    assert main(["cluster", str(rows), "--num-clusters", "5", "--mass", "2"]) != 0
    assert "cannot be used with --mass" in capsys.readouterr().err
