import argparse
import re
from itertools import combinations

import pandas as pd
import pytest

import hdpvi
from hdpvi.cli import main
from hdpvi.cli._communities import _graph

TEAMS = [[f"{team}{n:02}" for n in range(15)] for team in ("0", "b")]


@pytest.fixture(autouse=True)
def links(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pairs = [pair for team in TEAMS for pair in combinations(team, 2)] + [("000", "b00"), ("x", "y"), ("x", "x")]
    pd.DataFrame(pairs, columns=["source", "target"]).to_csv("in.csv", index=False)


def test_two_cliques_are_found_and_everything_written(tmp_path, capsys):
    options = "--largest-component --held-out 0.1 --init-communities 2 --max-communities 2"
    assert main(f"communities in.csv {options} --labels out.csv --model fit.hdpvi --plot fit.png".split()) == 0
    out, err = capsys.readouterr()
    assert "30 nodes, 211 undirected links" in out
    assert "Self-loops left out: 1." in err
    assert float(re.search(r"AUC ([\d.]+)", out)[1]) > 0.9
    found = pd.read_csv("out.csv", dtype={"node": str}).groupby("community")["node"]
    assert sorted(found.apply(list)) == TEAMS
    assert hdpvi.load("fit.hdpvi").num_communities == 2
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("directed", "num_links"), [(None, 2), (True, 4)])
def test_a_graph_file_keeps_its_lone_nodes_and_both_ways_of_its_links(tmp_path, directed, num_links):
    (tmp_path / "in.net").write_text("*Vertices 4\n*Edges\n1 2\n2 3\n")
    graph = _graph(argparse.Namespace(directed=directed), hdpvi.io.read_edges("in.net"))
    assert (graph.node_ids.tolist(), graph.num_links) == ([1, 2, 3, 4], num_links)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv", "absent.csv"),
        ("in.csv --columns source,w", "no column 'w'"),
        ("in.csv --held-out 10", "--held-out"),
        ("in.csv --alpha 0", "alpha"),
        ("in.csv --model in.csv", "overwrite the input"),
        ("--directed", "none was given"),
    ],
)
def test_a_failed_run_explains_and_writes_nothing(tmp_path, capsys, arguments, message):
    assert main(["communities", *arguments.split(), "--labels", "out.csv"]) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]


def test_by_default_the_model_is_chosen_and_weights_count(tmp_path, capsys):
    everyone = [*TEAMS[0], *TEAMS[1]]
    rows = [(a, b, 9 if a[0] == b[0] else 1) for a, b in combinations(everyone, 2)]
    pd.DataFrame(rows, columns=["source", "target", "weight"]).to_csv("all.csv", index=False)
    assert main(["communities", "all.csv", "--labels", "out.csv", "--model", "fit.hdpvi", "--plot", "fit.png"]) == 0
    assert "2 communities among 30 nodes" in capsys.readouterr().out
    assert sorted(pd.read_csv("out.csv", dtype={"node": str}).groupby("community")["node"].apply(list)) == TEAMS
    assert isinstance(hdpvi.load("fit.hdpvi").model, hdpvi.mmsb.DegreeCorrected)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert main(["communities", "all.csv", "--no-weights"]) == 0
    assert "1 community among" in capsys.readouterr().out


def test_a_number_of_communities_can_be_stated(capsys):
    assert main(["communities", "in.csv", "--num-communities", "5", "--labels", "out.csv"]) == 0
    assert pd.read_csv("out.csv")["community"].nunique() == 5
    assert "alternatives[" in capsys.readouterr().out
    assert main(["communities", "in.csv", "--num-communities", "5", "--full"]) != 0
    assert "cannot be used with --full" in capsys.readouterr().err
